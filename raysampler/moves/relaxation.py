"""Adler's (1981) over-relaxation of a normal conditional, which is exact for any reflection r in (-1, 1).

new = mean - r (old - mean) + sqrt(1 - r^2) sd z. With r = 0 it is a Gibbs draw; near 1 it suppresses a random walk.
"""

import math

from raysampler.numerics.jit import inline
from raysampler.numerics.streams import Stream, normal

MOST_REFLECTION = 0.85
"""Nearly doubles short Gibbs steps. More would slow the mixing of squares."""


@inline
def relaxed_step(rng: Stream, gradient: float, precision: float, reflection: float) -> float:
    """new - old, for a scalar whose conditional has this precision, and this gradient of its log at the old value."""
    sd = 1 / math.sqrt(precision)
    return ((1 + reflection) * gradient * sd + math.sqrt(1 - reflection**2) * normal(rng)) * sd


@inline
def narrowing(reflection: float) -> float:
    """For a block whose mean is never formed: draw it with this multiple of its noise, and then `reflect`."""
    return math.sqrt((1 - reflection) / (1 + reflection))


@inline
def reflect(narrowed: float, old: float, reflection: float) -> float:
    """The new value, from a draw with `narrowing(reflection)` times the conditional's noise."""
    return (1 + reflection) * narrowed - reflection * old
