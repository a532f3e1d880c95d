"""Non-centred updates of the scales: an effect moves with its variance, and a partner offsets the change in level."""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import EtaState
from raysampler.models.areal.kernels.fields import FieldPrior
from raysampler.models.areal.kernels.fixed import Design, Regions, Wishart
from raysampler.models.areal.kernels.general.bundles import Car, Dynamics, Fit, car_diagonal, car_row
from raysampler.models.areal.kernels.general.paths import innovation
from raysampler.moves.scale import draw_scale
from raysampler.moves.slice import slice_step
from raysampler.moves.wishart import whiten_scale
from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.small import Size, invert_lower, matrix, vector
from raysampler.numerics.streams import Stream, normal, stream, uniform


class Level(NamedTuple):
    """eta's intercept, which falls by the regression of an area's level on a change in its u."""

    intercept: int  # its place in eta, or -1 if nothing is to offset the change
    fields: EtaState


class Entry(NamedTuple):
    """An entry of every region's factor: on the diagonal of this row, or else at random to its left."""

    row: int
    diagonal: bool
    prior: Wishart
    block_start: np.ndarray
    regions: Regions


@inline
def level_variance(car: Car, j: int, m: int, precision: np.ndarray, level: Level) -> float:
    """1 / (sum_t G[m,m] + C(rho_eta)[j,j] / tau2_eta). The fall is this times sum_t G[m,m] times the change in u."""
    if level.intercept < 0:
        return 0.0
    total = car_diagonal(car, j, level.fields.rho_eta[m, level.intercept]) / level.fields.tau2_eta[m, level.intercept]
    for t in range(precision.shape[1]):
        total += precision[j, t, m, m]
    return 1 / total


@lean
def _diagonal_density(x: float, power: float, slope: float, curvature: float, linear: float, square: float) -> float:
    rise, undone = math.expm1(x), -math.expm1(-x)
    return power * x + rise * (slope - curvature * rise / 2) + undone * (linear - square * undone / 2)


@lean
def _draw_entry(
    outcomes: Size, rng: Stream, r: int, k: int, root: np.ndarray, entry: Entry, slope: float, curvature: float
) -> float:
    """The change z in region r's A[m,k] under IW(A A') |d(A A') / dA| exp(slope z - curvature z^2 / 2).

    B loses y B[:,m] B[k], with y = z / (1 + z B[k,m]), so tr(B scale B') is quadratic in y. Off the diagonal y = z.
    """
    whitener, scale, linear, square = matrix(outcomes, outcomes), matrix(outcomes, outcomes), 0.0, 0.0
    m, prior = entry.row, entry.prior
    invert_lower(outcomes, root, whitener)
    whiten_scale(whitener, prior.scale[r], scale)
    for a in range(len(outcomes)):
        linear, square = linear + whitener[a, m] * scale[a, k], square + whitener[a, m] ** 2 * scale[k, k]
    if k < m:
        return (slope + linear) / (curvature + square) + normal(rng) / math.sqrt(curvature + square)
    size = root[m, m]
    given = -prior.df - m, slope * size, curvature * size**2, linear * size, square * size**2
    return size * math.expm1(slice_step(_diagonal_density, 0.0, 1.0, rng, given, 0))


