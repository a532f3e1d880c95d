"""Kernels for y - centre as an autoregression along chains of members, which includes independent members."""

from typing import NamedTuple

import numpy as np

from raysampler.models.rollcall.evidence import Evidence
from raysampler.models.rollcall.gaussian import follow_change, relaxed_step
from raysampler.numerics.jit import inline, kernel
from raysampler.numerics.streams import stream


class Lags(NamedTuple):
    """Each member's predecessor and successor, or -1, and the precisions of members with and without the former."""

    parent: np.ndarray
    child: np.ndarray
    ar: np.ndarray
    step_precision: float
    first_precision: float


@inline
def lag_conditional(lags: Lags, y: np.ndarray, centre: np.ndarray, i: int, k: int) -> tuple[float, float]:
    """The prior's gradient and precision in y[i, k] - centre[i, k], given the year before and the year after."""
    parent, child, ar, gap = lags.parent[i], lags.child[i], lags.ar[k], y[i, k] - centre[i, k]
    if parent < 0:
        gradient, precision = -lags.first_precision * gap, lags.first_precision
    else:
        gradient, precision = lags.step_precision * (ar * (y[parent, k] - centre[parent, k]) - gap), lags.step_precision
    if child >= 0:
        gradient += lags.step_precision * ar * (y[child, k] - centre[child, k] - ar * gap)
        precision += lags.step_precision * ar * ar
    return gradient, precision


@kernel
def draw_lagged(
    first: int,
    stop: int,
    key: int,
    blocks: np.ndarray,
    seen: Evidence,
    lags: Lags,
    positive: np.ndarray,
    centre: np.ndarray,
    y: np.ndarray,
) -> None:
    """Each y[i, k] in turn from its Gaussian conditional. No two `blocks` may lie in successive years."""
    for block in range(first, stop):
        _draw_block(stream(key, block), blocks[block, 0], blocks[block, 1], seen, lags, positive, centre, y)


@inline
def _draw_block(
    rng: np.ndarray,
    first: int,
    stop: int,
    seen: Evidence,
    lags: Lags,
    positive: np.ndarray,
    centre: np.ndarray,
    y: np.ndarray,
) -> None:
    for at, k in enumerate(seen.live):  # members inside, so that successive steps do not wait for each other
        for i in range(first, stop):
            gram, score = seen.gram[seen.group[i]], seen.score[i]
            gradient, precision = lag_conditional(lags, y, centre, i, k)
            change = relaxed_step(rng, gradient + score[at], precision + gram[at, at])
            if positive[i] != k or y[i, k] + change > 0:
                y[i, k] += change
                follow_change(gram, score, at, change)


@kernel
def lag_moments(parent: np.ndarray, y: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """For each feature of y - centre: the first members' squares; then the sums of now^2, now before and before^2."""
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
