"""A non-centred move of a standard deviation: it is multiplied together with the effects that it governs."""

import math

from raysampler.moves.slice import slice_step
from raysampler.numerics.jit import lean
from raysampler.numerics.streams import Stream


@lean
def _scale_density(x: float, power: float, slope: float, curvature: float, barrier: float) -> float:
    s = math.exp(x)
    return power * x + (s - 1) * (slope - curvature * (s - 1) / 2) - barrier * (1 / (s * s) - 1) / 2


@lean
def draw_scale(rng: Stream, power: float, slope: float, curvature: float, barrier: float) -> float:
    """A slice step from s = 1, where log s has density s^power exp(slope d - curvature d^2 / 2 - barrier / 2s^2).

    d is s - 1, in which the log likelihood is quadratic. A variance v with an inverse gamma (a, b) prior has
    power -2 a and barrier 2 b / v; it becomes s^2 v, and its effects s times themselves.
    """
    return math.exp(slice_step(_scale_density, 0.0, 2.0, rng, (power, slope, curvature, barrier), 0))
