"""mu, drawn as its standardised noise."""

import numpy as np

from raysampler.models.areal.kernels.bundles import Cells
from raysampler.models.areal.kernels.fixed import Layout
from raysampler.numerics.jit import lean
from raysampler.numerics.small import Size, invert_lower, load, lower_times, matrix, stack_stream, upper_times, vector
from raysampler.numerics.streams import normal, reseed


@lean
def draw_noise(
    first: int,
    stop: int,
    outcomes: Size,
    key: int,
    layout: Layout,
    everywhere: bool,
    root_epsilon: np.ndarray,
    cells: Cells,
    squares: np.ndarray,
) -> None:
    """E noise[j,t] = mu - mean | rest ~ Nc(s, G + sigma_epsilon^-1). Empty cells get zero unless `everywhere`.

    s is the score `on_mu`: at the mean on entry, and at mu on return. `squares` (blocks, M, M) sums noise noise'.
    """
    n, rng, mu_root, score, noise = len(outcomes), stack_stream(), cells.mu_root, cells.score, cells.noise
    for block in range(first, stop):
        reseed(rng, key, block)
        whitener, total = matrix(outcomes, outcomes), matrix(outcomes, outcomes)
        invert_lower(outcomes, root_epsilon[layout.region[layout.start[block]]], whitener)
        for j in range(layout.start[block], layout.start[block + 1]):
            for t in range(noise.shape[1]):
                if not cells.occupied[j, t]:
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
                        slope -= cells.on_mu.precision[j, t, a, b] * epsilon[b]
                        total[a, b] += z[a] * z[b]
                    score[j, t, a] = slope
        for a in range(n):
            for b in range(n):
                squares[block, a, b] = total[a, b]


@lean
def add_effects(
    first: int, stop: int, outcomes: Size, layout: Layout, factor: np.ndarray, white: np.ndarray, out: np.ndarray
) -> None:
    """out[j,t] += factor[r] white[j,t], for a lower `factor` (R, M, M): A times the walk, or E times the noise."""
    for j in range(layout.start[first], layout.start[stop]):
        lower = matrix(outcomes, outcomes)
        load(outcomes, factor[layout.region[j]], lower)
        for t in range(out.shape[1]):
            effect = vector(outcomes)
            lower_times(outcomes, lower, white[j, t], effect)
            for a in range(len(outcomes)):
                out[j, t, a] += effect[a]
