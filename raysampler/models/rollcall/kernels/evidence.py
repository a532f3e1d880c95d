"""What the latent utilities say about each member: gram = X'X and score = X'(z - mean), with X the rows (x, 1)."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from raysampler.models.rollcall.kernels.arrays import Evidence, Rows, Tiles
from raysampler.models.rollcall.kernels.probit import draw_utilities
from raysampler.numerics.jit import kernel
from raysampler.numerics.simd import seed_generators
from raysampler.numerics.streams import stream


class Apart(NamedTuple):
    """The members with a gram of their own: rare voters, whom imputed votes would pin down, and the masked."""

    member: np.ndarray
    year: np.ndarray
    unmasked: np.ndarray  # how many of its features the triangular constraint leaves


@kernel
def collect_years(first: int, stop: int, tiles: Tiles, rows: Rows, sums: np.ndarray, out: Evidence) -> None:
    """Each year's shared gram, and its members' scores from the `sums` Z'(x, 1, alpha) of its tiles, added in order."""
    width, gram, score = rows.members.shape[1], out.gram, out.score
    moments = np.empty((width, width), float32)
    for t in range(first, stop):
        first_tile, stop_tile, start = tiles.year_tiles[t], tiles.year_tiles[t + 1], tiles.year_members[t]
        if first_tile == stop_tile:
            continue
        rollcalls = rows.rollcalls[tiles.rollcalls[first_tile] : tiles.rollcalls[stop_tile]]
        members = rows.members[start : tiles.year_members[t + 1]]
        residual = np.empty((len(members), width), float32)
        np.dot(rollcalls.T, rollcalls, moments)
        np.dot(members, moments, residual)
        flat = residual.reshape(-1)
        for tile in range(first_tile, stop_tile):
            own = sums[tiles.sums[tile] : tiles.sums[tile + 1]].reshape(-1)
            for i in range(len(flat)):
                flat[i] -= own[i]
        for k in range(width - 1):
            for other in range(width - 1):
                gram[t, k, other] = moments[k, other]
        for i in range(len(members)):
            for k in range(width - 1):
                score[start + i, k] = -residual[i, k]


@kernel
def collect_apart(first: int, stop: int, key: int, apart: Apart, tiles: Tiles, rows: Rows, out: Evidence) -> None:
    """These members' grams and scores, over their cast votes alone and from fresh utilities for them."""
    (members, rollcalls), gram, score, width = rows, out.gram, out.score, rows.members.shape[1]
    moments, total = np.empty((width, width), float32), np.empty(width, float32)
    for block in range(first, stop):
        i, t, unmasked = apart.member[block], apart.year[block], apart.unmasked[block]
        tile, stride = tiles.year_tiles[t], tiles.year_members[t + 1] - tiles.year_members[t]
        start, length = tiles.rollcalls[tile], tiles.rollcalls[tiles.year_tiles[t + 1]] - tiles.rollcalls[tile]
        column = tiles.signs[tiles.cells[tile] + i - tiles.year_members[t] :]
        design, signs, count = np.empty((length, width), float32), np.empty(length, np.int8), 0
        for j in range(length):
            if column[j * stride] != 0:
                signs[count] = column[j * stride]
                for k in range(width):
                    design[count, k] = 0 if unmasked <= k < width - 2 else rollcalls[start + j, k]
                count += 1
        for k in range(width - 1):
            score[i, k] = 0
        if count == 0:
            continue
        rng, cast, z, group = stream(key, block), design[:count], np.empty(count, float32), out.group[i]
        np.dot(cast, members[i], z)
        draw_utilities(rng, seed_generators(rng), signs[:count], z)
        np.dot(cast.T, cast, moments)
        np.dot(cast.T, z, total)
        for k in range(width - 1):
            score[i, k] = total[k]
            for other in range(width):
                score[i, k] -= np.float64(moments[k, other]) * members[i, other]
            for other in range(width - 1):
                gram[group, k, other] = moments[k, other]
