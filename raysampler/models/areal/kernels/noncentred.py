"""Non-centred updates of sigma_u and sigma_epsilon: their Cholesky factors move while the white effects stay.

The likelihood is quadratic in a factor's K lower entries. The data pin an area's level far more tightly than its
course, so when root_u moves, eta's intercept offsets the change of level.
"""

from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import (
    EtaState,
)
from raysampler.models.areal.kernels.fixed import Layout, LinkedLayout, Regions, Wishart
from raysampler.models.areal.settings import MOST_OUTCOMES
from raysampler.moves.wishart import bartlett_row, divide_right, draw_factor, whiten_scale
from raysampler.numerics.jit import lean
from raysampler.numerics.small import Size, inverse_root, invert_lower, load, matrix, stack_stream, vector
from raysampler.numerics.streams import reseed

_ROW, _COLUMN = np.tril_indices(MOST_OUTCOMES)


class FactorLikelihood(NamedTuple):
    """The log likelihood b'z - z'B z / 2 of a change z (K,) in a region's factor."""

    entries: Size  # K
    offsets: np.ndarray  # (J, K) how far an area's intercept falls when an entry rises by one; (0, K) if it stays
    sums: np.ndarray  # (blocks, K + 1, K) each block's part of B, and then of b


@lean
def measure_factor(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    occupied: np.ndarray,
    white: np.ndarray,
    precision: np.ndarray,
    score: np.ndarray,
    out: FactorLikelihood,
) -> None:
    """For entries e = (m, k) and f = (m', k'), b[e] = sum z[e] s[m] and B[e,f] = sum z[e] z[f] G[m,m'] over cells.

    z[e] = white[j,t,k] - offsets[j,e], where `white` (J, T, M) is what the factor multiplies: the walk or the noise.
    """
    size, (entries, offsets, sums) = len(out.entries), out
    for block in range(first, stop):
        curvature, slope = matrix(entries, entries), vector(entries)
        for j in range(layout.start[block], layout.start[block + 1]):
            centre = vector(entries)
            if len(offsets):
                for e in range(size):
                    centre[e] = offsets[j, e]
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
def find_offsets(
    first: int,
    stop: int,
    outcomes: Size,
    layout: LinkedLayout,
    intercept: int,
    precision: np.ndarray,
    walk: np.ndarray,
    tau2_eta: np.ndarray,
    out: FactorLikelihood,
) -> None:
    """For entry (m, k), the regression of eta's intercept on walk k: sum_t G[m,m] walk[k] / (sum_t G[m,m] + d / tau2).

    Any offsets that depend on neither A nor eta would be exact.
    """
    entries = out.entries
    for j in range(layout.start[first], layout.start[stop]):
        weight, total = vector(outcomes), vector(entries)
        for t in range(walk.shape[1]):
            for a in range(len(outcomes)):
                weight[a] += precision[j, t, a, a]
            for e in range(len(entries)):
                total[e] += precision[j, t, _ROW[e], _ROW[e]] * walk[j, t, _COLUMN[e]]
        for a in range(len(outcomes)):
            weight[a] = 1 / (weight[a] + layout.neighbours.degree[j] / tau2_eta[a, intercept])
        for e in range(len(entries)):
            out.offsets[j, e] = total[e] * weight[_ROW[e]]


