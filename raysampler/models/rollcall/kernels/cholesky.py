"""Small Cholesky factors."""

import math

import numpy as np

from raysampler.numerics.jit import lean
from raysampler.numerics.streams import Stream, normal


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
