"""The Metropolis test, and a random walk that tunes its own proposal."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from raysampler.moves.tuning import tune_shape
from raysampler.numerics.jit import inline
from raysampler.numerics.streams import Stream, exponential

CandidateT = TypeVar("CandidateT")


@inline
def accept(rng: Stream, log_ratio: float) -> bool:
    """True with probability min(1, exp(log_ratio)), and never for NaN."""
    return log_ratio > -exponential(rng)


def random_walk(
    propose: Callable[[np.ndarray], tuple[float, CandidateT]], root: np.ndarray, rng: np.random.Generator, tuning: int
) -> CandidateT | None:
    """Try a jump from N(0, root root'). Returns the candidate if it is accepted, and otherwise None.

    `propose(jump)` gives the rise in log density and the candidate, which may carry whatever was costly to find.
    `tuning` is the sweep's index in the warm-up, when `root` (n, n) is tuned in place, and 0 after it.
    """
    direction = rng.normal(size=len(root))
    rise, candidate = propose(root @ direction)
    chance = 0.0 if math.isnan(rise) else math.exp(min(rise, 0.0))
    if tuning:
        tune_shape(root, direction, chance, tuning)
    return candidate if rng.random() < chance else None