@lean
def _add_blocks(blocks: np.ndarray, sums: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> None:
    for block in blocks:
        for e in range(len(slope)):
            slope[e] += sums[block, len(slope), e]
            for f in range(len(slope)):
                curvature[e, f] += sums[block, e, f]


@lean
def _add_intercept_prior(
    outcomes: Size,
    r: int,
    blocks: np.ndarray,
    layout: LinkedLayout,
    likelihood: FactorLikelihood,
    intercept: int,
    state: EtaState,
    slope: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Add o[e]' C(rho) eta / tau2 to b[e] and o[e]' C(rho) o[f] / tau2 to B[e,f], for region r's offsets o (J,)."""
    neighbours, eta, rho_eta, tau2 = layout.neighbours, state.eta, state.rho_eta, state.tau2_eta
    size, entries, offsets = len(likelihood.entries), likelihood.entries, likelihood.offsets
    with_self, with_eta = matrix(entries, entries), vector(entries)
    for block in blocks:
        for j in range(layout.start[block], layout.start[block + 1]):
            eta_around, around = vector(outcomes), vector(entries)
            for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
                k = neighbours.indices[edge]
                for a in range(len(outcomes)):
                    eta_around[a] += eta[k, intercept, a]
                if layout.region[k] == r:
                    for e in range(size):
                        around[e] += offsets[k, e]
            for e in range(size):
                a, degree, rho = _ROW[e], neighbours.degree[j], rho_eta[_ROW[e], intercept]
                with_eta[e] += offsets[j, e] * (degree * eta[j, intercept, a] - rho * eta_around[a])
                for f in range(size):
                    if _ROW[f] == a:
                        with_self[e, f] += offsets[j, f] * (degree * offsets[j, e] - rho * around[e])
    for e in range(size):
        slope[e] += with_eta[e] / tau2[_ROW[e], intercept]
        for f in range(size):
            curvature[e, f] += with_self[e, f] / tau2[_ROW[e], intercept]


@lean
def draw_root_u(
    outcomes: Size,
    key: int,
    layout: LinkedLayout,
    regions: Regions,
    likelihood: FactorLikelihood,
    prior: Wishart,
    intercept: int,
    root_u: np.ndarray,
    state: EtaState,
) -> None:
    """A[r] | walks, with density IW(A A'; df, scale) |d(A A') / dA| exp(b'z - z'B z / 2) in its change z.

    eta[j, `intercept`] falls by offsets[j] z, so its prior joins b and B.
    """
    (entries, offsets, sums), eta, rng = likelihood, state.eta, stack_stream()
    reseed(rng, key, 0)
    for r in range(len(root_u)):
        blocks = regions.blocks[regions.start[r] : regions.start[r + 1]]
        curvature, slope = matrix(entries, entries), vector(entries)
        _add_blocks(blocks, sums, slope, curvature)
        if len(offsets):
            _add_intercept_prior(outcomes, r, blocks, layout, likelihood, intercept, state, slope, curvature)
        before, whitener, scale = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
        load(outcomes, root_u[r], before)
        invert_lower(outcomes, before, whitener)
        whiten_scale(whitener, prior.scale[r], scale)
        draw_factor(rng, root_u[r], prior.df, scale, slope, curvature)
        if len(offsets):
            for e in range(len(entries)):
                change = root_u[r, _ROW[e], _COLUMN[e]] - before[_ROW[e], _COLUMN[e]]
                for block in blocks:
                    for j in range(layout.start[block], layout.start[block + 1]):
                        eta[j, intercept, _ROW[e]] -= change * offsets[j, e]


@lean
def draw_root_epsilon(
    outcomes: Size,
    key: int,
    regions: Regions,
    likelihood: FactorLikelihood,
    squares: np.ndarray,
    prior: Wishart,
    interim: np.ndarray,
    root_epsilon: np.ndarray,
) -> None:
    """E[r] | noise, as A is drawn given the walks. That E is left in `interim`, and fixes mu = mean + E noise. Then

    sigma_epsilon[r] | mu ~ IW(df + occupied cells, scale + E (sum noise noise') E'), with `squares` (blocks, M, M).
    """
    n, rng, (entries, _, sums), (df, scale) = len(outcomes), stack_stream(), likelihood, prior
    reseed(rng, key, 0)
    for r in range(len(root_epsilon)):
        blocks = regions.blocks[regions.start[r] : regions.start[r + 1]]
        curvature, slope = matrix(entries, entries), vector(entries)
        _add_blocks(blocks, sums, slope, curvature)
        whitener, scatter, rows = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
        invert_lower(outcomes, root_epsilon[r], whitener)
        whiten_scale(whitener, scale[r], scatter)
        draw_factor(rng, root_epsilon[r], df, scatter, slope, curvature)
        for a in range(n):
            for b in range(n):
                interim[r, a, b] = root_epsilon[r, a, b]
                for block in blocks:
                    scatter[a, b] += squares[block, a, b]
        root = matrix(outcomes, outcomes)
        inverse_root(outcomes, scatter, root)
        for m in range(n):
            bartlett_row(rng, m, regions.occupied_count[r] + df, root, rows)
        divide_right(root_epsilon[r], rows)
