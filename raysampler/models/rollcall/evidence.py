"""What the latent utilities say about each member: a Gaussian likelihood for (y, beta)."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from raysampler.models.rollcall.gaussian import draw_effect, follow_change
from raysampler.models.rollcall.probit import draw_utilities
from raysampler.numerics.jit import kernel
from raysampler.numerics.lanes import seed_lanes
from raysampler.numerics.streams import stream


class Evidence(NamedTuple):
    """Member i's likelihood has precision `gram[group[i]]` and, at its current values, gradient `score[i]`.

    The coordinates are the features listed in `live`, and then beta. Whoever moves a member updates its score.
    """

    live: np.ndarray
    group: np.ndarray
    gram: np.ndarray
    score: np.ndarray


@kernel
def collect_years(
    first: int,
    stop: int,
    tiles: np.ndarray,
    member_start: np.ndarray,
    rollcall_start: np.ndarray,
    members: np.ndarray,
    rollcalls: np.ndarray,
    member_sums: np.ndarray,
    gram: np.ndarray,
    score: np.ndarray,
) -> None:
    """Each year's shared precision, and its members' scores from the sums of its tiles, added in order."""
    width = members.shape[1]
    moments = np.empty((width, width), float32)
    for t in range(first, stop):
        rows, own = rollcalls[rollcall_start[t] : rollcall_start[t + 1]], members[member_start[t] : member_start[t + 1]]
        if len(rows) == 0:
            continue
        residual = np.empty((len(own), width), float32)
        np.dot(rows.T, rows, moments)
        np.dot(own, moments, residual)
        flat = residual.reshape(-1)
        for tile in range(len(tiles)):
            if tiles[tile, 0] == t:
                sums = member_sums[tiles[tile, 4] : tiles[tile, 4] + len(own)].reshape(-1)
                for i in range(len(flat)):
                    flat[i] -= sums[i]
        for k in range(width - 1):
            for other in range(width - 1):
                gram[t, k, other] = moments[k, other]
        for i in range(len(own)):
            for k in range(width - 1):
                score[member_start[t] + i, k] = -residual[i, k]


@kernel
def collect_apart(
    first: int,
    stop: int,
    key: int,
    apart: np.ndarray,
    signs: np.ndarray,
    members: np.ndarray,
    rollcalls: np.ndarray,
    gram: np.ndarray,
    score: np.ndarray,
) -> None:
    """The evidence of members with a precision of their own, from fresh utilities for their real votes alone.

    Imputed votes would pin a member who seldom voted to its current place. A row of `apart` is: member, group, first
    cell, step between cells, first roll call, roll calls, and the number of features that are not masked.
    """
    width = members.shape[1]
    moments, total = np.empty((width, width), float32), np.empty(width, float32)
    for at in range(first, stop):
        i, group, cell, step, start, length, free = apart[at]
        rows, sign, count = np.empty((length, width), float32), np.empty(length, np.int8), 0
        for j in range(length):
            if signs[cell + j * step] != 0:
                sign[count] = signs[cell + j * step]
                for k in range(width):
                    rows[count, k] = 0 if free <= k < width - 2 else rollcalls[start + j, k]
                count += 1
        for k in range(width - 1):
            score[i, k] = 0
        if count == 0:
            continue
        rng, cast, z = stream(key, at), rows[:count], np.empty(count, float32)
        np.dot(cast, members[i], z)
        draw_utilities(rng, seed_lanes(rng), sign[:count], z)
        np.dot(cast.T, cast, moments)
        np.dot(cast.T, z, total)
        for k in range(width - 1):
            score[i, k] = total[k]
            for other in range(width):
                score[i, k] -= np.float64(moments[k, other]) * members[i, other]
            for other in range(width - 1):
                gram[group, k, other] = moments[k, other]


@kernel
def draw_member_effects(
    first: int,
    stop: int,
    key: int,
    blocks: np.ndarray,
    seen: Evidence,
    spike_odds: float,
    slab: float,
    beta: np.ndarray,
) -> None:
    """Each member's beta from its spike-and-slab conditional."""
    last = len(seen.live)
    for block in range(first, stop):
        rng = stream(key, block)
        for i in range(blocks[block, 0], blocks[block, 1]):
            gram = seen.gram[seen.group[i]]
            new = draw_effect(
                rng, beta[i], seen.score[i, last] + gram[last, last] * beta[i], gram[last, last], spike_odds, slab
            )
            if new != beta[i]:
                follow_change(gram, seen.score[i], last, new - beta[i])
                beta[i] = new
