"""tau2_eta and rho_eta: given each field of eta, and then by scaling the field along with its standard deviation.

As a field is scaled, a partner takes up the change in each area's level: eta's intercept for a slope, and otherwise
the first step of u. The second is the move between the two terms that compete for an area's level.
"""

import math

import numpy as np

from raysampler.models.areal.arrays import Design, Layout, Neighbours
from raysampler.models.areal.coefficients import area_curvature, area_slope
from raysampler.models.areal.conditionals import draw_normal, draw_rho, draw_scale
from raysampler.models.areal.paths import best_reflection
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.small import Size, invert_lower, matrix, stack_stream, vector
from raysampler.numerics.streams import Stream, normal, reseed, stream


@lean
def measure_fields(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    design: Design,
    channels: np.ndarray,
    precision: np.ndarray,
    score: np.ndarray,
    slopes: np.ndarray,
    curvatures: np.ndarray,
) -> None:
    """Each area's log likelihood in the coefficients of the N predictors `channels`: (N M, J) and (N M, N M, J)."""
    n = len(outcomes)
    for j in range(layout.start[first], layout.start[stop]):
        total = matrix(outcomes, outcomes)
        area_curvature(outcomes, design, j, 0, 0, precision, total, total)
        for c in range(len(channels)):
            slope = vector(outcomes)
            area_slope(outcomes, design, j, channels[c], score, slope)
            for a in range(n):
                slopes[c * n + a, j] = slope[a]
            for d in range(len(channels)):
                curvature = matrix(outcomes, outcomes)
                area_curvature(outcomes, design, j, channels[c], channels[d], precision, total, curvature)
                for a in range(n):
                    for b in range(n):
                        curvatures[c * n + a, d * n + b, j] = curvature[a, b]


