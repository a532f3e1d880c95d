"""Small Gaussian steps that the roll-call kernels share."""

import math

import numpy as np

from raysampler.numerics.jit import inline, lean
from raysampler.numerics.streams import Stream, normal, uniform

OVERSHOOT = 0.85
"""A whitened Gaussian conditional u moves to -OVERSHOOT u + FRESH noise (Adler's over-relaxation).

That is exact, and nearly doubles the short steps that the latent utilities allow.
"""
FRESH = math.sqrt(1 - OVERSHOOT**2)


@inline
def relaxed_step(rng: Stream, gradient: float, precision: float) -> float:
    """The over-relaxed change in a scalar whose Gaussian conditional has this precision and current gradient."""
    sd = 1 / math.sqrt(precision)
    return ((1 + OVERSHOOT) * gradient * sd + FRESH * normal(rng)) * sd


@lean
def draw_effect(rng: Stream, old: float, linear: float, precision: float, spike_odds: float, slab: float) -> float:
    """An effect e with likelihood exp(linear e - precision e^2 / 2), a priori 0 or else N(0, 1 / slab)."""
    total = precision + slab
    odds = spike_odds * math.sqrt(total / slab) * math.exp(-0.5 * linear * linear / total)
    if uniform(rng) * (1 + odds) > 1:
        return 0.0
    if old == 0:
        return linear / total + normal(rng) / math.sqrt(total)
    return old + relaxed_step(rng, linear - total * old, total)


@inline
def follow_change(gram: np.ndarray, score: np.ndarray, k: int, change: float) -> None:
    """Keep one member's likelihood gradient current when its coordinate k changes."""
    row = gram[k]
    for other in range(len(score)):
        score[other] -= change * row[other]


@lean
def factorise(square: np.ndarray, size: int) -> None:
    """Replace the lower triangle of the top left of `square` by its Cholesky factor."""
    for i in range(size):
        for j in range(i + 1):
            total = square[i, j]
            for k in range(j):
                total -= square[i, k] * square[j, k]
            square[i, j] = math.sqrt(total) if i == j else total / square[j, j]


@lean
def solve_forward(lower: np.ndarray, vector: np.ndarray) -> None:
    """Replace `vector` by lower^-1 vector."""
    for i in range(len(vector)):
        total = vector[i]
        for k in range(i):
            total -= lower[i, k] * vector[k]
        vector[i] = total / lower[i, i]


@lean
def draw_backward(rng: Stream, lower: np.ndarray, vector: np.ndarray, sd: float) -> None:
    """Replace `vector` by lower'^-1 (vector + sd noise)."""
    for i in range(len(vector) - 1, -1, -1):
        total = vector[i] + sd * normal(rng)
        for k in range(i + 1, len(vector)):
            total -= lower[k, i] * vector[k]
        vector[i] = total / lower[i, i]
