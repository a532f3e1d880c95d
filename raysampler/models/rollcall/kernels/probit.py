"""The work done for every vote: truncated normals and log probabilities, on flat float32 arrays.

A vote's sign is 1 for yea, -1 for nay and 0 if it is missing. Its margin is its mean utility times its sign.
"""

import math

import numpy as np
from numpy import float32, int32
from scipy.special import ndtri

from raysampler.numerics.distributions import normal_above, normal_between
from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.simd import (
    GENERATORS,
    QUANTILE_TAIL,
    log,
    next_uniform,
    normal_cdf,
    normal_quantile,
    quantile_root,
    seed_generators,
)
from raysampler.numerics.streams import Stream, stream

_SURPRISE = float32(-4)  # a vote with a lower margin takes the scalar path
_TAIL = float32(QUANTILE_TAIL)
_TAIL_START = float(-ndtri(QUANTILE_TAIL))
_LEAST = float32(1e-30)  # rounding must not put a utility on the wrong side of zero


@inline
def _margin(mean: float32, sign: int) -> float32:
    return float32(sign) * mean if sign != 0 else float32(10)


@inline
def _utility(mean: float32, sign: int, noise: float32) -> float32:
    side = float32(sign)
    return side * max(side * mean + noise, _LEAST) if sign != 0 else mean + noise


@inline
def _in_tail(chance: float32) -> bool:
    return bool((chance < _TAIL) | (chance > float32(1) - _TAIL))


@lean
def _tail_noise(rng: Stream, margin: float, chance: float) -> float:
    """Exact noise for a surprising vote, or given that the inversion fell in one of the tails."""
    if margin < _SURPRISE:
        return normal_above(rng, -margin)
    if chance < 0.5:
        return normal_above(rng, _TAIL_START)
    return -normal_between(rng, _TAIL_START, max(margin, _TAIL_START + 1e-3))


@lean
def _draw_batch(
    rng: Stream, generators: np.ndarray, chances: np.ndarray, work: np.ndarray, signs: np.ndarray, values: np.ndarray
) -> None:
    """At most one vote a generator: noise = -Phi^-1(u Phi(margin)). Each loop is kept short, so that it vectorises."""
    count, tails = len(values), int32(0)
    for i in range(count):
        work[i] = next_uniform(generators, i)
    for i in range(count):
        margin = _margin(values[i], signs[i])
        chance = work[i] * normal_cdf(margin)
        chances[i] = chance if margin >= _SURPRISE else float32(0)
    for i in range(count):
        work[i] = quantile_root(chances[i])
    for i in range(count):
        mean = values[i]
        tails = int32(tails | int32(_in_tail(chances[i])))
        values[i] = _utility(mean, signs[i], -normal_quantile(chances[i], work[i]))
        work[i] = mean  # for the tails; leaving `values` alone there would take a slow masked store
    if tails:
        for i in range(count):
            if _in_tail(chances[i]):
                noise = _tail_noise(rng, float(_margin(work[i], signs[i])), float(chances[i]))
                values[i] = _utility(work[i], signs[i], float32(noise))


@kernel
def draw_utilities(rng: Stream, generators: np.ndarray, signs: np.ndarray, values: np.ndarray) -> None:
    """Replace each mean in `values` by a draw of N(mean, 1) cut to its vote's side of zero, by inversion."""
    chances, work = np.empty(GENERATORS, float32), np.empty(GENERATORS, float32)
    for first in range(0, len(values), GENERATORS):
        batch = slice(first, first + GENERATORS)
        _draw_batch(rng, generators, chances, work, signs[batch], values[batch])


@kernel
def draw_block_utilities(key: int, block: int, signs: np.ndarray, values: np.ndarray) -> None:
    """`draw_utilities` from the stream of this key and block."""
    rng = stream(key, block)
    draw_utilities(rng, seed_generators(rng), signs, values)


@lean
def log_probabilities(signs: np.ndarray, means: np.ndarray, out: np.ndarray) -> None:
    """Each vote's log probability, and 0 for a missing one."""
    for first in range(0, len(means), GENERATORS):
        batch, surprises = slice(first, first + GENERATORS), int32(0)
        sign, mean, result = signs[batch], means[batch], out[batch]
        for i in range(len(mean)):
            margin = _margin(mean[i], sign[i])
            surprises = int32(surprises | int32(margin < _SURPRISE))
            result[i] = log(normal_cdf(margin))
        for i in range(len(mean) if surprises else 0):
            far = -np.float64(_margin(mean[i], sign[i]))
            if far > 30:
                result[i] = -0.5 * far * far - math.log(far * math.sqrt(2 * math.pi)) - 1 / (far * far)
            elif far > -_SURPRISE:
                result[i] = math.log(0.5 * math.erfc(far / math.sqrt(2)))
