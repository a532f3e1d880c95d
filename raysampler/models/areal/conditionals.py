"""The few families of conditionals that the areal model's steps reduce to."""

import math

import numpy as np

from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import lean
from raysampler.numerics.streams import Stream, exponential, normal, uniform
from raysampler.spatial.car import log_determinant

_MOST_TRIES = 200  # a slice has shrunk to the current point long before this, unless a density is NaN


@lean
def tilted_normal(rng: Stream, power: float, centre: float) -> float:
    """The modified half-normal z^power exp(-(z - centre)^2 / 2) on z > 0, by rejection from a tangent at its mode."""
    spread = math.sqrt(centre * centre + 4 * power)
    mode = (centre + spread) / 2 if centre > 0 else 2 * power / (spread - centre)
    while True:
        if centre > 0:
            z = mode + normal(rng)
            gap = power * (z / mode - 1 - math.log(z / mode)) if z > 0 else math.inf
        else:
            z = gamma(rng, power + 1) * mode / power
            gap = (z - mode) ** 2 / 2
        if not gap > exponential(rng):
            return z


@lean
def draw_normal(rng: Stream, n: int, precision: np.ndarray, linear: np.ndarray, power: float) -> None:
    """Replace `linear[:n]` by b ~ b[n-1]^power exp(linear'b - b' precision b / 2): a normal if `power` is 0.

    The lower triangle of `precision` is read and overwritten.
    """
    for a in range(n):
        for b in range(a + 1):
            total = precision[a, b]
            for c in range(b):
                total -= precision[a, c] * precision[b, c]
            precision[a, b] = 1 / math.sqrt(total) if a == b else total * precision[b, b]
        for c in range(a):
            linear[a] -= precision[a, c] * linear[c]
        linear[a] *= precision[a, a]
    for a in range(n - 1, -1, -1):
        z = tilted_normal(rng, power, linear[a]) if power > 0 and a == n - 1 else linear[a] + normal(rng)
        for c in range(a + 1, n):
            z -= precision[c, a] * linear[c]
        linear[a] = z * precision[a, a]


@lean
def bartlett_row(rng: Stream, m: int, df: float, root: np.ndarray, out: np.ndarray) -> None:
    """Add to a zero `out` row m of the inverse Cholesky factor of IW(df, S), where root' root inverts S."""
    for c in range(m + 1):
        z = normal(rng) if c < m else math.sqrt(2 * gamma(rng, (df - len(out) + m + 1) / 2))
        for a in range(c + 1):
            out[m, a] += z * root[c, a]


@lean
def _scale_density(x: float, power: float, slope: float, curvature: float, barrier: float) -> float:
    s = math.exp(x)
    return power * x + (s - 1) * (slope - curvature * (s - 1) / 2) - barrier * (1 / (s * s) - 1) / 2


@lean
def draw_scale(rng: Stream, power: float, slope: float, curvature: float, barrier: float) -> float:
    """A slice step from s = 1, where log s has density s^power exp(slope d - curvature d^2/2 - barrier / 2s^2).

    d is s - 1. This is a standard deviation under an inverse gamma prior, scaled together with its effects.
    """
    level = -exponential(rng)
    left = -2 * uniform(rng)
    right = left + 2
    while _scale_density(left, power, slope, curvature, barrier) > level:
        left -= 2
    while _scale_density(right, power, slope, curvature, barrier) > level:
        right += 2
    for _ in range(_MOST_TRIES):
        x = left + (right - left) * uniform(rng)
        if _scale_density(x, power, slope, curvature, barrier) >= level:
            return math.exp(x)
        left, right = (x, right) if x < 0 else (left, x)
    return 1.0


@lean
def draw_rho(
    rng: Stream,
    rho: float,
    bounds: np.ndarray,
    table: np.ndarray,
    copies: int,
    freedom: float,
    square: float,
    cross: float,
) -> tuple[float, float]:
    """rho and a precision k from |D - rho W|^(copies/2) k^(freedom/2 - 1) exp(-k (square - rho cross) / 2).

    rho takes a slice step with k integrated out, and k is then drawn exactly.
    """
    level = copies * log_determinant(table, rho) - freedom * math.log(square - rho * cross) - 2 * exponential(rng)
    left, right = bounds[0], bounds[1]
    for _ in range(_MOST_TRIES):
        x = left + (right - left) * uniform(rng)
        if copies * log_determinant(table, x) - freedom * math.log(square - x * cross) >= level:
            rho = x
            break
        left, right = (x, right) if x < rho else (left, x)
    return rho, 2 * gamma(rng, freedom / 2) / (square - rho * cross)


@lean
def whiten(inverse: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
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

    `slope` and `curvature` are that log likelihood's derivatives in the lower entries, row by row, and `scale` is the
    whitened prior scale; `slope` and `scale` follow the factor. Each move adds a multiple of column m to column k.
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
