"""Centred updates, which leave every mean alone and so need no likelihood.

They see u only through the products S, by pair of regions, of the columns c = (u[1], its lag, ..., x[1], its lag, ...).
Outcome a's step u[t] - persistence u[t-1] is c'L[a], so v's log prior is -sum_pairs sum_a,b O[a,b] L[a]'S L[b] / 2,
where O = sum_k w[k] B_r[k]' B_s[k], and w[k] is 1 for a part of D and -rho_v[k] for a part of W.
"""

import math

import numpy as np

from raysampler.models.areal.kernels.bundles import EtaState
from raysampler.models.areal.kernels.centred import Restatement
from raysampler.models.areal.kernels.fields import FieldPrior
from raysampler.models.areal.kernels.fixed import BetaPrior, Layout, Pairs
from raysampler.models.areal.kernels.general.bundles import Car, Dynamics, Runs, around
from raysampler.moves.car import draw_rho
from raysampler.moves.gaussian import draw_normal
from raysampler.numerics.distributions import normal_between
from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.small import Size, invert_lower, stack_stream
from raysampler.numerics.streams import reseed, stream


@inline
def _add_lagged(series: np.ndarray, other: np.ndarray, row: int, column: int, out: np.ndarray) -> None:
    """Add the four products of two series (T,) and their lags."""
    now_now = now_lag = lag_now = lag_lag = lag = other_lag = 0.0
    for t in range(len(series)):
        now_now, now_lag = now_now + series[t] * other[t], now_lag + series[t] * other_lag
        lag_now, lag_lag = lag_now + lag * other[t], lag_lag + lag * other_lag
        lag, other_lag = series[t], other[t]
    out[2 * row, 2 * column] += now_now
    out[2 * row, 2 * column + 1] += now_lag
    out[2 * row + 1, 2 * column] += lag_now
    out[2 * row + 1, 2 * column + 1] += lag_lag


