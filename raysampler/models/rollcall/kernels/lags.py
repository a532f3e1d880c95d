"""The deviations e = y - centre as an autoregression along chains of members, which includes independent members.

In feature k, e[i] ~ N(ar[k] e[parent[i]], 1 / step_precision), or N(0, 1 / first_precision) with no parent.
"""

from typing import NamedTuple

import numpy as np

from raysampler.models.rollcall.kernels.arrays import Evidence, Members, follow_change
from raysampler.moves.relaxation import MOST_REFLECTION, relaxed_step
from raysampler.numerics.jit import inline, kernel
from raysampler.numerics.streams import Stream, stream


class Lags(NamedTuple):
    parent: np.ndarray  # (member): its predecessor, or -1
    child: np.ndarray  # (member): its successor, or -1
    centre: np.ndarray  # (member, feature)
    ar: np.ndarray  # (feature)
    step_precision: float
    first_precision: float


@inline
def lag_conditional(lags: Lags, y: np.ndarray, i: int, k: int) -> tuple[float, float]:
    """The log prior's gradient and precision in e[i, k], given the year before and the year after."""
    parent, child, centre, ar = lags.parent[i], lags.child[i], lags.centre, lags.ar[k]
    e = y[i, k] - centre[i, k]
    if parent < 0:
        gradient, precision = -lags.first_precision * e, lags.first_precision
    else:
        gradient, precision = lags.step_precision * (ar * (y[parent, k] - centre[parent, k]) - e), lags.step_precision
    if child >= 0:
        gradient += lags.step_precision * ar * (y[child, k] - centre[child, k] - ar * e)
        precision += lags.step_precision * ar * ar
    return gradient, precision


@kernel
def draw_lagged(
    first: int, stop: int, key: int, blocks: np.ndarray, evidence: Evidence, lags: Lags, members: Members
) -> None:
    """y[i, k] | rest ~ N(y[i, k] + g / P, 1 / P), over-relaxed, with (g, P) = `lag_conditional` + (score, gram).

    `blocks` is (block, 2), ranges of members. No two may lie in successive years.
    """
    for block in range(first, stop):
        start, end = blocks[block]
        members.refused[block] = _draw_block(stream(key, block), start, end, evidence, lags, members)


@inline
def _draw_block(rng: Stream, start: int, end: int, evidence: Evidence, lags: Lags, members: Members) -> int:
    (live, group, gram, score), y, refused = evidence, members.y, 0
    for slot, k in enumerate(live):  # members inside, so that successive steps do not wait for each other
        for i in range(start, end):
            gradient, precision = lag_conditional(lags, y, i, k)
            precision += gram[group[i], slot, slot]
            change = relaxed_step(rng, gradient + score[i, slot], precision, MOST_REFLECTION)
            if members.positive[i] != k or y[i, k] + change > 0:
                y[i, k] += change
                follow_change(evidence, i, slot, change)
            else:
                refused += 1
    return refused


@kernel
def lag_moments(parent: np.ndarray, y: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """(4, feature): the sum of e^2 over members with no parent p; over the rest, those of e^2, e e[p] and e[p]^2."""
    moments = np.zeros((4, y.shape[1]))
    for i in range(len(y)):
        p = parent[i]
        for k in range(y.shape[1]):
            now = y[i, k] - centre[i, k]
            if p < 0:
                moments[0, k] += now * now
            else:
                before = y[p, k] - centre[p, k]
                moments[1, k] += now * now
                moments[2, k] += now * before
                moments[3, k] += before * before
    return moments