@kernel
def stretch_factor(outcomes: Size, key: int, entry: Entry, car: Car, fit: Fit, level: Level, state: Dynamics) -> None:
    """A[m,k] | v in each region. When it gains z, u[j,t,m] gains z w[j,t], w[t] = persistence[m] w[t-1] + v[t,k].

    eta's intercept falls by z o[j], so the log likelihood and eta's log prior are quadratic in z. The regions go
    forwards or backwards at random, which makes the whole reversible. With no persistence, it serves the noise too.
    """
    (areas, steps, _), m, regions, rng = state.u.shape, entry.row, entry.regions, stream(key, 0)
    k, backwards = m if entry.diagonal else int(m * uniform(rng)), uniform(rng) < 0.5
    (eta, tau2, rho_eta), q = level.fields, level.intercept
    filtered, offset, count = np.empty((areas, steps)), np.zeros(areas), len(state.root_u)
    for turn in range(count):
        r = count - 1 - turn if backwards else turn
        blocks, whitener = regions.blocks[regions.start[r] : regions.start[r + 1]], matrix(outcomes, outcomes)
        invert_lower(outcomes, state.root_u[r], whitener)
        slope = curvature = 0.0
        for block in blocks:
            for j in range(entry.block_start[block], entry.block_start[block + 1]):
                v, w, weighted = vector(outcomes), 0.0, 0.0
                for t in range(steps):
                    innovation(outcomes, whitener, state, j, t, v)
                    w = filtered[j, t] = state.persistence[m] * w + v[k]
                    weighted += fit.precision[j, t, m, m] * w
                offset[j] = weighted * level_variance(car, j, m, fit.precision, level)
                for t in range(steps):
                    z = filtered[j, t] - offset[j]
                    slope, curvature = slope + z * fit.score[j, t, m], curvature + z * z * fit.precision[j, t, m, m]
        if q >= 0:
            for block in blocks:
                for j in range(entry.block_start[block], entry.block_start[block + 1]):
                    slope += offset[j] * car_row(car, j, rho_eta[m, q], eta[:, q, m]) / tau2[m, q]
                    curvature += offset[j] * car_row(car, j, rho_eta[m, q], offset) / tau2[m, q]
        change = _draw_entry(outcomes, rng, r, k, state.root_u[r], entry, slope, curvature)
        state.root_u[r, m, k] += change
        for block in blocks:
            for j in range(entry.block_start[block], entry.block_start[block + 1]):
                for t in range(steps):
                    state.u[j, t, m] += change * filtered[j, t]
                if q >= 0:
                    eta[j, q, m] -= change * offset[j]
                offset[j] = 0.0


@kernel
def stretch_field(
    outcomes: Size,
    key: int,
    field: tuple[int, int],
    car: Car,
    design: Design,
    prior: FieldPrior,
    fit: Fit,
    v: np.ndarray,
    state: Dynamics,
    fields: EtaState,
) -> None:
    """The field f = eta[:, q, m] becomes c f and tau2 becomes c^2 tau2, and u[j,t,m] loses (c - 1) share[j] f[j] x[t].

    share[j] is the data's part of the precision of such a change in u. The likelihood and v's prior are quadratic in
    c - 1, so log c has density c^(-2 shape) exp(slope (c-1) - curvature (c-1)^2 / 2 - scale / c^2 tau2).
    """
    (m, q), (areas, steps, n), (eta, tau2, _) = field, v.shape, fields
    whitener, x = np.zeros(state.root_u.shape), design.x[:, design.varying[q]]
    for r in range(len(whitener)):
        invert_lower(outcomes, state.root_u[r], whitener[r])
    lost, increments, slope, curvature = np.empty(areas), np.empty((areas, steps)), 0.0, 0.0
    for j in range(areas):
        data = pull = roughness = stiffness = 0.0
        for t in range(steps):
            increments[j, t] = x[j, t] - (state.persistence[m] * x[j, t - 1] if t else 0.0)
            data, pull = data + x[j, t] ** 2 * fit.precision[j, t, m, m], pull + x[j, t] * fit.score[j, t, m]
            roughness += increments[j, t] ** 2
        for k in range(m, n):
            stiffness += car_diagonal(car, j, state.rho_v[k]) * whitener[car.region[j], k, m] ** 2
        lost[j] = eta[j, q, m] * data / (data + stiffness * roughness) if data > 0 else 0.0
        slope, curvature = slope + (eta[j, q, m] - lost[j]) * pull, curvature + (eta[j, q, m] - lost[j]) ** 2 * data
    fall = np.empty(areas)
    for k in range(m, n):
        for t in range(steps):
            moves = False
            for j in range(areas):
                fall[j] = lost[j] * increments[j, t] * whitener[car.region[j], k, m]
                moves |= fall[j] != 0
            for j in range(areas if moves else 0):
                row = car_row(car, j, state.rho_v[k], fall)
                slope, curvature = slope + row * v[j, t, k], curvature + row * fall[j]
    factor = draw_scale(stream(key, 0), -2 * prior.shape, slope, curvature, 2 * prior.scale[m, q] / tau2[m, q])
    tau2[m, q] *= factor**2
    for j in range(areas):
        eta[j, q, m] *= factor
        for t in range(steps):
            state.u[j, t, m] -= (factor - 1) * lost[j] * x[j, t]
