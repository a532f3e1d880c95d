"""Moves of a roll call that carry its latent utilities along, so that only the votes' signs hold it back.

When a bloc is unanimous, the votes say little about how far it is from voting the other way, yet the utilities pin
that distance down. Holding the noise fixed instead, a roll call's conditional along a line is its prior, cut to
where no utility changes sign. Each of a year's two blocs has a line that moves it and, as far as may be, not the other.
"""

import math

import numpy as np
from numpy import float32, int32, uint32

from raysampler.numerics.distributions import normal_between
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.lanes import as_bits, from_bits
from raysampler.numerics.streams import Stream

LINES = 4
"""For each bloc, one line that leaves alpha at zero; then for each, one that moves it."""

_FAR = float32(1e30).view(int32)


@kernel
def find_lines(
    first: int,
    stop: int,
    member_start: np.ndarray,
    bloc: np.ndarray,
    whitened: np.ndarray,
    factors: np.ndarray,
    moments: np.ndarray,
    lines: np.ndarray,
) -> None:
    """Each year's (line, A + 2) directions in (x, 1, alpha): ridge regressions of a bloc's indicator on y."""
    size = whitened.shape[1] - 2
    for t in range(first, stop):
        sums, ones = np.zeros((2, size + 2)), moments[t, size + 1]
        for i in range(member_start[t], member_start[t + 1]):
            for k in range(size + 2):
                sums[bloc[i], k] += whitened[i, k]
        for line in range(LINES):
            linear, precision = sums[line % 2, size + 1], ones[size + 1] + 0.1
            for k in range(size):
                linear -= sums[line % 2, k] * ones[k]
                precision -= ones[k] * ones[k]
            alpha = linear / precision if line >= 2 else 0.0
            lines[t, line, size + 1] = alpha
            for k in range(size):
                for other in range(size):
                    lines[t, line, other] += (sums[line % 2, k] - alpha * ones[k]) * factors[t, 1, k, other]


@lean
def slide(
    rng: Stream,
    row: np.ndarray,
    line: np.ndarray,
    slab: float,
    signs: np.ndarray,
    z: np.ndarray,
    slopes: np.ndarray,
    reciprocals: np.ndarray,
) -> None:
    """Move the roll call's `row` along `line`, and its utilities `z` along `slopes`, by an exact Gibbs step."""
    last = len(row) - 1
    gradient, precision = slab * row[last] * line[last], slab * line[last] * line[last]
    for k in range(last - 1):
        gradient += row[k] * line[k]
        precision += line[k] * line[k]
    if not precision > 1e-12:
        return
    # Utility i changes sign at a step of -z[i] / slopes[i]. As integers, the bits of the positive ratio nearest to
    # zero are the least unsigned value, and those of the negative one are the least signed value.
    below, above = uint32(_FAR), int32(_FAR | int32(-(2**31)))
    for i in range(len(z)):
        word = as_bits(z[i] * reciprocals[i])
        word = word if signs[i] != 0 else _FAR
        below, above = min(below, uint32(word)), min(above, int32(word))
    low, high = -np.float64(from_bits(int32(below))), -np.float64(from_bits(above))
    mean, root = -gradient / precision, math.sqrt(precision)
    step = float32(mean + normal_between(rng, (low - mean) * root, (high - mean) * root) / root)
    if low < step < high:
        for k in range(len(row)):
            row[k] += step * line[k]
        for i in range(len(z)):
            z[i] += step * slopes[i]
