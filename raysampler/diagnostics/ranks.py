"""Normal scores of the ranks of draws, and of their distances from the median, from one sort."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from raysampler.numerics.jit import lean

_PIECE = 1 << 18


class Ranked(NamedTuple):
    """Each is (parameter, value). Tied values share the score of their mean rank."""

    ordered: np.ndarray
    scores: np.ndarray
    folded_scores: np.ndarray


def rank(values: np.ndarray, single_precision: bool = False) -> Ranked:
    """Rank each row of finite `values`. Distances are rounded to the precision of the draws."""
    size = values.shape[1]
    order = np.argsort(values, axis=1)
    ranked = Ranked(np.empty_like(values), np.empty_like(values), np.empty_like(values))
    _score_rows(values, order, _score_table(size), single_precision, *ranked, np.empty(size), np.empty_like(order[0]))
    return ranked


def score_in_place(row: np.ndarray, dtype: np.dtype) -> float:
    """Replace values that `dtype` holds exactly by their scores, with room for one sorted copy. Gives their median."""
    ordered = row.astype(dtype)
    ordered.sort()
    for first in range(0, row.size, _PIECE):
        piece = row[first : first + _PIECE]
        order = np.argsort(piece)  # searching in order keeps to the cache
        sought = piece[order].astype(dtype)
        ranks = (ordered.searchsorted(sought, "left") + ordered.searchsorted(sought, "right") + 1) / 2
        piece[order] = _blom(ranks, row.size)
    return float(dtype.type((float(ordered[(row.size - 1) // 2]) + float(ordered[row.size // 2])) / 2))


def fold_in_place(row: np.ndarray, median: float, dtype: np.dtype) -> None:
    """Replace values by their distances from the median, rounded to `dtype`."""
    row -= median
    row[:] = np.abs(row, out=row).astype(dtype, copy=False)


def _blom(ranks: np.ndarray, size: int) -> np.ndarray:
    return ndtri((ranks - 3 / 8) / (size + 1 / 4))


@lru_cache(maxsize=1)
def _score_table(size: int) -> np.ndarray:
    """Blom's scores of the ranks 1, 1.5, 2, ..., size."""
    return _blom(np.arange(2, 2 * size + 1) / 2, size)


@lean
def _spread_scores(ordered: np.ndarray, order: np.ndarray, table: np.ndarray, scores: np.ndarray) -> None:
    first = 0
    for last in range(ordered.size):
        if last + 1 == ordered.size or ordered[last + 1] != ordered[last]:
            score = table[first + last]
            while first <= last:
                scores[order[first]] = score
                first += 1


@lean
def _score_rows(
    values: np.ndarray,
    order: np.ndarray,
    table: np.ndarray,
    single_precision: bool,
    ordered: np.ndarray,
    scores: np.ndarray,
    folded_scores: np.ndarray,
    distances: np.ndarray,
    folded_order: np.ndarray,
) -> None:
    """Distances grow both ways from the median of a sorted row, so merging the two sides sorts them."""
    size = values.shape[1]
    for p in range(values.shape[0]):
        row = ordered[p]
        for i in range(size):
            row[i] = values[p, order[p, i]]
        _spread_scores(row, order[p], table, scores[p])

        median = (row[(size - 1) // 2] + row[size // 2]) / 2
        if single_precision:
            median = np.float64(np.float32(median))
        low, high = 0, size - 1
        for i in range(size - 1, -1, -1):
            below, above = median - row[low], row[high] - median
            from_below = int(below > above)  # arithmetic, since a branch here is mispredicted half the time
            distance = max(below, above)
            distances[i] = np.float64(np.float32(distance)) if single_precision else distance
            folded_order[i] = order[p, high + from_below * (low - high)]
            low += from_below
            high -= 1 - from_below
        _spread_scores(distances, folded_order, table, folded_scores[p])
