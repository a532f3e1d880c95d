"""Non-centred updates of rho_v and the persistence: u is smoothed or roughened, in space or time, to suit new values.

A change of persistence holds v fixed. A change of rho holds fixed v's residuals under the incomplete Cholesky factor
C(rho) ~ (P - rho L)' P^-1 (P - rho L), where L is W's strict lower triangle and P is diagonal. That factor's error
limits the step, so with weak data on a small map, v is whitened exactly by C's eigenvectors. A is rescaled with
either parameter, so that u keeps about its size, which the data know best.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from raysampler.models.areal.kernels.fixed import Wishart
from raysampler.models.areal.kernels.general.bundles import Car, Dynamics, DynamicsPrior, Fit, car_diagonal, car_row
from raysampler.models.areal.kernels.general.noncentred import Level, level_variance
from raysampler.moves.metropolis import accept
from raysampler.moves.tuning import tuned_step
from raysampler.moves.wishart import whiten_scale
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.small import Size, invert_lower, matrix, vector
from raysampler.numerics.streams import normal, stream, uniform
from raysampler.spatial.car import log_determinant

_WEAK_SHARE = 0.2
_SMALL_MAP = 600


class Spectrum(NamedTuple):
    """D^-1/2 W D^-1/2 = U diag(values) U'. All are empty on a large map."""

    values: np.ndarray  # (J,)
    forward: np.ndarray  # (J, J) D^1/2 U
    backward: np.ndarray  # (J, J) U' D^-1/2

    @classmethod
    def of(cls, w: sparse.csr_array, degree: np.ndarray) -> "Spectrum":
        if len(degree) > _SMALL_MAP:
            return cls(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))
        root = np.sqrt(degree)[:, None]
        values, vectors = np.linalg.eigh(w.toarray() / root / root.T)
        return cls(values, np.ascontiguousarray(vectors * root), np.ascontiguousarray((vectors / root).T))


class Tries(NamedTuple):
    outcome: int
    number: int
    step: np.ndarray  # (M, 2) for rho_v and the persistence, in the logit of their place within their bounds
    v: np.ndarray  # (J, T, M), current on entry
    data_share: np.ndarray  # (M,) learnt in warm-up
    spectrum: Spectrum


@kernel
def _times(columns: np.ndarray, square: np.ndarray) -> np.ndarray:
    """columns' square, in a fixed order of sums that still fills vector registers."""
    out = np.zeros((columns.shape[1], len(square)))
    for j in range(len(square)):
        for t in range(len(out)):
            amount, source, target = columns[j, t], square[j], out[t]
            for i in range(len(source)):
                target[i] += amount * source[i]
    return out


@kernel
def _carry_exactly(
    spectrum: Spectrum, rho: float, proposed: float, v: np.ndarray, out: np.ndarray
) -> tuple[float, float]:
    """As `_carry`. Mode i is multiplied by sqrt((1 - rho values[i]) / (1 - proposed values[i])), so the rise is 0."""
    (areas, steps), modes, log_gain = v.shape, _times(v, spectrum.forward), 0.0
    for i in range(areas):
        gain = math.sqrt((1 - rho * spectrum.values[i]) / (1 - proposed * spectrum.values[i]))
        log_gain += math.log(gain)
        for t in range(steps):
            out[i, t] = gain * modes[t, i]
    carried = _times(out, spectrum.backward)
    for j in range(areas):
        for t in range(steps):
            out[j, t] = carried[t, j]
    return 0.0, steps * log_gain