@lean
def redraw_fields(
    outcomes: Size,
    effects: Size,
    key: int,
    neighbours: Neighbours,
    curvatures: np.ndarray,
    tau2: np.ndarray,
    rho_eta: np.ndarray,
    slopes: np.ndarray,
    eta: np.ndarray,
) -> None:
    """A Gibbs scan of eta (J, Q, M): each area's Q M `effects` are jointly normal given its neighbours and its path.

    Fields that compete for an area's level can trade shares only when drawn together. `slopes` follows eta.
    """
    n, width, rng = len(outcomes), len(effects), stack_stream()
    reseed(rng, key, 0)
    weight, pull = vector(effects), vector(effects)
    for e in range(width):
        weight[e] = 1 / tau2[e % n, e // n]
        pull[e] = weight[e] * rho_eta[e % n, e // n]
    for j in range(len(eta)):
        precision, change = matrix(effects, effects), vector(effects)
        for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
            for e in range(width):
                change[e] += eta[neighbours.indices[edge], e // n, e % n]
        for e in range(width):
            own = weight[e] * neighbours.degree[j]
            change[e] = slopes[e, j] + pull[e] * change[e] - own * eta[j, e // n, e % n]
            for f in range(width):
                precision[e, f] = curvatures[e, f, j]
            precision[e, e] += own
        draw_normal(rng, width, precision, change, 0.0)
        for e in range(width):
            eta[j, e // n, e % n] += change[e]
            for other in range(len(slopes)):
                slopes[other, j] -= curvatures[e, other, j] * change[e]


@lean
def _car_products(neighbours: Neighbours, x: np.ndarray, y: np.ndarray) -> tuple[float, float, float, float]:
    """x'Dx, x'Wx, y'Dx and y'Wx."""
    square = cross = mixed_square = mixed_cross = 0.0
    for j in range(len(x)):
        around = 0.0
        for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
            around += x[neighbours.indices[edge]]
        own = neighbours.degree[j] * x[j]
        square += x[j] * own
        cross += x[j] * around
        mixed_square += y[j] * own
        mixed_cross += y[j] * around
    return square, cross, mixed_square, mixed_cross


@lean
def _scan_field(
    rng: Stream,
    neighbours: Neighbours,
    rho: float,
    weight: float,
    shift: np.ndarray,
    precision: np.ndarray,
    field: np.ndarray,
) -> tuple[float, float]:
    """One over-relaxed Gibbs scan of a field with prior precision `weight`. Returns the changes in x'Dx and x'Wx."""
    reflection = best_reflection(rho, len(field))
    spread, square, cross = math.sqrt(1 - reflection**2), 0.0, 0.0
    for j in range(len(field)):
        around = 0.0
        for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
            around += field[neighbours.indices[edge]]
        variance, old = 1 / (precision[j] + weight * neighbours.degree[j]), field[j]
        own = (1 + reflection) * variance * shift[j] - reflection * old + spread * math.sqrt(variance) * normal(rng)
        new = field[j] = own + (1 + reflection) * variance * rho * weight * around
        square += neighbours.degree[j] * (new * new - old * old)
        cross += 2 * (new - old) * around
    return square, cross


@kernel
def draw_field_scales(
    outcomes: Size,
    key: int,
    region: np.ndarray,
    neighbours: Neighbours,
    level: int,
    slopes: np.ndarray,
    curvatures: np.ndarray,
    shape: float,
    scale: np.ndarray,
    bounds: np.ndarray,
    table: np.ndarray,
    root_u: np.ndarray,
    most_scans: int,
    adapting: bool,
    data_share: np.ndarray,
    rho_v: np.ndarray,
    tau2: np.ndarray,
    rho_eta: np.ndarray,
    eta: np.ndarray,
    walk: np.ndarray,
) -> None:
    """Update every field's tau2 and rho. `level` is the intercept's channel, which is a field if it is below Q.

    A field that the data barely inform, by its `data_share` as learnt in warm-up, gets up to `most_scans` extra scans.
    `slopes` follows eta and the walks.
    """
    areas, varying, n = eta.shape
    rng = stream(key, 0)
    whitener = np.zeros((len(root_u), n, n))
    for r in range(len(root_u)):
        invert_lower(outcomes, root_u[r], whitener[r])
    # One row for each field, and then one for each outcome's first v, with the rho and precision of each.
    rows, rho, weight = np.empty(((varying + 1) * n, areas)), np.empty((varying + 1) * n), np.ones((varying + 1) * n)
    for row in range(len(rows)):
        q, m = row // n, row % n
        rho[row] = rho_eta[m, q] if q < varying else rho_v[m]
        if q < varying:
            weight[row] = 1 / tau2[m, q]
        for j in range(areas):
            rows[row, j] = eta[j, q, m] if q < varying else walk[j, 0, m]
    before, shift, taken, moved = np.empty(areas), np.empty(areas), np.empty(areas), np.empty((n, areas))

    for row in range(varying * n):
        q, m = row // n, row % n
        field, base = rows[row], level * n + m
        own, share = curvatures[row, row], 0.0
        for j in range(areas):
            before[j], shift[j] = field[j], slopes[row, j] + own[j] * field[j]
        if adapting:
            for j in range(areas):
                share += own[j] / (own[j] + weight[row] * neighbours.degree[j]) / areas
            data_share[m, q] += 0.02 * (share - data_share[m, q])
        square, cross, _, _ = _car_products(neighbours, field, field)
        for scan in range(1 + int(min(0.25 / data_share[m, q] ** 2, most_scans))):
            if scan:
                more_square, more_cross = _scan_field(rng, neighbours, rho[row], weight[row], shift, own, field)
                square, cross = square + more_square, cross + more_cross
            rho[row], weight[row] = draw_rho(
                rng, rho[row], bounds, table, 1, areas + 2 * shape, square + 2 * scale[m, q], cross
            )
        for other in range(len(slopes)):
            for j in range(areas):
                slopes[other, j] -= curvatures[row, other, j] * (field[j] - before[j])

        by_walk = q == level or level == varying
        partner, partners = (varying * n + m, n - m) if by_walk else (base, 1)
        slope = curvature = 0.0
        for j in range(areas):
            stiffness = weight[base] if not by_walk else 0.0
            if by_walk:
                for k in range(m, n):
                    stiffness += whitener[region[j], k, m] ** 2
            share = curvatures[base, row, j] / (curvatures[base, base, j] + neighbours.degree[j] * stiffness)
            taken[j] = share * field[j]
            slope += field[j] * slopes[row, j] - taken[j] * slopes[base, j]
            curvature += field[j] ** 2 * (
                curvatures[row, row, j] - share * (2 * curvatures[base, row, j] - share * curvatures[base, base, j])
            )
            for k in range(partners):
                moved[k, j] = taken[j] * whitener[region[j], m + k, m] if by_walk else taken[j]
        for k in range(partners):
            square, cross, mixed_square, mixed_cross = _car_products(neighbours, moved[k], rows[partner + k])
            slope += weight[partner + k] * (mixed_square - rho[partner + k] * mixed_cross)
            curvature += weight[partner + k] * (square - rho[partner + k] * cross)
        amount = draw_scale(rng, -2 * shape, slope, curvature, 2 * scale[m, q] * weight[row]) - 1

        weight[row] /= (1 + amount) ** 2
        for other in range(len(slopes)):
            for j in range(areas):
                slopes[other, j] -= amount * (
                    curvatures[row, other, j] * field[j] - curvatures[base, other, j] * taken[j]
                )
        for j in range(areas):
            field[j] *= 1 + amount
        for k in range(partners):
            for j in range(areas):
                rows[partner + k, j] -= amount * moved[k, j]

    for m in range(n):
        for q in range(varying):
            tau2[m, q], rho_eta[m, q] = 1 / weight[q * n + m], rho[q * n + m]
            for j in range(areas):
                eta[j, q, m] = rows[q * n + m, j]
        for j in range(areas):
            lift = rows[varying * n + m, j] - walk[j, 0, m]
            for t in range(walk.shape[1]):
                walk[j, t, m] += lift
