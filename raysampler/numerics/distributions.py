"""Exact scalar distributions for kernels."""

import math

from raysampler.numerics.jit import lean
from raysampler.numerics.streams import Stream, exponential, normal, uniform


@lean
def gamma(rng: Stream, shape: float) -> float:
    """Gamma with scale 1, by Marsaglia and Tsang's method."""
    boost = 1.0
    if shape < 1:
        boost = uniform(rng) ** (1 / shape)
        shape += 1
    centre = shape - 1 / 3
    spread = 1 / math.sqrt(9 * centre)
    while True:
        z = normal(rng)
        cube = (1 + spread * z) ** 3
        if cube > 0:
            u = uniform(rng)
            if u < 1 - 0.0331 * z**4 or math.log(u) < 0.5 * z * z + centre * (1 - cube + math.log(cube)):
                return boost * centre * cube


@lean
def beta(rng: Stream, a: float, b: float) -> float:
    """Beta(a, b)."""
    first = gamma(rng, a)
    return first / (first + gamma(rng, b))


@lean
def normal_above(rng: Stream, low: float) -> float:
    """A standard normal cut to (low, inf), exact however far out `low` is. NaN gives NaN, not an endless loop."""
    if not low < math.inf:
        return low
    if low < 0.25:
        while True:
            z = normal(rng)
            if z > low:
                return z
    rate = 0.5 * (low + math.hypot(low, 2.0))
    while True:
        z = low + exponential(rng) / rate
        if 2 * exponential(rng) > (z - rate) ** 2:
            return z


@lean
def normal_between(rng: Stream, low: float, high: float) -> float:
    """A standard normal cut to (low, high), exact in either tail. An empty interval gives NaN."""
    if not low < high:
        return math.nan
    sign = 1.0
    if abs(low) > abs(high):
        sign, low, high = -1.0, -high, -low
    peak = max(low, 0.0)
    while high * high - peak * peak < 2:  # the density is nearly flat here, so propose uniformly
        z = low + (high - low) * uniform(rng)
        if 2 * exponential(rng) > z * z - peak * peak:
            return sign * z
    while True:
        z = normal_above(rng, low)
        if z <= high:
            return sign * z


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
