"""Non-centred updates of sigma_u and sigma_epsilon: their Cholesky factors move while the white effects stay.

The likelihood is quadratic in a factor's K = M (M + 1) / 2 lower entries. The data pin an area's level far more
tightly than its course, so when root_u moves, eta's intercept takes up the change of level.
"""

import numpy as np

from raysampler.models.areal.arrays import Layout, Neighbours
from raysampler.models.areal.conditionals import bartlett_row, divide_right, draw_factor, whiten
from raysampler.models.areal.settings import MOST_OUTCOMES
from raysampler.numerics.jit import lean
from raysampler.numerics.small import Size, inverse_root, invert_lower, load, matrix, stack_stream, vector
from raysampler.numerics.streams import reseed

_ROW, _COLUMN = np.tril_indices(MOST_OUTCOMES)


@lean
def measure_stretch(
    first: int,
    stop: int,
    outcomes: Size,
    entries: Size,
    layout: Layout,
    occupied: np.ndarray,
    white: np.ndarray,
    precision: np.ndarray,
    score: np.ndarray,
    level: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each block's curvature (K, K) and then slope (K,) of the log likelihood in its factor, as `sums`.

    `level` (J, K) is how far each area's intercept falls when an entry rises by one. It may be empty.
    """
    size = len(entries)
    for block in range(first, stop):
        curvature, slope = matrix(entries, entries), vector(entries)
        for j in range(layout.start[block], layout.start[block + 1]):
            centre = vector(entries)
            if len(level):
                for e in range(size):
                    centre[e] = level[j, e]
            for t in range(white.shape[1]):
                if occupied[j, t]:
                    z, data = vector(entries), matrix(outcomes, outcomes)
                    load(outcomes, precision[j, t], data)
                    for e in range(size):
                        z[e] = white[j, t, _COLUMN[e]] - centre[e]
                        slope[e] += z[e] * score[j, t, _ROW[e]]
                    for e in range(size):
                        for f in range(size):
                            if f <= e:
                                curvature[e, f] += z[e] * z[f] * data[_ROW[e], _ROW[f]]
        for e in range(size):
            sums[block, size, e] = slope[e]
            for f in range(size):
                sums[block, e, f] = curvature[max(e, f), min(e, f)]


@lean
def measure_levels(
    first: int,
    stop: int,
    outcomes: Size,
    entries: Size,
    layout: Layout,
    degree: np.ndarray,
    tau2: np.ndarray,
    intercept: int,
    walk: np.ndarray,
    precision: np.ndarray,
    level: np.ndarray,
) -> None:
    """For entry (m, k), the regression of outcome m's intercept on walk k: a weighted mean, shrunk by eta's prior."""
    for j in range(layout.start[first], layout.start[stop]):
        weight, total = vector(outcomes), vector(entries)
        for t in range(walk.shape[1]):
            for a in range(len(outcomes)):
                weight[a] += precision[j, t, a, a]
            for e in range(len(entries)):
                total[e] += precision[j, t, _ROW[e], _ROW[e]] * walk[j, t, _COLUMN[e]]
        for a in range(len(outcomes)):
            weight[a] = 1 / (weight[a] + degree[j] / tau2[a, intercept])
        for e in range(len(entries)):
            level[j, e] = total[e] * weight[_ROW[e]]


@lean
def _add_blocks(blocks: np.ndarray, sums: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> None:
    for block in blocks:
        for e in range(len(slope)):
            slope[e] += sums[block, len(slope), e]
            for f in range(len(slope)):
                curvature[e, f] += sums[block, e, f]


@lean
def stretch_walks(
    outcomes: Size,
    entries: Size,
    key: int,
    layout: Layout,
    region_start: np.ndarray,
    region_blocks: np.ndarray,
    neighbours: Neighbours,
    sums: np.ndarray,
    level: np.ndarray,
    df: float,
    scale: np.ndarray,
    tau2: np.ndarray,
    rho_eta: np.ndarray,
    intercept: int,
    root_u: np.ndarray,
    eta: np.ndarray,
) -> None:
    """root_u given the walks, region by region. eta's `intercept` follows by `level`, unless that is empty."""
    size, rng = len(entries), stack_stream()
    reseed(rng, key, 0)
    for r in range(len(root_u)):
        blocks = region_blocks[region_start[r] : region_start[r + 1]]
        curvature, slope = matrix(entries, entries), vector(entries)
        _add_blocks(blocks, sums, slope, curvature)
        if len(level):
            inside, strain = matrix(entries, entries), vector(entries)
            for block in blocks:
                for j in range(layout.start[block], layout.start[block + 1]):
                    field, near = vector(outcomes), vector(entries)
                    for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
                        k = neighbours.indices[edge]
                        for a in range(len(outcomes)):
                            field[a] += eta[k, intercept, a]
                        if layout.region[k] == r:
                            for e in range(size):
                                near[e] += level[k, e]
                    for e in range(size):
                        a, degree = _ROW[e], neighbours.degree[j]
                        strain[e] += level[j, e] * (degree * eta[j, intercept, a] - rho_eta[a, intercept] * field[a])
                        for f in range(size):
                            if _ROW[f] == a:
                                inside[e, f] += level[j, f] * (degree * level[j, e] - rho_eta[a, intercept] * near[e])
            for e in range(size):
                slope[e] += strain[e] / tau2[_ROW[e], intercept]
                for f in range(size):
                    curvature[e, f] += inside[e, f] / tau2[_ROW[e], intercept]

        before, whitener, prior = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
        load(outcomes, root_u[r], before)
        invert_lower(outcomes, before, whitener)
        whiten(whitener, scale, prior)
        draw_factor(rng, root_u[r], df, prior, slope, curvature)
        if len(level):
            for e in range(size):
                change = root_u[r, _ROW[e], _COLUMN[e]] - before[_ROW[e], _COLUMN[e]]
                for block in blocks:
                    for j in range(layout.start[block], layout.start[block + 1]):
                        eta[j, intercept, _ROW[e]] -= change * level[j, e]


@lean
def draw_noise_covariances(
    outcomes: Size,
    entries: Size,
    key: int,
    region_start: np.ndarray,
    region_blocks: np.ndarray,
    cells: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
    df: float,
    scale: np.ndarray,
    stretched: np.ndarray,
    root_epsilon: np.ndarray,
) -> None:
    """root_epsilon given the white noise, which is left in `stretched`, and then given the mu that this implies.

    The second is the conjugate inverse Wishart on a region's occupied `cells`, drawn by rows of its inverse root.
    """
    n, rng = len(outcomes), stack_stream()
    reseed(rng, key, 0)
    for r in range(len(root_epsilon)):
        blocks = region_blocks[region_start[r] : region_start[r + 1]]
        curvature, slope = matrix(entries, entries), vector(entries)
        _add_blocks(blocks, sums, slope, curvature)
        whitener, scatter, rows = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
        invert_lower(outcomes, root_epsilon[r], whitener)
        whiten(whitener, scale, scatter)
        draw_factor(rng, root_epsilon[r], df, scatter, slope, curvature)
        for a in range(n):
            for b in range(n):
                stretched[r, a, b] = root_epsilon[r, a, b]
                for block in blocks:
                    scatter[a, b] += squares[block, a, b]
        root = matrix(outcomes, outcomes)
        inverse_root(outcomes, scatter, root)
        for m in range(n):
            bartlett_row(rng, m, cells[r] + df, root, rows)
        divide_right(root_epsilon[r], rows)
