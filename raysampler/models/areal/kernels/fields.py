"""tau2_eta and rho_eta: given each field of eta, and then by scaling the field along with its standard deviation.

A field is one outcome's coefficient of one varying predictor, over all areas. Field q M + m is eta[:, q, m].
"""

from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import (
    EtaState,
    Expansion,
    Parameters,
)
from raysampler.models.areal.kernels.coefficients import area_curvature, area_slope
from raysampler.models.areal.kernels.fixed import Design, Layout, LinkedLayout, RhoPrior
from raysampler.moves.car import Neighbours, car_products, draw_rho, scan_field
from raysampler.moves.gaussian import draw_normal
from raysampler.moves.scale import draw_scale
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.small import Size, invert_lower, matrix, stack_stream, vector
from raysampler.numerics.streams import Stream, reseed, stream


class AreaLikelihood(NamedTuple):
    """Each area's log likelihood, b'z - z'B z / 2 in a change z of its coefficients of N predictors."""

    predictors: np.ndarray  # (N,) the varying ones, and then the intercept unless it is among them
    intercept: int  # its place there, so Q if it does not vary
    slope: np.ndarray  # (N M, J) b, which the kernels keep current
    curvature: np.ndarray  # (N M, N M, J) B


class FieldPrior(NamedTuple):
    shape: float  # of tau2_eta's inverse gamma
    scale: np.ndarray  # (M, Q)
    rho: RhoPrior


class ExtraScans(NamedTuple):
    """A field gets 1 / (2 data_share)^2 more scans, up to `most`: many if the data barely inform it."""

    most: int
    data_share: np.ndarray  # (M, Q) the data's mean share of an area's conditional precision, learnt in warm-up


class _Fields(NamedTuple):
    """The Q M fields of eta, and then each outcome's v at the first step. Row i is N(0, (weight[i] C(rho[i]))^-1)."""

    values: np.ndarray  # (Q M + M, J)
    rho: np.ndarray
    weight: np.ndarray


@lean
def measure_areas(
    first: int, stop: int, outcomes: Size, layout: Layout, design: Design, cells: Expansion, out: AreaLikelihood
) -> None:
    """b[p] = sum_t x[p,t] s[t] of shape (M,), and B[p,q] = sum_t x[p,t] x[q,t] G[t] of shape (M, M), in each area."""
    n, predictors, precision = len(outcomes), out.predictors, cells.precision
    for j in range(layout.start[first], layout.start[stop]):
        total = matrix(outcomes, outcomes)
        area_curvature(outcomes, design, j, 0, 0, precision, total, total)
        for c in range(len(predictors)):
            slope = vector(outcomes)
            area_slope(outcomes, design, j, predictors[c], cells.score, slope)
            for a in range(n):
                out.slope[c * n + a, j] = slope[a]
            for d in range(len(predictors)):
                curvature = matrix(outcomes, outcomes)
                area_curvature(outcomes, design, j, predictors[c], predictors[d], precision, total, curvature)
                for a in range(n):
                    for b in range(n):
                        out.curvature[c * n + a, d * n + b, j] = curvature[a, b]