@kernel
def _carry(car: Car, rho: float, proposed: float, v: np.ndarray, out: np.ndarray) -> tuple[float, float]:
    """Fill `out` from `v`, both (J, T). Returns the rise in the exponent of their prior, and the log Jacobian."""
    (areas, steps), rise, log_gain = v.shape, 0.0, 0.0
    inverses, earlier = np.empty((areas, 2)), np.empty((2, steps))
    for j in range(areas - 1, -1, -1):
        now = then = 0.0
        for edge in range(car.indptr[j], car.indptr[j + 1]):
            if car.indices[edge] > j:
                now, then = now + inverses[car.indices[edge], 0], then + inverses[car.indices[edge], 1]
        inverses[j, 0] = 1 / (car_diagonal(car, j, rho) - rho**2 * now)
        inverses[j, 1] = 1 / (car_diagonal(car, j, proposed) - proposed**2 * then)
    for j in range(areas):
        for t in range(steps):
            earlier[0, t] = earlier[1, t] = 0.0
        for edge in range(car.indptr[j], car.indptr[j + 1]):
            k = car.indices[edge]
            if k < j:
                for t in range(steps):
                    earlier[0, t] += v[k, t]
                    earlier[1, t] += out[k, t]
        gain = math.sqrt(inverses[j, 1] / inverses[j, 0])
        half, new_half = car_diagonal(car, j, rho) / 2, car_diagonal(car, j, proposed) / 2
        for t in range(steps):
            old, pull, new_pull = v[j, t], rho * earlier[0, t], proposed * earlier[1, t]
            new = out[j, t] = gain * (old - inverses[j, 0] * pull) + inverses[j, 1] * new_pull
            rise += new * (new_pull - new_half * new) - old * (pull - half * old)
        log_gain += math.log(gain)
    return rise, steps * log_gain


@lean
def _path_variance(persistence: float, steps: int) -> float:
    variance = total = 0.0
    for _ in range(steps):
        variance = persistence**2 * variance + 1
        total += variance
    return total


@lean
def _log_factor_prior(outcomes: Size, root: np.ndarray, prior: Wishart, r: int) -> float:
    """log IW(A A') |d(A A') / dA|, in region r."""
    whitener, scale, total = matrix(outcomes, outcomes), matrix(outcomes, outcomes), 0.0
    invert_lower(outcomes, root, whitener)
    whiten_scale(whitener, prior.scale[r], scale)
    for a in range(len(outcomes)):
        total -= (prior.df + 1 + a) * math.log(root[a, a]) + scale[a, a] / 2
    return total


@lean
def _rebuild(
    outcomes: Size,
    m: int,
    car: Car,
    fit: Fit,
    level: Level,
    v: np.ndarray,
    carried: np.ndarray,
    old: np.ndarray,
    new: Dynamics,
    fall: np.ndarray,
) -> float:
    """Fill `new.u` from v, with `carried` in its column m, and eta's `fall` (M, J). Returns the rise from u = `old` in
    the log likelihood and in eta's log prior."""
    (areas, steps, _), n, rise = v.shape, len(outcomes), 0.0
    for j in range(areas):
        path, weighted, root = vector(outcomes), vector(outcomes), new.root_u[car.region[j]]
        for t in range(steps):
            for a in range(n):
                path[a] *= new.persistence[a]
                for b in range(n):
                    path[a] += root[a, b] * (carried[j, t] if b == m else v[j, t, b])
                new.u[j, t, a] = path[a]
                weighted[a] += fit.precision[j, t, a, a] * (path[a] - old[j, t, a])
        for a in range(n):
            fall[a, j] = weighted[a] * level_variance(car, j, a, fit.precision, level)
        for t in range(steps):
            z = vector(outcomes)
            for a in range(n):
                z[a] = new.u[j, t, a] - old[j, t, a] - fall[a, j]
            for a in range(n):
                slope = fit.score[j, t, a]
                for b in range(n):
                    slope -= fit.precision[j, t, a, b] * z[b] / 2
                rise += slope * z[a]
    (eta, tau2, rho_eta), q = level.fields, level.intercept
    for a in range(n if q >= 0 else 0):
        for j in range(areas):
            rise += car_row(car, j, rho_eta[a, q], fall[a]) * (eta[j, q, a] - fall[a, j] / 2) / tau2[a, q]
    return rise


