"""Moves of an area's level against its subjects' effects, which the data pin only in their sum.

The area's mu gains d (M,) at every step and each of its subjects' effects loses d, so the likelihood stays as it is.
The effects' prior takes its place: p'd - d'P d / 2, with P = (its subjects) sigma_unit^-1 and p = sigma_unit^-1 sum a.
C(rho) is either CAR's precision, as in `general`.
"""

from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import EtaState
from raysampler.models.areal.kernels.fields import FieldPrior
from raysampler.models.areal.kernels.fixed import BetaPrior
from raysampler.models.areal.kernels.general.bundles import Car, Dynamics, car_diagonal, car_row
from raysampler.moves.gaussian import draw_normal
from raysampler.moves.scale import draw_scale
from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.small import Size, gram, invert_lower, lower_times, matrix, vector
from raysampler.numerics.streams import stream


class Levels(NamedTuple):
    first_subject: np.ndarray  # (J + 1,)
    pull: np.ndarray  # (J, M) p, which every move keeps current
    precision: np.ndarray  # (J, M, M) P
    moved: np.ndarray  # (J, M) the sum of the moves' d


@lean
def measure_levels(
    outcomes: Size, region: np.ndarray, root_unit: np.ndarray, unit_effect: np.ndarray, out: Levels
) -> None:
    """Set p and P, with nothing moved yet."""
    for j in range(len(region)):
        whitener, inverse, total = matrix(outcomes, outcomes), matrix(outcomes, outcomes), vector(outcomes)
        invert_lower(outcomes, root_unit[region[j]], whitener)
        gram(outcomes, whitener, inverse)
        for s in range(out.first_subject[j], out.first_subject[j + 1]):
            for a in range(len(outcomes)):
                total[a] += unit_effect[s, a]
        for a in range(len(outcomes)):
            out.pull[j, a] = out.moved[j, a] = 0.0
            for b in range(len(outcomes)):
                out.pull[j, a] += inverse[a, b] * total[b]
                out.precision[j, a, b] = inverse[a, b] * (out.first_subject[j + 1] - out.first_subject[j])


@inline
def _raise(levels: Levels, j: int, m: int, amount: float) -> None:
    levels.moved[j, m] += amount
    for a in range(levels.pull.shape[1]):
        levels.pull[j, a] -= levels.precision[j, a, m] * amount


@kernel
def shift_paths(outcomes: Size, key: int, car: Car, levels: Levels, white: bool, state: Dynamics) -> None:
    """Area by area, its path gains z (M,) at every step. The path is u, so d = z, or else the `white` walk, so d = A z.

    Then v[0] gains B z and each later v gains B (I - F) z, where B is A^-1 for u and I for the walk. With v's prior,

        z ~ Nc(L'p - sum_t B[t]' (C v[t])[j],  L'P L + sum_t B[t]' C[j,j] B[t]),    d = L z.
    """
    (areas, steps, _), n, path, rng = state.u.shape, len(outcomes), state.u, stream(key, 0)
    loading, gain = np.zeros((len(state.root_u), n, n)), np.zeros((len(state.root_u), 2, n, n))
    for r in range(len(loading)):
        if not white:
            invert_lower(outcomes, state.root_u[r], gain[r, 0])
        for a in range(n):
            if white:
                gain[r, 0, a, a] = 1.0
            for b in range(a + 1):
                loading[r, a, b] = state.root_u[r, a, b] if white else 1.0 * (a == b)
                gain[r, 1, a, b] = gain[r, 0, a, b] * (1 - state.persistence[b])
    sums = np.zeros((2, n, areas))  # v at the first step, and summed over the others
    for j in range(areas):
        for b in range(n):
            later = 0.0
            for t in range(1, steps):
                later += path[j, t, b] - state.persistence[b] * path[j, t - 1, b]
            for a in range(b, n):
                sums[0, a, j] += gain[car.region[j], 0, a, b] * path[j, 0, b]
                sums[1, a, j] += gain[car.region[j], 0, a, b] * later
    for j in range(areas):
        r, z, d, curvature = car.region[j], vector(outcomes), vector(outcomes), matrix(outcomes, outcomes)
        for m in range(n):
            for a in range(m + 1):
                z[a] += loading[r, m, a] * levels.pull[j, m]
                for k in range(n):
                    for b in range(k + 1):
                        curvature[a, b] += loading[r, m, a] * levels.precision[j, m, k] * loading[r, k, b]
            for part in range(2):
                row = car_row(car, j, state.rho_v[m], sums[part, m])
                own = car_diagonal(car, j, state.rho_v[m]) * (steps - 1 if part else 1)
                for a in range(m + 1):
                    z[a] -= gain[r, part, m, a] * row
                    for b in range(m + 1):
                        curvature[a, b] += gain[r, part, m, a] * own * gain[r, part, m, b]
        draw_normal(rng, n, curvature, z, 0.0)
        lower_times(outcomes, loading[r], z, d)
        for m in range(n):
            _raise(levels, j, m, d[m])
            for t in range(steps):
                path[j, t, m] += z[m]
            for a in range(m + 1):
                sums[0, m, j] += gain[r, 0, m, a] * z[a]
                sums[1, m, j] += gain[r, 1, m, a] * z[a] * (steps - 1)