@lean
def scan_eta(
    outcomes: Size, eta_size: Size, key: int, neighbours: Neighbours, likelihood: AreaLikelihood, state: EtaState
) -> None:
    """The change in eta[j] (Q M,) | rest ~ Nc(b + (rho sum_k~j eta[k] - d eta[j]) / tau2, B + diag(d / tau2)).

    Fields that compete for an area's level can trade shares only when drawn together.
    """
    n, width, eta, rng = len(outcomes), len(eta_size), state.eta, stack_stream()
    reseed(rng, key, 0)
    weight, pull = vector(eta_size), vector(eta_size)
    for e in range(width):
        weight[e] = 1 / state.tau2_eta[e % n, e // n]
        pull[e] = weight[e] * state.rho_eta[e % n, e // n]
    for j in range(len(eta)):
        precision, change = matrix(eta_size, eta_size), vector(eta_size)
        for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
            for e in range(width):
                change[e] += eta[neighbours.indices[edge], e // n, e % n]
        for e in range(width):
            own = weight[e] * neighbours.degree[j]
            change[e] = likelihood.slope[e, j] + pull[e] * change[e] - own * eta[j, e // n, e % n]
            for f in range(width):
                precision[e, f] = likelihood.curvature[e, f, j]
            precision[e, e] += own
        draw_normal(rng, width, precision, change, 0.0)
        for e in range(width):
            eta[j, e // n, e % n] += change[e]
            for other in range(len(likelihood.slope)):
                likelihood.slope[other, j] -= likelihood.curvature[e, other, j] * change[e]


@kernel
def draw_tau2_rho(
    outcomes: Size,
    key: int,
    layout: LinkedLayout,
    likelihood: AreaLikelihood,
    prior: FieldPrior,
    extra: ExtraScans,
    adapting: bool,
    state: Parameters,
) -> None:
    """For each field in turn, the centred move and then the non-centred one, on contiguous copies of the fields."""
    eta, walk, tau2, rho_eta, rho_v = state.eta, state.walk, state.tau2_eta, state.rho_eta, state.rho_v
    (areas, varying, n), rng = eta.shape, stream(key, 0)
    whitener = np.zeros(state.root_u.shape)
    for r in range(len(whitener)):
        invert_lower(outcomes, state.root_u[r], whitener[r])
    count = (varying + 1) * n
    values, rho, weight = np.empty((count, areas)), np.empty(count), np.ones(count)
    for row in range(count):
        q, m = row // n, row % n
        rho[row] = rho_eta[m, q] if q < varying else rho_v[m]
        if q < varying:
            weight[row] = 1 / tau2[m, q]
        for j in range(areas):
            values[row, j] = eta[j, q, m] if q < varying else walk[j, 0, m]

    fields, scratch = _Fields(values, rho, weight), np.empty((n + 1, areas))
    for row in range(varying * n):
        _draw_centred(rng, row, layout.neighbours, likelihood, prior, extra, adapting, fields, scratch)
        _rescale(rng, row, layout, likelihood, prior, whitener, fields, scratch)

    for m in range(n):
        for q in range(varying):
            tau2[m, q], rho_eta[m, q] = 1 / weight[q * n + m], rho[q * n + m]
            for j in range(areas):
                eta[j, q, m] = values[q * n + m, j]
        for j in range(areas):
            lift = values[varying * n + m, j] - walk[j, 0, m]
            for t in range(walk.shape[1]):
                walk[j, t, m] += lift


@lean
def _draw_centred(
    rng: Stream,
    row: int,
    neighbours: Neighbours,
    likelihood: AreaLikelihood,
    prior: FieldPrior,
    extra: ExtraScans,
    adapting: bool,
    fields: _Fields,
    scratch: np.ndarray,
) -> None:
    """rho and w = 1 / tau2 given the field f (J,), by turns with any extra scans of f. Their density is

    |C(rho)|^(1/2) w^(J/2 + shape - 1) exp(-w (f'C(rho) f / 2 + scale)).
    """
    q, m = divmod(row, len(prior.scale))
    field, rho, weight = fields.values[row], fields.rho[row], fields.weight[row]
    areas, precision, before, linear = len(field), likelihood.curvature[row, row], scratch[0], scratch[1]
    for j in range(areas):
        before[j], linear[j] = field[j], likelihood.slope[row, j] + precision[j] * field[j]
    if adapting:
        share = 0.0
        for j in range(areas):
            share += precision[j] / (precision[j] + weight * neighbours.degree[j]) / areas
        extra.data_share[m, q] += 0.02 * (share - extra.data_share[m, q])
    square, cross, _, _ = car_products(neighbours, field, field)
    bounds, table, freedom = prior.rho.bounds, prior.rho.log_determinants, areas + 2 * prior.shape
    for scan in range(1 + int(min(0.25 / extra.data_share[m, q] ** 2, extra.most))):
        if scan:
            more_square, more_cross = scan_field(rng, neighbours, rho, weight, linear, precision, field)
            square, cross = square + more_square, cross + more_cross
        rho, weight = draw_rho(rng, rho, bounds, table, 1, freedom, square + 2 * prior.scale[m, q], cross)
    fields.rho[row], fields.weight[row] = rho, weight
    for other in range(len(likelihood.slope)):
        for j in range(areas):
            likelihood.slope[other, j] -= likelihood.curvature[row, other, j] * (field[j] - before[j])


@lean
def _rescale(
    rng: Stream,
    row: int,
    layout: LinkedLayout,
    likelihood: AreaLikelihood,
    prior: FieldPrior,
    whitener: np.ndarray,
    fields: _Fields,
    scratch: np.ndarray,
) -> None:
    """The field f becomes c f and tau2 becomes c^2 tau2, while area j's level falls by (c - 1) offset[j].

    offset[j] is f[j] times the regression of the level on it. The fall goes to a partner: eta's intercept for a slope,
    and otherwise v's first step, through `whitener` (R, M, M) = A^-1. The likelihood and the partner's prior are
    quadratic in c - 1, so log c has density c^(-2 shape) exp(slope (c-1) - curvature (c-1)^2 / 2 - scale / c^2 tau2).
    """
    (n, varying), neighbours, b, B = prior.scale.shape, layout.neighbours, likelihood.slope, likelihood.curvature
    q, m = divmod(row, n)
    field, level, offset, moved = fields.values[row], likelihood.intercept * n + m, scratch[n], scratch
    by_walk = likelihood.intercept == q or likelihood.intercept == varying
    partner, partners = (varying * n + m, n - m) if by_walk else (level, 1)
    slope = curvature = 0.0
    for j in range(len(field)):
        partner_weight = 0.0 if by_walk else fields.weight[level]
        if by_walk:
            for k in range(m, n):
                partner_weight += whitener[layout.region[j], k, m] ** 2
        share = B[level, row, j] / (B[level, level, j] + neighbours.degree[j] * partner_weight)
        offset[j] = share * field[j]
        slope += field[j] * b[row, j] - offset[j] * b[level, j]
        net = B[row, row, j] - share * (2 * B[level, row, j] - share * B[level, level, j])
        curvature += field[j] ** 2 * net
        for k in range(partners):
            moved[k, j] = offset[j] * whitener[layout.region[j], m + k, m] if by_walk else offset[j]
    for k in range(partners):
        square, cross, mixed_square, mixed_cross = car_products(neighbours, moved[k], fields.values[partner + k])
        slope += fields.weight[partner + k] * (mixed_square - fields.rho[partner + k] * mixed_cross)
        curvature += fields.weight[partner + k] * (square - fields.rho[partner + k] * cross)
    growth = draw_scale(rng, -2 * prior.shape, slope, curvature, 2 * prior.scale[m, q] * fields.weight[row]) - 1

    fields.weight[row] /= (1 + growth) ** 2
    for other in range(len(b)):
        for j in range(len(field)):
            b[other, j] -= growth * (B[row, other, j] * field[j] - B[level, other, j] * offset[j])
    for j in range(len(field)):
        field[j] *= 1 + growth
    for k in range(partners):
        for j in range(len(field)):
            fields.values[partner + k, j] -= growth * moved[k, j]
