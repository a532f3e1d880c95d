"""Slice sampling of one scalar, for densities that are costly enough to call from Python."""

import math
from collections.abc import Callable

import numpy as np

_MAX_STEPS = 32


def slice_step(log_density: Callable[[float], float], x: float, width: float, rng: np.random.Generator) -> float:
    """Neal's stepping-out and shrinkage update of `x`. The last call of `log_density` is at the value returned."""
    level = log_density(x) - rng.exponential()
    if not math.isfinite(level):
        raise FloatingPointError(f"the log density is {level} at the current value {x}")
    left = x - width * rng.random()
    right = left + width
    steps_left = int(_MAX_STEPS * rng.random())
    for _ in range(steps_left):
        if not log_density(left) > level:
            break
        left -= width
    for _ in range(_MAX_STEPS - 1 - steps_left):
        if not log_density(right) > level:
            break
        right += width
    while True:
        proposal = left + (right - left) * rng.random()
        if log_density(proposal) >= level:
            return proposal
        left, right = (proposal, right) if proposal < x else (left, proposal)