@kernel
def shift_intercepts(
    outcomes: Size, key: int, car: Car, levels: Levels, q: int, prior: FieldPrior, state: EtaState
) -> None:
    """Area by area, eta's intercept f = eta[:, q] gains d ~ Nc(p - (C f)[j] / tau2, P + C[j,j] / tau2).

    Then each outcome's f becomes c f and its tau2 becomes c^2 tau2, where log c has density
    c^(-2 shape) exp((c-1) sum_j f p - (c-1)^2 sum_j f^2 P[m,m] / 2 - scale / c^2 tau2).
    """
    (eta, tau2, rho), n, rng = state, len(outcomes), stream(key, 0)
    for j in range(len(eta)):
        d, curvature = vector(outcomes), matrix(outcomes, outcomes)
        for a in range(n):
            d[a] = levels.pull[j, a] - car_row(car, j, rho[a, q], eta[:, q, a]) / tau2[a, q]
            for b in range(n):
                curvature[a, b] = levels.precision[j, a, b]
            curvature[a, a] += car_diagonal(car, j, rho[a, q]) / tau2[a, q]
        draw_normal(rng, n, curvature, d, 0.0)
        for a in range(n):
            _raise(levels, j, a, d[a])
            eta[j, q, a] += d[a]
    for m in range(n):
        slope = square = 0.0
        for j in range(len(eta)):
            slope += eta[j, q, m] * levels.pull[j, m]
            square += eta[j, q, m] ** 2 * levels.precision[j, m, m]
        factor = draw_scale(rng, -2 * prior.shape, slope, square, 2 * prior.scale[m, q] / tau2[m, q])
        tau2[m, q] *= factor**2
        for j in range(len(eta)):
            _raise(levels, j, m, (factor - 1) * eta[j, q, m])
            eta[j, q, m] *= factor


@kernel
def shift_steady_beta(
    key: int, levels: Levels, steady: np.ndarray, x: np.ndarray, prior: BetaPrior, beta: np.ndarray
) -> None:
    """The columns `steady` of beta, whose predictors x (J, P, T) are constant in time, gain b, so that d = b x[j]:

    b ~ Nc(prior precision (mean - beta) + sum_j p (x) x[j],  prior precision + sum_j P (x) x[j] x[j]').
    """
    width, size = len(steady), len(beta) * len(steady)
    precision, change = np.zeros((size, size)), np.zeros(size)
    for e in range(size):
        m, p = e // width, steady[e % width]
        precision[e, e], change[e] = prior.precision[m, p], prior.precision[m, p] * (prior.mean[m, p] - beta[m, p])
        for j in range(len(x)):
            change[e] += levels.pull[j, m] * x[j, p, 0]
        for f in range(e + 1):
            k, other = f // width, steady[f % width]
            for j in range(len(x)):
                precision[e, f] += levels.precision[j, m, k] * x[j, p, 0] * x[j, other, 0]
    draw_normal(stream(key, 0), size, precision, change, 0.0)
    for e in range(size):
        m, p = e // width, steady[e % width]
        beta[m, p] += change[e]
        for j in range(len(x)):
            _raise(levels, j, m, change[e] * x[j, p, 0])


@lean
def give_up(levels: Levels, unit_effect: np.ndarray) -> None:
    """Each subject's effect loses what its area has gained."""
    for j in range(len(levels.moved)):
        for s in range(levels.first_subject[j], levels.first_subject[j + 1]):
            for a in range(unit_effect.shape[1]):
                unit_effect[s, a] -= levels.moved[j, a]
