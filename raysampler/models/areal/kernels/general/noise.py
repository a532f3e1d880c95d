"""The noise epsilon = mu - mean of counts. It is part of the state, and zero in cells with no data."""

import numpy as np

from raysampler.models.areal.kernels.bundles import Cells, Evidence
from raysampler.models.areal.kernels.fixed import Layout, Regions, Wishart
from raysampler.models.areal.kernels.general.bundles import Fit, Remainder
from raysampler.models.areal.kernels.general.surrogate import mu_at, remainder_along, turn
from raysampler.moves.wishart import bartlett_row
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.small import Size, inverse_root, invert_lower, matrix, stack_stream, upper_times, vector
from raysampler.numerics.streams import normal, reseed, stream

_SLICING = 0.25


@lean
def square_roots(root: np.ndarray, out: np.ndarray) -> None:
    """out[r] = root[r] root[r]'."""
    for r in range(len(root)):
        for a in range(root.shape[1]):
            for b in range(root.shape[1]):
                out[r, a, b] = 0.0
                for c in range(root.shape[1]):
                    out[r, a, b] += root[r, a, c] * root[r, b, c]


@lean
def hold_noise(
    first: int, stop: int, outcomes: Size, layout: Layout, score: np.ndarray, epsilon: np.ndarray, remainder: Remainder
) -> None:
    """held = epsilon - sigma_epsilon s: mu less its conditional mean under the surrogate."""
    for j in range(layout.start[first], layout.start[stop]):
        for t in range(score.shape[1]):
            for a in range(len(outcomes)):
                held = epsilon[j, t, a]
                for b in range(len(outcomes)):
                    held -= remainder.spread[layout.region[j], a, b] * score[j, t, b]
                remainder.held[j, t, a] = held


@lean
def draw_noise(
    first: int,
    stop: int,
    outcomes: Size,
    key: int,
    layout: Layout,
    cells: Cells,
    remainder: Remainder,
    scratch: np.ndarray,
    epsilon: np.ndarray,
) -> None:
    """held | rest ~ N(0, V) exp(r(mu)) in each cell with data, V = (G + sigma_epsilon^-1)^-1. Sets `epsilon` and the
    remainder's total, but not `held`. `scratch` is (blocks, 1, M, 3)."""
    rng, line, fit = stack_stream(), scratch[first], Fit(cells.mean, cells.on_mean.precision, cells.score)
    for block in range(first, stop):
        reseed(rng, key, block)
        for j in range(layout.start[block], layout.start[block + 1]):
            total = 0.0
            for t in range(epsilon.shape[1]):
                if cells.occupied[j, t]:
                    white, draw, terms = vector(outcomes), vector(outcomes), remainder.terms[j, t : t + 1]
                    for a in range(len(outcomes)):
                        white[a] = normal(rng)
                    upper_times(outcomes, cells.mu_root[j, t], white, draw)
                    for a in range(len(outcomes)):
                        line[0, a, 0] = mu_at(outcomes, j, t, a, layout.region[j], fit, remainder)
                        line[0, a, 1], line[0, a, 2] = -remainder.held[j, t, a], draw[a]
                    now = remainder_along(0.0, 0.0, remainder.binomial, terms, line)
                    along, across, now, _ = turn(rng, remainder.binomial, terms, line, now, 0.0, _SLICING)
                    total += now
                    for a in range(len(outcomes)):
                        mu = line[0, a, 0] + along * line[0, a, 1] + across * line[0, a, 2]
                        epsilon[j, t, a] = mu - cells.mean[j, t, a]
            remainder.total[j] = total


@lean
def score_mu(first: int, stop: int, layout: Layout, on_mu: Evidence, epsilon: np.ndarray, fit: Fit) -> None:
    """s = g - G (mean + epsilon), for a diagonal G."""
    for j in range(layout.start[first], layout.start[stop]):
        for t in range(epsilon.shape[1]):
            for a in range(epsilon.shape[2]):
                mu = fit.mean[j, t, a] + epsilon[j, t, a]
                fit.score[j, t, a] = on_mu.linear[j, t, a] - on_mu.precision[j, t, a, a] * mu


@kernel
def draw_sigma_epsilon(
    outcomes: Size, key: int, layout: Layout, regions: Regions, prior: Wishart, epsilon: np.ndarray, root: np.ndarray
) -> None:
    """sigma_epsilon[r] | epsilon ~ IW(df + cells with data, scale + sum epsilon epsilon')."""
    n, rng = len(outcomes), stream(key, 0)
    for r in range(len(root)):
        scatter, inverse, whitener = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
        for a in range(n):
            for b in range(a + 1):
                total = prior.scale[r, a, b]
                for block in regions.blocks[regions.start[r] : regions.start[r + 1]]:
                    for j in range(layout.start[block], layout.start[block + 1]):
                        for t in range(epsilon.shape[1]):
                            total += epsilon[j, t, a] * epsilon[j, t, b]
                scatter[a, b] = total
        inverse_root(outcomes, scatter, inverse)
        for m in range(n):
            bartlett_row(rng, m, regions.occupied_count[r] + prior.df, inverse, whitener)
        invert_lower(outcomes, whitener, root[r])
