"""One scalar random walk with drift, by a backward information filter and a forward draw.

x[t] = x[t-1] + N(drift[t], sd^2), with a flat prior on x[0]. The data's log likelihood is
sum(information x - precision x^2 / 2).
"""

import math
from typing import NamedTuple

import numpy as np

from raysampler.numerics.jit import lean
from raysampler.numerics.streams import Stream, normal


class Walk(NamedTuple):
    """All are (time,). `drift[0]` is not used. `integrate_walk` leaves `shrink` and `message` for `draw_walk`."""

    precision: np.ndarray
    information: np.ndarray
    drift: np.ndarray
    shrink: np.ndarray
    message: np.ndarray


@lean
def integrate_walk(walk: Walk, sd: float) -> float:
    """The log likelihood of the drift and `sd` with x integrated out, up to a constant."""
    variance, last = sd * sd, len(walk.drift) - 1
    # The message's precision is carried as top / bottom, so that no time waits for the division of the one before.
    top, bottom, score, total = walk.precision[last], 1.0, walk.information[last], 0.0
    for t in range(last, 0, -1):
        drift = walk.drift[t]
        before, bottom = bottom, bottom + variance * top
        reciprocal = 1 / bottom
        shrink, precision, message = before * reciprocal, top * reciprocal, drift + variance * score
        walk.shrink[t], walk.message[t] = shrink, message
        total += shrink * score * (message + drift) - precision * drift * drift
        score = shrink * score + (walk.information[t - 1] - precision * drift)
        top += walk.precision[t - 1] * bottom
        if bottom > 1e100:
            top, bottom, total = top * reciprocal, 1.0, total - math.log(bottom)
    walk.shrink[0], walk.message[0] = bottom / top, score
    return 0.5 * (total + score * score * bottom / top - math.log(top))


@lean
def draw_walk(rng: Stream, walk: Walk, sd: float, out: np.ndarray) -> None:
    """Draw x given the data into `out` (time,), after `integrate_walk` with the same `sd`."""
    x = out[0] = walk.shrink[0] * walk.message[0] + math.sqrt(walk.shrink[0]) * normal(rng)
    for t in range(1, len(out)):
        shrink = walk.shrink[t]
        x = out[t] = shrink * x + (shrink * walk.message[t] + sd * math.sqrt(shrink) * normal(rng))
