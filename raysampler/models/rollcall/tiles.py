"""The pass over the votes: latent utilities, then x and alpha, then the members' sums, a tile at a time.

With A features, a member is the float32 row (y, beta, 1) and a roll call is (x, 1, alpha), so a mean utility is their
product. Missing votes are imputed, which lets a year's roll calls share the precision I + Y'Y = L L'. In the
whitened coordinates w = L'x and Q = Y L'^-1, a roll call's update costs O(A).
"""

import math

import numpy as np
from numpy import float32

from raysampler.models.rollcall.gaussian import FRESH, OVERSHOOT, draw_effect, factorise, solve_forward
from raysampler.models.rollcall.probit import draw_utilities
from raysampler.models.rollcall.slides import LINES, slide
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.lanes import seed_lanes
from raysampler.numerics.streams import Stream, exponential, normal, stream


@kernel
def whiten(
    first: int,
    stop: int,
    member_start: np.ndarray,
    members: np.ndarray,
    whitened: np.ndarray,
    factors: np.ndarray,
    moments: np.ndarray,
) -> None:
    """For each year: the rows (Q, beta, 1), `factors` L and L^-1 padded with I, and the rows' (A + 2)^2 `moments`."""
    width = members.shape[1]
    lower, column = np.empty((width, width)), np.empty(width)
    for t in range(first, stop):
        rows, white = members[member_start[t] : member_start[t + 1]], whitened[member_start[t] : member_start[t + 1]]
        np.dot(rows.T, rows, moments[t])
        for i in range(width):
            for j in range(width):
                lower[i, j] = (i == j) + (moments[t, i, j] if j <= i < width - 2 else 0.0)
        factorise(lower, width)
        for j in range(width):
            for i in range(width):
                column[i] = i == j
            solve_forward(lower, column)
            for i in range(width):
                factors[t, 0, i, j], factors[t, 1, i, j] = lower[i, j], column[i]
        np.dot(rows, factors[t, 1].T, white)
        np.dot(white.T, white, moments[t])


@lean
def _draw_rollcall(
    rng: Stream, row: np.ndarray, sums: np.ndarray, squares: float, moments: np.ndarray, spike_odds: float, slab: float
) -> float:
    """Update one whitened `row` given sums = z'(Q, beta, 1) and squares = z'z. Returns the factor that z took.

    With x integrated out, z - beta - alpha has precision I - QQ'. Under that, (z, alpha) is rescaled by a
    Metropolis step that is exact Gibbs when beta is 0, and alpha is drawn. Then x follows, over-relaxed.
    """
    size = len(row) - 2
    of_beta, of_one = moments[size], moments[size + 1]
    members, alpha = np.float64(of_one[size + 1]), np.float64(row[size + 1])
    z_z, z_beta, z_one = np.float64(squares), np.float64(sums[size]), np.float64(sums[size + 1])
    one_one, one_beta = members, np.float64(of_one[size])
    for k in range(size):
        z, beta, one = np.float64(sums[k]), np.float64(of_beta[k]), np.float64(of_one[k])
        z_z -= z * z
        z_beta -= z * beta
        z_one -= z * one
        one_one -= one * one
        one_beta -= one * beta
    one_one = max(one_one, np.float64(0))
    energy = z_z - 2 * alpha * z_one + alpha * alpha * (one_one + slab)
    scale = math.sqrt(2 * gamma(rng, 0.5 * (members + (alpha != 0))) / energy)
    if not (energy > 0 and (scale - 1) * (z_beta - alpha * one_beta) > -exponential(rng)):
        scale = 1.0
    new_alpha = draw_effect(rng, scale * alpha, scale * z_one - one_beta, one_one, spike_odds, slab)
    for k in range(size):
        deviation = row[k] - (sums[k] - of_beta[k] - alpha * of_one[k])
        mean = scale * sums[k] - of_beta[k] - new_alpha * of_one[k]
        row[k] = mean - OVERSHOOT * deviation + FRESH * normal(rng)
    row[size + 1] = new_alpha
    return scale


@lean
def _slide_tile(
    rng: Stream,
    rows: np.ndarray,
    lines: np.ndarray,
    slab: float,
    signs: np.ndarray,
    z: np.ndarray,
    slopes: np.ndarray,
    reciprocals: np.ndarray,
) -> None:
    count = z.shape[1]
    for line in range(LINES):
        for i in range(count):
            reciprocals[line, i] = float32(1) / slopes[line, i]
    for j in range(len(rows)):
        first = 0 if rows[j, -1] == 0 else 2
        for line in range(first, first + 2):
            slide(rng, rows[j], lines[line], slab, signs[j * count :], z[j], slopes[line], reciprocals[line])


@kernel
def draw_tiles(
    first: int,
    stop: int,
    key: int,
    tiles: np.ndarray,
    signs: np.ndarray,
    member_start: np.ndarray,
    members: np.ndarray,
    whitened: np.ndarray,
    factors: np.ndarray,
    moments: np.ndarray,
    lines: np.ndarray,
    spike_odds: float,
    slab: float,
    rollcalls: np.ndarray,
    member_sums: np.ndarray,
) -> None:
    """Update the `rollcalls` of each tile, and leave Z'(x, 1, alpha) for its members in `member_sums`."""
    width, most = rollcalls.shape[1], 0
    for tile in range(first, stop):
        t = tiles[tile, 0]
        most = max(most, (tiles[tile, 2] - tiles[tile, 1]) * (member_start[t + 1] - member_start[t]))
    scratch = np.empty(most, float32)
    for tile in range(first, stop):
        rng, t, cell, at = stream(key, tile), tiles[tile, 0], tiles[tile, 3], tiles[tile, 4]
        rows, start, count = (
            rollcalls[tiles[tile, 1] : tiles[tile, 2]],
            member_start[t],
            member_start[t + 1] - member_start[t],
        )
        flat, cast = scratch[: len(rows) * count], signs[cell : cell + len(rows) * count]
        z, slopes = flat.reshape(len(rows), count), np.empty((LINES, count), float32)
        white, sums = np.empty((len(rows), width), float32), np.empty((len(rows), width), float32)
        scales = np.empty(len(rows), float32)
        np.dot(rows, members[start : start + count].T, z)
        draw_utilities(rng, seed_lanes(rng), cast, flat)
        np.dot(lines[t], members[start : start + count].T, slopes)
        _slide_tile(rng, rows, lines[t], slab, cast, z, slopes, np.empty((LINES, count), float32))
        np.dot(rows, factors[t, 0], white)
        np.dot(z, whitened[start : start + count], sums)
        for j in range(len(rows)):
            scales[j] = _draw_rollcall(rng, white[j], sums[j], np.dot(z[j], z[j]), moments[t], spike_odds, slab)
        np.dot(white, factors[t, 1], rows)
        for j in range(len(rows)):
            for k in range(width):
                white[j, k] = scales[j] * rows[j, k]
        np.dot(z.T, white, member_sums[at : at + count])
