"""Recognises stuck, drifting and duplicated chains in (parameter, chain, draw) series.

Each test gives, for each parameter, the first chain at fault, or -1.
"""

import numpy as np

_FEWEST_MOVES = 10  # discrete chains that seldom move can agree by chance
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


def duplicated_chain(series: np.ndarray) -> np.ndarray:
    """A chain whose second half repeats an earlier chain's. Only neighbours in the order of the means are compared."""
    late = _late(series)
    means = late.mean(axis=2)
    order = np.argsort(means, axis=1, kind="stable")
    tolerance = _SAME * late[:, 0].std(axis=1)
    gaps = np.diff(np.take_along_axis(means, order, axis=1))
    parameter, place = np.nonzero(gaps < tolerance[:, None])
    pairs = order[parameter, place], order[parameter, place + 1]
    one, other = late[parameter, pairs[0]], late[parameter, pairs[1]]
    same = np.abs(one - other).max(axis=1) <= _SAME * one.std(axis=1)
    same &= np.count_nonzero(np.diff(one), axis=1) >= _FEWEST_MOVES
    copies = np.zeros(means.shape, bool)
    copies[parameter[same], np.maximum(*pairs)[same]] = True
    return _first(copies)


def _late(series: np.ndarray) -> np.ndarray:
    return series[:, :, -(series.shape[2] // 2) :]


def _first(at_fault: np.ndarray) -> np.ndarray:
    return np.where(at_fault.any(axis=1), at_fault.argmax(axis=1), -1)
