"""Moves of a roll call that carry its latent utilities along, so that only the votes' signs hold it back.

When a bloc is unanimous, the votes say little about how far it is from voting the other way, yet the utilities pin
that distance down. Holding the noise fixed instead, a roll call's conditional along a line is its prior, cut to
where no utility changes sign. Each of a year's two blocs has a direction that moves it, and hardly the other.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32, int32, uint32

from raysampler.numerics.distributions import normal_between
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.simd import as_bits, from_bits
from raysampler.numerics.streams import Stream

DIRECTIONS = 4
"""For each bloc, one direction that leaves alpha at zero; then for each, one that moves it."""

_FAR = float32(1e30).view(int32)


class Direction(NamedTuple):
    """One direction. With a further, leading axis, all of a year's."""

    vector: np.ndarray  # (A + 2), in (x, 1, alpha)
    slopes: np.ndarray  # (member): the change in a utility for a unit step
    reciprocals: np.ndarray  # (member): 1 / slopes


@kernel
def find_directions(
    bloc: np.ndarray, whitened: np.ndarray, inverse: np.ndarray, moments: np.ndarray, out: np.ndarray
) -> None:
    """One year's directions in (x, 1, alpha): ridge regressions of a bloc's indicator on y, and on (y, 1)."""
    size = whitened.shape[1] - 2
    sums, ones = np.zeros((2, size + 2)), moments[size + 1]
    for i in range(len(bloc)):
        for k in range(size + 2):
            sums[bloc[i], k] += whitened[i, k]
    for d in range(DIRECTIONS):
        linear, precision = sums[d % 2, size + 1], ones[size + 1] + 0.1
        for k in range(size):
            linear -= sums[d % 2, k] * ones[k]
            precision -= ones[k] * ones[k]
        alpha = linear / precision if d >= 2 else 0.0
        out[d, size + 1] = alpha
        for k in range(size):
            for other in range(size):
                out[d, other] += (sums[d % 2, k] - alpha * ones[k]) * inverse[k, other]


@lean
def shift_tile(rng: Stream, rows: np.ndarray, every: Direction, slab: float, signs: np.ndarray, z: np.ndarray) -> None:
    """Fill in the reciprocals, and shift each roll call along both blocs' directions. `z` is (roll call, member)."""
    (vectors, slopes, reciprocals), count = every, z.shape[1]
    for d in range(DIRECTIONS):
        for i in range(count):
            reciprocals[d, i] = float32(1) / slopes[d, i]
    for j in range(len(rows)):
        first = 0 if rows[j, -1] == 0 else 2
        for d in range(first, first + 2):
            shift(rng, rows[j], Direction(vectors[d], slopes[d], reciprocals[d]), slab, signs[j * count :], z[j])


@lean
def shift(rng: Stream, row: np.ndarray, along: Direction, slab: float, signs: np.ndarray, z: np.ndarray) -> None:
    """row += s vector and z += s slopes, where s ~ N(-vector' D row / P, 1 / P), cut to where no cast vote's z changes
    sign. P = vector' D vector, and D = diag(I, 0, slab) is the prior precision of (x, 1, alpha)."""
    (vector, slopes, reciprocals), last = along, len(row) - 1
    gradient, precision = slab * row[last] * vector[last], slab * vector[last] * vector[last]
    for k in range(last - 1):
        gradient += row[k] * vector[k]
        precision += vector[k] * vector[k]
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
            row[k] += step * vector[k]
        for i in range(len(z)):
            z[i] += step * slopes[i]