@lean
def measure_lags(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    runs: Runs,
    x: np.ndarray,
    u: np.ndarray,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` (slots, 2 M + 2 P, 2 M) the columns of S that belong to u. `scratch` is (blocks, T)."""
    n, summed = len(outcomes), scratch[first]
    for j in range(layout.start[first], layout.start[stop]):
        for run in range(runs.area_start[j], runs.area_start[j + 1]):
            for b in range(n):
                for t in range(len(summed)):
                    total = 0.0
                    for entry in range(runs.start[run], runs.start[run + 1]):
                        total += runs.weight[entry] * u[runs.indices[entry], t, b]
                    summed[t] = total
                for a in range(n):
                    _add_lagged(u[j, :, a], summed, a, b, sums[runs.slot[run]])
                for p in range(x.shape[1]):
                    _add_lagged(x[j, p], summed, n + p, b, sums[runs.slot[run]])


@kernel
def _products(part: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left part right', for sparse rows on the left."""
    out = np.zeros((len(left), len(right)))
    for i in range(len(left)):
        for c in range(len(part)):
            if left[i, c] != 0:
                for k in range(len(right)):
                    for d in range(len(part)):
                        out[i, k] += left[i, c] * part[c, d] * right[k, d]
    return out


@kernel
def _conditional(
    parts: np.ndarray, weights: np.ndarray, steps: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """h and H of amounts z, where `steps` L gains z[i] `directions`[i]. Each outcome has as many directions in turn."""
    count, each = len(directions), len(directions) // len(steps)
    linear, precision = np.zeros(count), np.zeros((count, count))
    for pair in range(len(parts)):
        mixed, square = _products(parts[pair], directions, steps), _products(parts[pair], directions, directions)
        for i in range(count):
            for b in range(len(steps)):
                linear[i] -= weights[pair, i // each, b] * mixed[i, b]
            for k in range(count):
                precision[i, k] += weights[pair, i // each, k // each] * square[i, k]
    return linear, precision


@kernel
def draw_beta_persistence(
    outcomes: Size,
    key: int,
    pairs: Pairs,
    sums: np.ndarray,
    prior: BetaPrior,
    bounds: np.ndarray,
    beta: np.ndarray,
    state: Dynamics,
    out: Restatement,
) -> None:
    """beta gains b, which u gives up as b x; then each persistence, within `bounds`. L is linear in both, so both are
    normal. `out.given_up` is set to b, and `out.products` to those of the new v."""
    (n, predictors), keep, rng = beta.shape, state.persistence, stream(key, 0)
    regions, size, own = len(state.root_u), 2 * (n + predictors), 2 * n
    whitener, parts = np.zeros((regions, n, n)), np.zeros((len(pairs.regions), size, size))
    for r in range(regions):
        invert_lower(outcomes, state.root_u[r], whitener[r])
    for slot in range(len(sums)):
        for c in range(size):
            for d in range(own):
                parts[pairs.slot_pair[slot], c, d] += sums[slot, c, d]
    weights = np.zeros((len(parts), n, n))
    for pair in range(len(parts)):
        for d in range(own, size):
            for c in range(size):
                mirrored = c < own
                parts[pair, c, d] = (
                    parts[pairs.mirror[pair], d, c] if mirrored else pairs.x_products[pair, c - own, d - own]
                )
        r, s = pairs.regions[pair, 0], pairs.regions[pair, 1]
        for k in range(n):
            for a in range(k + 1):
                for b in range(k + 1):
                    weight = 1.0 if pair < regions else -state.rho_v[k]
                    weights[pair, a, b] += weight * whitener[r, k, a] * whitener[s, k, b]

    steps, by_beta, by_keep = np.zeros((n, size)), np.zeros((n * predictors, size)), np.zeros((n, size))
    for a in range(n):
        steps[a, 2 * a], steps[a, 2 * a + 1], by_keep[a, 2 * a + 1] = 1.0, -keep[a], -1.0
        for p in range(predictors):
            by_beta[a * predictors + p, own + 2 * p], by_beta[a * predictors + p, own + 2 * p + 1] = -1.0, keep[a]
    change, precision = _conditional(parts, weights, steps, by_beta)
    for i in range(n * predictors):
        a, p = divmod(i, predictors)
        precision[i, i] += prior.precision[a, p]
        change[i] += prior.precision[a, p] * (prior.mean[a, p] - beta[a, p])
    draw_normal(rng, n * predictors, precision, change, 0.0)
    for i in range(n * predictors):
        a, p = divmod(i, predictors)
        beta[a, p] += change[i]
        steps[a, own + 2 * p], steps[a, own + 2 * p + 1] = -change[i], keep[a] * change[i]
        by_keep[a, own + 2 * p + 1] = change[i]
        for r in range(regions):
            out.given_up[r, a, p] = change[i]

    if bounds[0] < bounds[1] and state.u.shape[1] > 1:  # with one step, nothing here depends on the persistence
        slope, curvature = _conditional(parts, weights, steps, by_keep)
        for a in range(n):
            if curvature[a, a] > 0:
                centre, sd = keep[a] + slope[a] / curvature[a, a], 1 / math.sqrt(curvature[a, a])
                drawn = centre + sd * normal_between(rng, (bounds[0] - centre) / sd, (bounds[1] - centre) / sd)
                rise = drawn - keep[a] if bounds[0] < drawn < bounds[1] else 0.0  # outside only by rounding
                keep[a] += rise
                for b in range(n):
                    slope[b] -= curvature[b, a] * rise
                for c in range(size):
                    steps[a, c] += rise * by_keep[a, c]

    for pair in range(len(parts)):
        r, s = pairs.regions[pair, 0], pairs.regions[pair, 1]
        white = _products(_products(parts[pair], steps, steps), whitener[r], whitener[s])
        for a in range(n):
            for b in range(n):
                out.products[pair, a, b] = white[a, b]


@lean
def draw_tau2_rho(key: int, car: Car, prior: FieldPrior, state: EtaState) -> None:
    """rho_eta and w = 1 / tau2_eta given each field f (J,) of eta, with density

    |C(rho)|^(1/2) w^(J/2 + shape - 1) exp(-w (f'C(rho) f / 2 + scale)).
    """
    (eta, tau2, rho_eta), (bounds, table), rng = state, prior.rho, stack_stream()
    reseed(rng, key, 0)
    for m in range(len(tau2)):
        for q in range(tau2.shape[1]):
            field, square, cross = eta[:, q, m], 2 * prior.scale[m, q], 0.0
            for j in range(len(field)):
                square, cross = square + car.degree[j] * field[j] ** 2, cross + field[j] * around(car, j, field)
            freedom = len(field) + 2 * prior.shape
            rho_eta[m, q], weight = draw_rho(rng, rho_eta[m, q], bounds, table, 1, freedom, square, cross)
            tau2[m, q] = 1 / weight
