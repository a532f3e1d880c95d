"""Recognises stuck, drifting, separated and duplicated chains in (parameter, chain, draw) series.

Each test gives, for each parameter, the first chain at fault, or -1.
"""

import numpy as np
from scipy.special import stdtrit

_FEWEST_MOVES = 10  # discrete chains that seldom move can agree by chance
_PAIRED_VALUES = 1 << 18
_CHANCE = 1e-7  # that a settled parameter seems to drift
_BATCHES = 10
_FEWEST_FOR_MODES = 200
_STEADY = 0.2  # of a chain's variance may lie between its batches, which leaves it an ESS of about 50
_SAME = 1e-3  # in sds: chains on one random stream but from different starts converge without becoming equal


def stuck_chain(series: np.ndarray) -> np.ndarray:
    """A chain that holds one value throughout its second half."""
    late = _late(series)
    return _first((late == late[:, :, :1]).all(axis=2))


def drifting_chain(series: np.ndarray) -> np.ndarray:
    """A chain whose halves differ by 3 sds, or by half an sd and 5 standard errors, judged by its second half."""
    late = _late(series)
    length = late.shape[2]
    shift = np.abs(late.mean(axis=2) - series[:, :, :length].mean(axis=2))
    variance = late.var(axis=2)
    jumps = np.square(np.diff(late)).mean(axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        time = np.maximum(4 * variance / jumps - 1, 1)  # the autocorrelation time of an AR(1) with such jumps
        bound = np.clip(5 * np.sqrt(2 * time / length), 0.5, 3)
    return _first((jumps > 0) & (shift > bound * np.sqrt(variance)))


def separated_chain(series: np.ndarray) -> np.ndarray:
    """Of two steady chains whose means differ by more than either's sd and by 8 standard errors, the outlying one.

    Slow chains differ too, but are not steady: their batches' means wander.
    """
    count, chains, length = series.shape
    if length < _FEWEST_FOR_MODES:
        return np.full(count, -1)
    batches = series[:, :, length % _BATCHES :].reshape(count, chains, _BATCHES, -1).mean(axis=3, dtype=float)
    means, wander, variance = batches.mean(axis=2), batches.var(axis=2, ddof=1), series.var(axis=2, dtype=float)
    still = np.ptp(series, axis=2) == 0  # beside chains that move, such a chain is only stuck
    steady = np.where(still, still.all(axis=1, keepdims=True), wander <= _STEADY * variance)
    ends = np.column_stack([np.where(steady, sign * means, np.inf).argmin(axis=1) for sign in (1, -1)])
    level, spread, error = (np.take_along_axis(each, ends, axis=1) for each in (means, variance, wander / _BATCHES))
    apart = (level[:, 1] - level[:, 0]) ** 2 > np.maximum(spread.max(axis=1), 8**2 * error.sum(axis=1))
    outlier = np.abs(level - np.median(means, axis=1, keepdims=True)).argmax(axis=1)
    return np.where(apart, ends[np.arange(count), outlier], -1)


def drifting_together(series: np.ndarray) -> np.ndarray:
    """Chain 0, if the chains on average shift between their halves by a tenth of an sd, and by more than chance.

    Nested R-hat does not split chains, so it misses a trend that all superchains share.
    """
    late = _late(series)
    shifts = late.mean(axis=2, dtype=float) - series[:, :, : late.shape[2]].mean(axis=2, dtype=float)
    chains = series.shape[1]
    chance = -stdtrit(chains - 1, _CHANCE / 2) * shifts.std(axis=1, ddof=1) / np.sqrt(chains)
    return np.where(np.abs(shifts.mean(axis=1)) > np.maximum(chance, 0.1 * late.std(axis=(1, 2))), 0, -1)


def duplicated_chain(series: np.ndarray) -> np.ndarray:
    """A chain whose second half repeats an earlier chain's. Only neighbours in the order of the means are compared."""
    late = _late(series)
    means = late.mean(axis=2)
    order = np.argsort(means, axis=1, kind="stable")
    tolerance = _SAME * late[:, 0].std(axis=1)
    gaps = np.diff(np.take_along_axis(means, order, axis=1))
    parameter, place = np.nonzero(gaps < tolerance[:, None])
    pairs = order[parameter, place], order[parameter, place + 1]
    same = np.empty(len(parameter), bool)
    step = max(1, _PAIRED_VALUES // late.shape[2])
    for some in (slice(first, first + step) for first in range(0, len(same), step)):
        one, other = (late[parameter[some], chain[some]] for chain in pairs)
        other -= one
        same[some] = np.abs(other, out=other).max(axis=1) <= _SAME * one.std(axis=1)
        same[some] &= np.count_nonzero(one[:, 1:] != one[:, :-1], axis=1) >= _FEWEST_MOVES
    copies = np.zeros(means.shape, bool)
    copies[parameter[same], np.maximum(*pairs)[same]] = True
    return _first(copies)


def _late(series: np.ndarray) -> np.ndarray:
    return series[:, :, -(series.shape[2] // 2) :]


def _first(at_fault: np.ndarray) -> np.ndarray:
    return np.where(at_fault.any(axis=1), at_fault.argmax(axis=1), -1)
