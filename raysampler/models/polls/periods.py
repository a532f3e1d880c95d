"""Polls that measure a mean over days, turned exactly into readings of single days.

A row with L days has y = mean of x[t] + e, e ~ N(0, v). Write e as the mean of L independent N(0, L v) errors, one a
day. Then z[t] = x[t] + e[t] are one-day polls whose mean is y, and given x and y

    z[t] = x[t] + (y - mean x) + sqrt(L v) (n[t] - mean n),   n standard normal.

Steps that integrate x out condition on a fresh z. They mix almost as if it were integrated out too, since a day's
error is far larger than the support's moves within a period.
"""

from typing import NamedTuple

import numpy as np

from raysampler.models.polls.data import Anchors, PollRows
from raysampler.moves.filters.serial_walk import Readings


class Pooled(NamedTuple):
    """One precision-weighted mean for each reading. Both are (reading,)."""

    value: np.ndarray
    precision: np.ndarray


class Periods:
    """The rows are the polls and then the anchors. A row has an entry for each of its days.

    A cell is a flat index into (day, series). A cell's entries pool into one reading for its polls and one for its
    anchors: `cells` and `readings` place the readings, and `polled` tells the two kinds apart.
    """

    def __init__(self, polls: PollRows, anchors: Anchors, width: int) -> None:
        first, series = np.append(polls.first_day, anchors.day), np.append(polls.series, anchors.series)
        self.width, self.length = width, np.append(polls.day, anchors.day) - first + 1
        self.row, self.starts = np.repeat(np.arange(len(first)), self.length), self.length.cumsum() - self.length
        self.spread = len(self.row) > len(first)
        self.entry_cell = (np.arange(len(self.row)) + (first - self.starts)[self.row]) * width + series[self.row]
        keys, self.entry_reading = np.unique(2 * self.entry_cell + (self.row >= len(polls.day)), return_inverse=True)
        self.cells, self.polled = keys // 2, 1.0 - keys % 2
        self.readings = self.place(self.cells)

    def place(self, cells: np.ndarray) -> Readings:
        return Readings(*(part.astype(np.uint32) for part in np.divmod(cells, self.width)))

    def means(self, path: np.ndarray) -> np.ndarray:
        """Each row's mean (row, ...) of a path (day, series, ...)."""
        entries = path.reshape(-1, *path.shape[2:]).take(self.entry_cell, axis=0)
        return (np.add.reduceat(entries, self.starts).T / self.length).T if self.spread else entries

    def pool(
        self, path: np.ndarray, value: np.ndarray, variance: np.ndarray, rng: np.random.Generator | None
    ) -> Pooled:
        """Draw z given the rows' `value` and `variance` and the path (day, series), and pool it.

        `rng` is needed only if some row is `spread` over days.
        """
        if self.spread:
            assert rng is not None
            variance = (self.length * variance)[self.row]
            daily = path.take(self.entry_cell) + np.sqrt(variance) * rng.standard_normal(len(self.row))
            value = daily + (value - np.add.reduceat(daily, self.starts) / self.length)[self.row]
        weight = 1 / variance
        precision = np.bincount(self.entry_reading, weight)
        return Pooled(np.bincount(self.entry_reading, weight * value) / precision, precision)


def period_means(support: np.ndarray, weight: np.ndarray, polls: PollRows) -> np.ndarray:
    """What any polls measure (poll, ...), from the units' support (day, unit, ...)."""
    nation = support @ weight if support.ndim == 2 else weight @ support
    path = np.concatenate([support, nation[:, None]], axis=1)
    last, total = path[polls.day, polls.series], path.cumsum(0)
    earlier = total[polls.day, polls.series] - total[polls.first_day, polls.series]
    means = (earlier + path[polls.first_day, polls.series]).T / (polls.day - polls.first_day + 1)
    return np.where(polls.first_day == polls.day, last.T, means).T
