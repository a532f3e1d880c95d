"""Slice sampling of one scalar (Neal, 2003), from Python with a NumPy generator or from a kernel with a stream.

The density is called as `log_density(x, *given)`, last of all at the value returned. In a kernel it must be a kernel.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from raysampler.numerics.streams import Stream, exponential, uniform

Density = Callable[..., float]
Random = np.random.Generator | Stream

_MOST_TRIES = 200  # a slice has shrunk to the current point long before this, unless a density is NaN
_INLINED = {"_nrt": False, "error_model": "numpy", "forceinline": True}  # a kernel passed at run time is uncacheable
_python_or_kernel = register_jitable(**_INLINED)


def _uniform(rng: Any) -> float:
    return rng.random()


def _level(rng: Any, density: float) -> float:
    if not math.isfinite(density):
        raise FloatingPointError(f"the log density is {density} at the current value")
    return density - rng.exponential()


overload(_uniform, _INLINED, strict=False)(lambda rng: lambda rng: uniform(rng))
overload(_level, _INLINED, strict=False)(lambda rng, density: lambda rng, density: density - exponential(rng))


@_python_or_kernel
def slice_step(
    log_density: Density, x: float, width: float, rng: Random, given: tuple = (), most_steps: int = 32
) -> float:
    """Update `x` by stepping out and shrinking. `most_steps` of 0 sets no limit, so the density must be proper."""
    level = _level(rng, log_density(x, *given))
    left = x - width * _uniform(rng)
    right = left + width
    leftward = int(most_steps * _uniform(rng)) if most_steps else -1
    rightward = most_steps - 1 - leftward if most_steps else -1
    while leftward != 0 and log_density(left, *given) > level:
        left, leftward = left - width, leftward - 1
    while rightward != 0 and log_density(right, *given) > level:
        right, rightward = right + width, rightward - 1
    return _shrink(log_density, x, left, right, level, rng, given)[0]


@_python_or_kernel
def slice_between(log_density: Density, x: float, low: float, high: float, rng: Random, given: tuple = ()) -> float:
    """Update `x`, which is confined to (low, high), by shrinking that interval. It needs no width."""
    return _shrink(log_density, x, low, high, _level(rng, log_density(x, *given)), rng, given)[0]


@_python_or_kernel
def slice_ellipse(log_likelihood: Density, current: float, rng: Random, given: tuple = ()) -> tuple[float, float]:
    """The angle of an elliptical slice step (Murray, Adams and MacKay, 2010), and the log likelihood there.

    x has a centred normal prior, and z is a fresh draw from it. `log_likelihood(angle, *given)` is that of
    x cos(angle) + z sin(angle), and `current` is its value at angle 0.
    """
    level = _level(rng, current)
    angle = 2 * math.pi * _uniform(rng)
    density = log_likelihood(angle, *given)
    if density >= level:
        return angle, density
    return _shrink(log_likelihood, 0.0, angle - 2 * math.pi, angle, level, rng, given)


@_python_or_kernel
def _shrink(
    log_density: Density, x: float, left: float, right: float, level: float, rng: Random, given: tuple
) -> tuple[float, float]:
    for tries in range(_MOST_TRIES + 1):
        proposal = left + (right - left) * _uniform(rng) if tries < _MOST_TRIES else x
        density = log_density(proposal, *given)
        if density >= level:
            break
        left, right = (proposal, right) if proposal < x else (left, proposal)
    return proposal, density
