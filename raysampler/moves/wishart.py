"""Wishart and inverse Wishart matrices, by Bartlett's decomposition, and a non-centred move of their factors."""

import math

import numpy as np

from raysampler.moves.scale import draw_scale
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.streams import Stream, normal, stream


def draw_inverse_wishart(rng: np.random.Generator, df: float, scale: np.ndarray, count: int) -> np.ndarray:
    """From Python: (count, n, n) draws whose mean is scale / (df - n - 1)."""
    n = len(scale)
    bartlett = np.tril(rng.standard_normal((count, n, n)), -1)
    bartlett[:, range(n), range(n)] = np.sqrt(rng.chisquare(df - n + 1 + np.arange(n), (count, n)))
    factor = np.linalg.cholesky(scale) @ np.linalg.inv(bartlett)
    return factor @ factor.swapaxes(1, 2)


@inline
def _bartlett_entry(rng: Stream, diagonal: bool, chi_df: float) -> float:
    return math.sqrt(2 * gamma(rng, chi_df / 2)) if diagonal else normal(rng)


@kernel
def draw_bartlett(key: int, chi_df: np.ndarray) -> np.ndarray:
    """A lower triangle A (n, n), normal below a diagonal of chis. A'A is Wishart(df, I) if chi_df[m] = df-n+1+m."""
    rng, factor = stream(key, 0), np.zeros((len(chi_df), len(chi_df)))
    for m in range(len(chi_df)):
        for c in range(m + 1):
            factor[m, c] = _bartlett_entry(rng, c == m, chi_df[m])
    return factor


@lean
def bartlett_row(rng: Stream, m: int, df: float, root: np.ndarray, out: np.ndarray) -> None:
    """Add to a zero `out` row m of the inverse Cholesky factor of IW(df, S), where root' root inverts S."""
    for c in range(m + 1):
        z = _bartlett_entry(rng, c == m, df - len(out) + m + 1)
        for a in range(c + 1):
            out[m, a] += z * root[c, a]


@lean
def whiten_scale(inverse: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """out = inverse scale inverse': an inverse Wishart's scale, seen from the current Cholesky factor."""
    for a in range(len(out)):
        for b in range(a + 1):
            total = 0.0
            for c in range(a + 1):
                for d in range(b + 1):
                    total += inverse[a, c] * scale[c, d] * inverse[b, d]
            out[a, b] = out[b, a] = total


@lean
def divide_right(factor: np.ndarray, divisor: np.ndarray) -> None:
    """Replace `factor` by factor divisor^-1, both lower triangular."""
    for a in range(len(factor)):
        for b in range(a, -1, -1):
            for c in range(b + 1, a + 1):
                factor[a, b] -= factor[a, c] * divisor[c, b]
            factor[a, b] /= divisor[b, b]


@lean
def draw_factor(
    rng: Stream, factor: np.ndarray, df: float, scale: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> None:
    """Update the Cholesky factor of an inverse Wishart matrix under a likelihood that is quadratic in it.

    `slope` (K,) and `curvature` (K, K) are that log likelihood's derivatives in the K lower entries of `factor` (n, n),
    row by row. `scale` is the prior's, from `whiten_scale`; it and `slope` follow the factor. Each move adds a multiple
    of column m to column k.
    """
    n = len(factor)
    for _ in range(2):
        for k in range(n):
            for m in range(k, n):
                linear = square = 0.0
                for a in range(m, n):
                    linear += factor[a, m] * slope[a * (a + 1) // 2 + k]
                    for b in range(m, n):
                        square += factor[a, m] * factor[b, m] * curvature[a * (a + 1) // 2 + k, b * (b + 1) // 2 + k]
                if m == k:
                    amount = draw_scale(rng, n - df - 2 * k - 1, linear, square, scale[k, k]) - 1
                    undo = amount / (1 + amount)
                else:
                    square += scale[k, k]
                    undo = amount = (linear + scale[m, k]) / square + normal(rng) / math.sqrt(square)
                for a in range(m, n):
                    change = amount * factor[a, m]
                    factor[a, k] += change
                    for entry in range(len(slope)):
                        slope[entry] -= change * curvature[a * (a + 1) // 2 + k, entry]
                for a in range(n):
                    scale[m, a] -= undo * scale[k, a]
                for a in range(n):
                    scale[a, m] -= undo * scale[a, k]
