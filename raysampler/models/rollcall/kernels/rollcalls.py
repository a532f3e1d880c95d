"""The pass over the votes: latent utilities, then x and alpha, then the members' sums, a tile at a time.

A roll call's utilities are z ~ N(Y x + beta + alpha, I), with Y the year's (member, A) features. Missing votes are
imputed, so a year's roll calls share the precision I + Y'Y = L L'. In the whitened coordinates w = L'x and
Q = Y L'^-1, a roll call's update costs O(A).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from raysampler.models.rollcall.kernels.arrays import Rows, Tiles
from raysampler.models.rollcall.kernels.blocs import DIRECTIONS, Direction, find_directions, shift_tile
from raysampler.models.rollcall.kernels.effects import SpikeSlab, draw_effect
from raysampler.models.rollcall.kernels.probit import draw_utilities
from raysampler.moves.gaussian import factorise, solve_forward
from raysampler.moves.metropolis import accept
from raysampler.moves.relaxation import MOST_REFLECTION, relaxed_step
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.simd import seed_generators
from raysampler.numerics.streams import Stream, stream


class Years(NamedTuple):
    """What a year's roll calls share, in float32."""

    whitened: np.ndarray  # (member, A + 2): Q, beta, 1
    lower: np.ndarray  # (year, A + 2, A + 2): L, padded with I
    inverse: np.ndarray  # the same shape: its inverse
    moments: np.ndarray  # the same shape: whitened' whitened
    directions: np.ndarray  # (year, DIRECTIONS, A + 2): see `find_directions`


class Totals(NamedTuple):
    """What leaves a tile. The (roll call, member) utilities Z do not."""

    sums: np.ndarray  # (tile and member, A + 2): Z'(x, 1, alpha)
    rescaled: np.ndarray  # (tile): how many of its roll calls accepted their scale


@kernel
def prepare_years(first: int, stop: int, bounds: np.ndarray, members: np.ndarray, bloc: np.ndarray, out: Years) -> None:
    """Fill `out` from the members' rows, of which year t has those from bounds[t] to bounds[t + 1]."""
    width = members.shape[1]
    lower, column = np.empty((width, width)), np.empty(width)
    for t in range(first, stop):
        own = slice(bounds[t], bounds[t + 1])
        rows, whitened, moments = members[own], out.whitened[own], out.moments[t]
        np.dot(rows.T, rows, moments)
        for i in range(width):
            for j in range(width):
                lower[i, j] = (i == j) + (moments[i, j] if j <= i < width - 2 else 0.0)
        factorise(width, lower)
        for j in range(width):
            for i in range(width):
                column[i] = i == j
            solve_forward(width, lower, column)
            for i in range(width):
                out.lower[t, i, j], out.inverse[t, i, j] = lower[i, j], column[i]
            out.lower[t, j, j] = 1 / lower[j, j]  # `factorise` leaves the reciprocal there
        np.dot(rows, out.inverse[t].T, whitened)
        np.dot(whitened.T, whitened, moments)
        find_directions(bloc[own], whitened, out.inverse[t], moments, out.directions[t])


@lean
def _draw_rollcall(
    rng: Stream, row: np.ndarray, products: np.ndarray, squares: float, moments: np.ndarray, prior: SpikeSlab
) -> float:
    """Update one `row` (w, 1, alpha), given products = z'(Q, beta, 1) and squares = z'z. Returns the scale g of z.

    With x integrated out, z - beta - alpha has precision M = I - QQ', and a_b below is a'M b. For n members:
    1. Multiply (z, alpha) by g, proposed from g^2 ~ Gamma((n + [alpha != 0]) / 2, rate energy / 2), where
       energy = (z - alpha)'M (z - alpha) + lambda alpha^2. The log ratio is (g - 1) (z - alpha)'M beta.
    2. alpha | z by `draw_effect`, with linear = 1'M (z - beta) and precision = 1'M 1.
    3. w | alpha, z ~ N(Q'(z - beta - alpha), I), over-relaxed.
    """
    size = len(row) - 2
    of_beta, of_one = moments[size], moments[size + 1]
    members, alpha = np.float64(of_one[size + 1]), np.float64(row[size + 1])
    z_z, z_beta, z_one = np.float64(squares), np.float64(products[size]), np.float64(products[size + 1])
    one_one, one_beta = members, np.float64(of_one[size])
    for k in range(size):
        z, beta, one = np.float64(products[k]), np.float64(of_beta[k]), np.float64(of_one[k])
        z_z -= z * z
        z_beta -= z * beta
        z_one -= z * one
        one_one -= one * one
        one_beta -= one * beta
    one_one = max(one_one, np.float64(0))
    energy = z_z - 2 * alpha * z_one + alpha * alpha * (one_one + prior.precision)
    scale = math.sqrt(2 * gamma(rng, 0.5 * (members + (alpha != 0))) / energy)
    if not (energy > 0 and accept(rng, (scale - 1) * (z_beta - alpha * one_beta))):
        scale = 1.0
    new_alpha = draw_effect(rng, scale * alpha, scale * z_one - one_beta, one_one, prior)
    for k in range(size):
        deviation = row[k] - (products[k] - of_beta[k] - alpha * of_one[k])
        mean = scale * products[k] - of_beta[k] - new_alpha * of_one[k]
        row[k] = mean + deviation + relaxed_step(rng, -deviation, 1.0, MOST_REFLECTION)
    row[size + 1] = new_alpha
    return scale


@kernel
def draw_tiles(
    first: int, stop: int, key: int, tiles: Tiles, rows: Rows, years: Years, prior: SpikeSlab, out: Totals
) -> None:
    """For each tile: Z | votes, then `shift_tile`, then `_draw_rollcall`. Updates `rows.rollcalls`."""
    width, most = rows.rollcalls.shape[1], 0
    for tile in range(first, stop):
        most = max(most, tiles.cells[tile + 1] - tiles.cells[tile])
    scratch = np.empty(most, float32)
    for tile in range(first, stop):
        rng, t, signs = stream(key, tile), tiles.year[tile], tiles.signs[tiles.cells[tile] : tiles.cells[tile + 1]]
        own, moments = slice(tiles.year_members[t], tiles.year_members[t + 1]), years.moments[t]
        members, rollcalls = rows.members[own], rows.rollcalls[tiles.rollcalls[tile] : tiles.rollcalls[tile + 1]]
        count, flat = len(rollcalls), scratch[: len(signs)]
        z, slopes = flat.reshape(count, len(members)), np.empty((DIRECTIONS, len(members)), float32)
        work, products = np.empty((count, width), float32), np.empty((count, width), float32)
        scales = np.empty(count, float32)
        np.dot(rollcalls, members.T, z)
        draw_utilities(rng, seed_generators(rng), signs, flat)
        np.dot(years.directions[t], members.T, slopes)
        directions = Direction(years.directions[t], slopes, np.empty_like(slopes))
        shift_tile(rng, rollcalls, directions, prior.precision, signs, z)
        np.dot(rollcalls, years.lower[t], work)  # (w, 1, alpha)
        np.dot(z, years.whitened[own], products)
        for j in range(count):
            scale = _draw_rollcall(rng, work[j], products[j], np.dot(z[j], z[j]), moments, prior)
            scales[j] = scale
            out.rescaled[tile] += scale != 1
        np.dot(work, years.inverse[t], rollcalls)
        for j in range(count):  # scaling these rows is cheaper than scaling Z
            for k in range(width):
                work[j, k] = scales[j] * rollcalls[j, k]
        np.dot(z.T, work, out.sums[tiles.sums[tile] : tiles.sums[tile + 1]])
