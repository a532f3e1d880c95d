"""Draws of x ~ N(P^-1 h, P^-1) from a precision P and a linear term h, by P's Cholesky factor."""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from raysampler.numerics.distributions import tilted_normal
from raysampler.numerics.jit import inline, lean
from raysampler.numerics.streams import Stream, normal


def draw_normals(rng: np.random.Generator, precision: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """From Python: one draw for `linear` (n,), or one for each column of `linear` (n, k)."""
    if not linear.size:
        return np.zeros(linear.shape)
    whitener = invert_factor(cholesky_factor(precision))
    return ((whitener @ linear + rng.normal(size=linear.shape)).T @ whitener).T


def cholesky_factor(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, with less overhead than NumPy's."""
    upper, failed = dpotrf(matrix.T)
    if failed:
        raise FloatingPointError("a covariance or precision matrix is not positive definite")
    return upper.T


def invert_factor(lower: np.ndarray) -> np.ndarray:
    return dtrtri(lower.T)[0].T  # the transpose is already in LAPACK's order


@lean
def draw_normal(rng: Stream, n: int, precision: np.ndarray, linear: np.ndarray, power: float) -> None:
    """In a kernel: replace `linear[:n]` by x ~ x[n-1]^power exp(linear'x - x' precision x / 2), normal if `power` is 0.

    The lower triangle of `precision[:n, :n]` is read and overwritten.
    """
    factorise(n, precision)
    solve_forward(n, precision, linear)
    free = n
    if power > 0:
        free = n - 1
        linear[free] = tilted_normal(rng, power, linear[free]) * precision[free, free]
    _draw_leading(rng, free, n, precision, linear, 1.0)


@inline
def factorise(n: int, square: np.ndarray) -> None:
    """Replace the lower triangle of `square[:n, :n]` by its Cholesky factor L, but with 1 / L[a, a] on the diagonal."""
    for a in range(n):
        for b in range(a + 1):
            total = square[a, b]
            for c in range(b):
                total -= square[a, c] * square[b, c]
            square[a, b] = 1 / math.sqrt(total) if a == b else total * square[b, b]


@inline
def solve_forward(n: int, factor: np.ndarray, x: np.ndarray) -> None:
    """Replace `x[:n]` by L^-1 x, where `factor` is from `factorise`."""
    for a in range(n):
        total = x[a]
        for c in range(a):
            total -= factor[a, c] * x[c]
        x[a] = total * factor[a, a]


@inline
def draw_backward(rng: Stream, n: int, factor: np.ndarray, x: np.ndarray, sd: float) -> None:
    """Replace `x[:n]` by L'^-1 (x + sd noise), where `factor` is from `factorise`."""
    _draw_leading(rng, n, n, factor, x, sd)


@inline
def _draw_leading(rng: Stream, free: int, n: int, factor: np.ndarray, x: np.ndarray, sd: float) -> None:
    """Draw `x[:free]` given `x[free:n]`."""
    for a in range(free - 1, -1, -1):
        total = x[a] + sd * normal(rng)
        for c in range(a + 1, n):
            total -= factor[c, a] * x[c]
        x[a] = total * factor[a, a]
