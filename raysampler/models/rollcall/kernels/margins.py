"""Sums over a member's or a roll call's votes, a tile at a time, with the utilities integrated out.

A vote with margin m adds log Phi(m). Only those logs enter an accept step. Each is within 1e-6 + 1e-5 |log Phi(m)| of
the truth at its float32 margin, and they are added in float64.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from raysampler.models.rollcall.kernels.arrays import Rows, Tiles
from raysampler.models.rollcall.kernels.probit import log_probabilities
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.simd import exp_minus, normal_cdf

_PEAK = float32(1 / math.sqrt(2 * math.pi))
_SURPRISE, _CERTAIN = float32(-4), float32(8)


class Sums(NamedTuple):
    """A slot is a roll call, or `by_member` one member in one tile."""

    by_member: bool
    factors: np.ndarray  # (row of the other side, n), in float32
    products: np.ndarray  # (slot, n): the sum over its votes of slope, or curvature, times factors
    log_lik: np.ndarray  # (slot), starting at zero; or empty, if it is not wanted


@lean
def _slopes(signs: np.ndarray, values: np.ndarray) -> None:
    """Replace each mean by its log probability's derivative: the sign times phi(m) / Phi(m)."""
    for i in range(len(values)):
        sign = float32(signs[i])
        margin = min(sign * values[i], _CERTAIN)
        held = max(margin, _SURPRISE)  # below this the ratio is all but a line of slope -1
        values[i] = sign * (_PEAK * exp_minus(float32(0.5) * held * held) / normal_cdf(held) + (held - margin))


@lean
def _curvatures(signs: np.ndarray, values: np.ndarray) -> None:
    """Replace each mean by Phi((0.5 - m) / 1.4): minus its log probability's second derivative, a little blurred."""
    for i in range(len(values)):
        sign = float32(signs[i])
        values[i] = sign * sign * normal_cdf((float32(0.5) - sign * values[i]) * float32(1 / 1.4))


@lean
def _add_up(logs: np.ndarray, by_member: bool, out: np.ndarray) -> None:
    for j in range(len(logs)):
        row = logs[j]
        if by_member:
            for i in range(len(row)):
                out[i] += row[i]
        else:
            even, odd = 0.0, np.float64(row[-1]) * (len(row) % 2)  # two sums, which do not wait for each other
            for i in range(len(row) // 2):
                even += row[2 * i]
                odd += row[2 * i + 1]
            out[j] = even + odd


@kernel
def sum_tiles(first: int, stop: int, tiles: Tiles, rows: Rows, curvature: bool, out: Sums) -> None:
    """Fill these tiles' slots of `out`."""
    most = 0
    for tile in range(first, stop):
        most = max(most, tiles.cells[tile + 1] - tiles.cells[tile])
    scratch, spare = np.empty(most, float32), np.empty(most, float32)
    for tile in range(first, stop):
        t, signs = tiles.year[tile], tiles.signs[tiles.cells[tile] : tiles.cells[tile + 1]]
        voters = slice(tiles.year_members[t], tiles.year_members[t + 1])
        calls = slice(tiles.rollcalls[tile], tiles.rollcalls[tile + 1])
        slots = slice(tiles.sums[tile], tiles.sums[tile + 1]) if out.by_member else calls
        members, rollcalls, flat = rows.members[voters], rows.rollcalls[calls], scratch[: len(signs)]
        cells = flat.reshape(len(rollcalls), len(members))
        np.dot(rollcalls, members.T, cells)
        if len(out.log_lik):
            logs = spare[: len(signs)]
            log_probabilities(signs, flat, logs)
            _add_up(logs.reshape(cells.shape), out.by_member, out.log_lik[slots])
        if curvature:
            _curvatures(signs, flat)
        else:
            _slopes(signs, flat)
        if out.by_member:
            np.dot(cells.T, out.factors[calls], out.products[slots])
        else:
            np.dot(cells, out.factors[voters], out.products[slots])
