"""Kernels for single cells: what their units say, with mu integrated out or drawn."""

import numpy as np

from raysampler.models.areal.arrays import Design, Layout, Units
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
    stack_stream,
    upper_times,
    vector,
)
from raysampler.numerics.streams import normal, reseed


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
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    units: Units,
    sigma_delta: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
) -> None:
    """Each cell's log likelihood as shift'mu - mu' precision mu / 2, in shapes (J, T, M) and (J, T, M, M)."""
    n = len(outcomes)
    for j in range(layout.start[first], layout.start[stop]):
        for t in range(shift.shape[1]):
            for a in range(n):
                shift[j, t, a] = 0.0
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
                    total = shift[j, t, a]
                    for b in range(n):
                        precision[j, t, a, b] += count * inverse[a, b]
                        total += count * inverse[a, b] * units.value[row, b]
                    shift[j, t, a] = total


@lean
def integrate_mu(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    occupied: np.ndarray,
    root_epsilon: np.ndarray,
    unit_precision: np.ndarray,
    unit_shift: np.ndarray,
    mu_root: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
) -> None:
    """The same quadratic in the mean of mu, with mu integrated out; and a root of mu's conditional covariance."""
    n = len(outcomes)
    for block in range(first, stop):
        whitener, prior = matrix(outcomes, outcomes), matrix(outcomes, outcomes)
        invert_lower(outcomes, root_epsilon[layout.region[layout.start[block]]], whitener)
        gram(outcomes, whitener, prior)
        for j in range(layout.start[block], layout.start[block + 1]):
            for t in range(shift.shape[1]):
                if not occupied[j, t]:
                    for a in range(n):
                        shift[j, t, a] = 0.0
                        for b in range(n):
                            precision[j, t, a, b] = 0.0
                    continue
                data, both, root = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
                covariance, gain = matrix(outcomes, outcomes), matrix(outcomes, outcomes)
                load(outcomes, unit_precision[j, t], data)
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
                        total += gain[a, b] * unit_shift[j, t, b]
                        precision[j, t, a, b] = both[max(a, b), min(a, b)]
                        mu_root[j, t, a, b] = root[a, b]
                    shift[j, t, a] = total


@lean
def score_cells(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    design: Design,
    beta: np.ndarray,
    eta: np.ndarray,
    walk: np.ndarray,
    root_u: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    mean: np.ndarray,
    score: np.ndarray,
) -> None:
    """The mean of mu in each cell, u + beta x + eta x~, and the slope there of a quadratic log likelihood."""
    n = len(outcomes)
    for j in range(layout.start[first], layout.start[stop]):
        factor, steady = matrix(outcomes, outcomes), vector(outcomes)
        load(outcomes, root_u[layout.region[j]], factor)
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
            lower_times(outcomes, factor, walk[j, t], u)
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
                slope[a] = shift[j, t, a]
                for b in range(n):
                    slope[a] -= precision[j, t, a, b] * mean[j, t, b]
            for a in range(n):
                score[j, t, a] = slope[a]


@lean
def draw_noise(
    first: int,
    stop: int,
    outcomes: Size,
    key: int,
    layout: Layout,
    occupied: np.ndarray,
    everywhere: bool,
    root_epsilon: np.ndarray,
    unit_precision: np.ndarray,
    mu_root: np.ndarray,
    score: np.ndarray,
    noise: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Draw mu, as `noise` with mu = mean + root_epsilon noise. Empty cells get zero unless `everywhere`.

    `score` is the units' slope at the mean on entry and at mu on return. `squares` (blocks, M, M) sums noise noise'.
    """
    n = len(outcomes)
    rng = stack_stream()
    for block in range(first, stop):
        reseed(rng, key, block)
        whitener, total = matrix(outcomes, outcomes), matrix(outcomes, outcomes)
        invert_lower(outcomes, root_epsilon[layout.region[layout.start[block]]], whitener)
        for j in range(layout.start[block], layout.start[block + 1]):
            for t in range(noise.shape[1]):
                if not occupied[j, t]:
                    for a in range(n):
                        noise[j, t, a] = normal(rng) if everywhere else 0.0
                    continue
                z, epsilon = vector(outcomes), vector(outcomes)
                lower_times(outcomes, mu_root[j, t], score[j, t], z)
                for a in range(n):
                    z[a] += normal(rng)
                upper_times(outcomes, mu_root[j, t], z, epsilon)
                lower_times(outcomes, whitener, epsilon, z)
                for a in range(n):
                    noise[j, t, a] = z[a]
                    slope = score[j, t, a]
                    for b in range(n):
                        slope -= unit_precision[j, t, a, b] * epsilon[b]
                        total[a, b] += z[a] * z[b]
                    score[j, t, a] = slope
        for a in range(n):
            for b in range(n):
                squares[block, a, b] = total[a, b]


@lean
def add_effects(
    first: int, stop: int, outcomes: Size, layout: Layout, factor: np.ndarray, white: np.ndarray, out: np.ndarray
) -> None:
    """Add to each cell its region's Cholesky factor times its `white` effect."""
    for j in range(layout.start[first], layout.start[stop]):
        lower = matrix(outcomes, outcomes)
        load(outcomes, factor[layout.region[j]], lower)
        for t in range(out.shape[1]):
            effect = vector(outcomes)
            lower_times(outcomes, lower, white[j, t], effect)
            for a in range(len(outcomes)):
                out[j, t, a] += effect[a]