@kernel
def propose_dynamics(
    outcomes: Size,
    key: int,
    tries: Tries,
    tuning: int,
    car: Car,
    prior: DynamicsPrior,
    fit: Fit,
    level: Level,
    state: Dynamics,
) -> None:
    """Metropolis tries, each at random of rho_v[m] with column m of every A, or of persistence[m] with row m.

    The target is in (v, A, eta): the priors of these times exp(sum_cells s'z - z'G z / 2), z = the change in the mean.
    """
    (areas, steps, _), n, m, v, rng = state.u.shape, len(outcomes), tries.outcome, tries.v, stream(key, 0)
    column, carried, fall, paths = v[:, :, m].copy(), np.empty((areas, steps)), np.empty((n, areas)), np.empty(v.shape)
    for _ in range(tries.number):
        in_time = prior.persistence[0] < prior.persistence[1] and uniform(rng) < 0.5
        low, high = prior.persistence if in_time else prior.rho.bounds
        value = state.persistence[m] if in_time else state.rho_v[m]
        jump = math.copysign(0.95, normal(rng)) + 0.3 * normal(rng)
        odds = (value - low) / (high - value) * math.exp(tries.step[m, int(in_time)] * jump)
        proposed = low + (high - low) * odds / (1 + odds)
        if not (low < proposed < high and low < value < high):  # only by rounding
            continue
        log_ratio = math.log((proposed - low) * (high - proposed) / ((value - low) * (high - value)))
        new = Dynamics(paths, state.root_u.copy(), state.rho_v, state.persistence.copy())
        if in_time:
            new.persistence[m] = proposed
            factor = math.sqrt(_path_variance(value, steps) / _path_variance(proposed, steps))
        else:
            if len(tries.spectrum.values) and tries.data_share[m] < _WEAK_SHARE:
                rise, log_jacobian = _carry_exactly(tries.spectrum, value, proposed, column, carried)
            else:
                rise, log_jacobian = _carry(car, value, proposed, column, carried)
            table = prior.rho.log_determinants
            log_ratio += rise + log_jacobian
            log_ratio += steps / 2 * (log_determinant(table, proposed) - log_determinant(table, value))
            factor = math.exp(-log_jacobian / (areas * steps))
        for r in range(len(new.root_u)):
            for a in range(m, m + 1 if in_time else n):
                for b in range(0 if in_time else m, m + 1):
                    new.root_u[r, a, b] *= factor
                    log_ratio += math.log(factor)
            log_ratio += _log_factor_prior(outcomes, new.root_u[r], prior.sigma_u, r)
            log_ratio -= _log_factor_prior(outcomes, state.root_u[r], prior.sigma_u, r)
        log_ratio += _rebuild(outcomes, m, car, fit, level, v, column if in_time else carried, state.u, new, fall)

        accepted = accept(rng, log_ratio)
        if tuning:
            step = tuned_step(tries.step[m, int(in_time)], accepted, 10 + tuning / 10, 0.0, 5.0)
            tries.step[m, int(in_time)] = step
        if accepted:
            if in_time:
                state.persistence[m] = proposed
            else:
                state.rho_v[m], column, carried = proposed, carried, column
            _adopt(outcomes, new, fall, fit, level, state)


@lean
def _adopt(outcomes: Size, new: Dynamics, fall: np.ndarray, fit: Fit, level: Level, state: Dynamics) -> None:
    """Take the new A and u, let eta's intercept fall, and keep the score current."""
    n = len(outcomes)
    for r in range(len(new.root_u)):
        for a in range(n):
            for b in range(n):
                state.root_u[r, a, b] = new.root_u[r, a, b]
    for j in range(len(new.u)):
        for t in range(new.u.shape[1]):
            for a in range(n):
                z, state.u[j, t, a] = new.u[j, t, a] - state.u[j, t, a] - fall[a, j], new.u[j, t, a]
                for b in range(n):
                    fit.score[j, t, b] -= fit.precision[j, t, a, b] * z
        for a in range(n if level.intercept >= 0 else 0):
            level.fields.eta[j, level.intercept, a] -= fall[a, j]
