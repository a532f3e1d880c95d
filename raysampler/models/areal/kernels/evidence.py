"""What its units say about each cell: about mu, and about its mean with mu integrated out."""

import numpy as np

from raysampler.models.areal.kernels.bundles import (
    Evidence,
    MeanState,
)
from raysampler.models.areal.kernels.fixed import Design, Layout, Units
from raysampler.numerics.jit import inline, lean
from raysampler.numerics.small import (
    Size,
    gram,
    inverse_root,
    invert_lower,
    load,
    lower_times,
    matrix,
    multiply,
    vector,
)


@inline
def masked_root(outcomes: Size, square: np.ndarray, mask: np.ndarray, wanted: bool, out: np.ndarray) -> None:
    """The inverse Cholesky factor of the rows and columns where `mask` is `wanted`, and zero elsewhere."""
    part = matrix(outcomes, outcomes)
    for a in range(len(outcomes)):
        for b in range(len(outcomes)):
            part[a, b] = square[a, b] if mask[a] == wanted and mask[b] == wanted else 1.0 * (a == b)
    inverse_root(outcomes, part, out)
    for a in range(len(outcomes)):
        if mask[a] != wanted:
            out[a, a] = 0.0


@lean
def weigh_units(
    first: int, stop: int, outcomes: Size, layout: Layout, units: Units, sigma_delta: np.ndarray, out: Evidence
) -> None:
    """G = sum_i S[i] and g = sum_i S[i] y[i] over a cell's units. S[i] inverts sigma_delta on i's measured outcomes."""
    n, (precision, linear) = len(outcomes), out
    for j in range(layout.start[first], layout.start[stop]):
        for t in range(linear.shape[1]):
            for a in range(n):
                linear[j, t, a] = 0.0
                for b in range(n):
                    precision[j, t, a, b] = 0.0
        for group in range(units.area_start[j], units.area_start[j + 1]):
            root, inverse = matrix(outcomes, outcomes), matrix(outcomes, outcomes)
            masked_root(outcomes, sigma_delta[j], units.seen[group], True, root)
            gram(outcomes, root, inverse)
            for row in range(units.group_start[group], units.group_start[group + 1]):
                t, count = units.step[row], units.count[row]
                if t < 0:
                    break
                for a in range(n):
                    total = linear[j, t, a]
                    for b in range(n):
                        precision[j, t, a, b] += count * inverse[a, b]
                        total += count * inverse[a, b] * units.value[row, b]
                    linear[j, t, a] = total


@lean
def integrate_mu(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    root_epsilon: np.ndarray,
    occupied: np.ndarray,
    on_mu: Evidence,
    mu_root: np.ndarray,
    on_mean: Evidence,
) -> None:
    """From (G, g) `on_mu`, set `on_mean` to (F G, F g). F = sigma_epsilon^-1 V, and V = (G + sigma_epsilon^-1)^-1.

    V is mu's conditional covariance, whose root is kept in `mu_root`.
    """
    n, (precision, linear) = len(outcomes), on_mean
    for block in range(first, stop):
        whitener, prior = matrix(outcomes, outcomes), matrix(outcomes, outcomes)
        invert_lower(outcomes, root_epsilon[layout.region[layout.start[block]]], whitener)
        gram(outcomes, whitener, prior)
        for j in range(layout.start[block], layout.start[block + 1]):
            for t in range(linear.shape[1]):
                if not occupied[j, t]:
                    for a in range(n):
                        linear[j, t, a] = 0.0
                        for b in range(n):
                            precision[j, t, a, b] = 0.0
                    continue
                data, both, root = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
                covariance, gain = matrix(outcomes, outcomes), matrix(outcomes, outcomes)
                load(outcomes, on_mu.precision[j, t], data)
                for a in range(n):
                    for b in range(n):
                        both[a, b] = data[a, b] + prior[a, b]
                inverse_root(outcomes, both, root)
                gram(outcomes, root, covariance)
                multiply(outcomes, prior, covariance, gain)
                multiply(outcomes, gain, data, both)
                for a in range(n):
                    total = -0.0
                    for b in range(n):
                        total += gain[a, b] * on_mu.linear[j, t, b]
                        precision[j, t, a, b] = both[max(a, b), min(a, b)]
                        mu_root[j, t, a, b] = root[a, b]
                    linear[j, t, a] = total


@lean
def find_scores(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    design: Design,
    state: MeanState,
    evidence: Evidence,
    mean: np.ndarray,
    score: np.ndarray,
) -> None:
    """Set `mean` = A walk + beta x + eta x~ and `score` = g - G mean, both (J, T, M)."""
    n, (precision, linear), beta, eta = len(outcomes), evidence, state.beta, state.eta
    for j in range(layout.start[first], layout.start[stop]):
        factor, steady = matrix(outcomes, outcomes), vector(outcomes)
        load(outcomes, state.root_u[layout.region[j]], factor)
        for p in range(len(design.moving)):
            if not design.moving[p]:
                for a in range(n):
                    steady[a] += beta[a, p] * design.x[j, p, 0]
        for q in range(len(design.varying)):
            if not design.moving[design.varying[q]]:
                for a in range(n):
                    steady[a] += eta[j, q, a] * design.x[j, design.varying[q], 0]
        for t in range(mean.shape[1]):
            u = vector(outcomes)
            lower_times(outcomes, factor, state.walk[j, t], u)
            for a in range(n):
                mean[j, t, a] = steady[a] + u[a]
        for p in range(len(design.moving)):
            if design.moving[p]:
                coefficient = vector(outcomes)
                for a in range(n):
                    coefficient[a] = beta[a, p]
                    for q in range(len(design.varying)):
                        if design.varying[q] == p:
                            coefficient[a] += eta[j, q, a]
                for t in range(mean.shape[1]):
                    for a in range(n):
                        mean[j, t, a] += coefficient[a] * design.x[j, p, t]
        for t in range(mean.shape[1]):
            slope = vector(outcomes)
            for a in range(n):
                slope[a] = linear[j, t, a]
                for b in range(n):
                    slope[a] -= precision[j, t, a, b] * mean[j, t, b]
            for a in range(n):
                score[j, t, a] = slope[a]
