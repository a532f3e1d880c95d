"""Sums over a member's or a roll call's votes, a tile at a time, with the utilities integrated out.

A vote with margin m adds log Phi(m). Only those logs enter an accept step. Each is within 1e-6 + 1e-5 |log Phi(m)| of
the truth at its float32 margin, and they are added in float64.

With few features a matrix product spends its time packing. So slopes are found a roll call at a time, four columns at
once, from the members' rows transposed and padded with zeros. W is the rows' width rounded up to four.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32

from raysampler.models.rollcall.kernels.arrays import Rows, Tiles
from raysampler.models.rollcall.kernels.probit import log_probabilities
from raysampler.numerics.jit import inline, kernel, lean, vectorised
from raysampler.numerics.simd import normal_cdf, normal_log_slope

LANES = 32
"""Members are padded to a multiple of this, so that no vector loop has a scalar remainder."""


class Sums(NamedTuple):
    """They start at zero, and those that are not wanted are empty. A member has a sum in each tile of its year."""

    member_slopes: np.ndarray  # (tile, W, padded member), in float32: the gradient in the member's row
    member_logs: np.ndarray  # (tile, 1, padded member)
    rollcall_slopes: np.ndarray  # (roll call, W), in float32
    rollcall_logs: np.ndarray  # (roll call)


class _Scratch(NamedTuple):
    voters: np.ndarray  # (W, padded member): a year's members
    calls: np.ndarray  # (4, W): four roll calls
    cells: np.ndarray  # (5, padded member): their votes' means and then slopes, and one's logs


@inline
def _add_four(weights: np.ndarray, lines: np.ndarray, out: np.ndarray) -> None:
    """out += weights[:4] lines[:4]."""
    a, b, c, d = weights[0], weights[1], weights[2], weights[3]
    for i in range(len(out)):
        out[i] += (a * lines[0, i] + b * lines[1, i]) + (c * lines[2, i] + d * lines[3, i])


@lean
def _means(call: np.ndarray, voters: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = 0
    for k in range(0, len(voters), 4):
        _add_four(call[k:], voters[k:], out)


@lean
def _slopes(signs: np.ndarray, values: np.ndarray) -> None:
    """Replace each mean by its log probability's derivative."""
    for i in range(len(signs)):
        sign = float32(signs[i])
        values[i] = sign * normal_log_slope(sign * values[i])


@lean
def _transpose(members: np.ndarray, voters: np.ndarray) -> None:
    for k in range(members.shape[1]):
        for i in range(voters.shape[1]):
            voters[k, i] = members[i, k] if i < len(members) else 0


@vectorised
def _sum_tiles(first: int, stop: int, tiles: Tiles, rows: Rows, scratch: _Scratch, out: Sums) -> None:
    """The padding reads the next roll call's signs, and adds nothing since its members are zero."""
    (voters, calls, cells), width = scratch, rows.members.shape[1]
    for tile in range(first, stop):
        t, begin, end = tiles.year[tile], tiles.rollcalls[tile], tiles.rollcalls[tile + 1]
        count = tiles.year_members[t + 1] - tiles.year_members[t]
        padded, logs = -(-count // LANES) * LANES, cells[4]
        if tile == first or t != tiles.year[tile - 1]:
            _transpose(rows.members[tiles.year_members[t] : tiles.year_members[t + 1]], voters)
        for j in range(begin, end):
            slot, cell = (j - begin) % 4, tiles.cells[tile] + (j - begin) * count
            signs, values = tiles.signs[cell : cell + padded], cells[slot, :padded]
            for k in range(width):
                calls[slot, k] = rows.rollcalls[j, k]
            _means(calls[slot], voters, values)
            if len(out.member_logs) or len(out.rollcall_logs):
                log_probabilities(signs, values[: len(signs)], logs)
            if len(out.member_logs):
                for i in range(count):
                    out.member_logs[tile, 0, i] += logs[i]
            if len(out.rollcall_logs):
                total = 0.0
                for i in range(count):
                    total += logs[i]
                out.rollcall_logs[j] = total
            if len(out.member_slopes) or len(out.rollcall_slopes):
                _slopes(signs, values)
            for k in range(0, len(voters) if len(out.rollcall_slopes) else 0, 4):
                lines, found = voters[k:], out.rollcall_slopes[j, k:]
                a = b = c = d = float32(0)
                for i in range(padded):
                    a += values[i] * lines[0, i]
                    b += values[i] * lines[1, i]
                    c += values[i] * lines[2, i]
                    d += values[i] * lines[3, i]
                found[0], found[1], found[2], found[3] = a, b, c, d
            if len(out.member_slopes) and (slot == 3 or j == end - 1):
                for k in range(width):
                    for unused in range(slot + 1, 4):
                        calls[unused, k] = 0
                    _add_four(calls[:, k], cells, out.member_slopes[tile, k, :padded])


def sum_tiles(first: int, stop: int, tiles: Tiles, rows: Rows, padded: int, out: Sums) -> None:
    """Fill these tiles' part of `out`. `padded` is the most members in a year, rounded up to `LANES`."""
    wide = out.rollcall_slopes.shape[1]
    scratch = _Scratch(np.zeros((wide, padded), float32), np.zeros((4, wide), float32), np.zeros((5, padded), float32))
    _sum_tiles(first, stop, tiles, rows, scratch, out)


@lean
def gather(tiles: Tiles, parts: np.ndarray, out: np.ndarray) -> None:
    """Add the (tile, column, padded member) `parts` to `out` (member, column), in the order of the tiles."""
    for tile in range(len(parts)):
        own = out[tiles.year_members[tiles.year[tile]] : tiles.year_members[tiles.year[tile] + 1]]
        for k in range(own.shape[1]):
            for i in range(len(own)):
                own[i, k] += parts[tile, k, i]


@lean
def _curvatures(signs: np.ndarray, values: np.ndarray) -> None:
    """Replace each mean by Phi((0.5 - m) / 1.4): minus its log probability's second derivative, a little blurred."""
    for i in range(len(values)):
        sign = float32(signs[i])
        values[i] = sign * sign * normal_cdf((float32(0.5) - sign * values[i]) * float32(1 / 1.4))


@kernel
def weigh_tiles(
    first: int, stop: int, tiles: Tiles, rows: Rows, by_member: bool, factors: np.ndarray, out: np.ndarray
) -> None:
    """out[slot] is the sum over a slot's votes of their curvature times the other side's `factors`, in float32.

    A slot is a roll call, or `by_member` one member in one tile.
    """
    most = 0
    for tile in range(first, stop):
        most = max(most, tiles.cells[tile + 1] - tiles.cells[tile])
    scratch = np.empty(most, float32)
    for tile in range(first, stop):
        t, signs = tiles.year[tile], tiles.signs[tiles.cells[tile] : tiles.cells[tile + 1]]
        voters = slice(tiles.year_members[t], tiles.year_members[t + 1])
        calls = slice(tiles.rollcalls[tile], tiles.rollcalls[tile + 1])
        members, rollcalls, flat = rows.members[voters], rows.rollcalls[calls], scratch[: len(signs)]
        cells = flat.reshape(len(rollcalls), len(members))
        np.dot(rollcalls, members.T, cells)
        _curvatures(signs, flat)
        if by_member:
            np.dot(cells.T, factors[calls], out[tiles.sums[tile] : tiles.sums[tile + 1]])
        else:
            np.dot(cells, factors[voters], out[calls])
