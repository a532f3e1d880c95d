"""All records as one (year, record) table, which narrows like a staircase on both sides of a pivot year.

A record's cells run from its first year to its last, and always include the pivot. Up to the pivot, with the records
in order of their first year, each year's cells are the first few columns. So one Cholesky factor of their covariance
serves all those years, and another, in order of last years, serves the later ones. The sampler fills in empty cells.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from raysampler.models.barcast.design import Design
from raysampler.spatial.distances import great_circle


class Flight(NamedTuple):
    """The `years` on one side of the pivot. In the order of its `columns`, a row of `inside` is True, then False."""

    years: slice
    columns: np.ndarray | slice
    inside: np.ndarray

    def among(self, years: np.ndarray) -> "Flight":
        """The same for a table that has only these years, which are sorted."""
        first, stop = np.searchsorted(years, [self.years.start, self.years.stop]).tolist()
        return Flight(slice(first, stop), self.columns, self.inside[years[first:stop] - self.years.start])


class Staircase:
    """Columns are records. Arrays by proxy follow the columns in `proxies`, and `rank` gives the stored order."""

    def __init__(self, design: Design) -> None:
        records, series, span = design.records, design.series, design.span
        first, last = np.full(len(series), records.years), np.zeros(len(series), np.int64)
        np.minimum.at(first, design.record, records.year - span + 1)
        np.maximum.at(last, design.record, records.year)
        self.pivot = pivot = int(np.sort(np.append(first, last))[len(series)])  # a median leaves the fewest to fill
        first, last = np.minimum(first, pivot), np.maximum(last, pivot)
        site, kind = design.rank[series["at"].to_numpy()], series.kind.to_numpy(np.int64)
        record = np.lexsort((pd.factorize(series.site, sort=True)[0], site, kind, first))
        self.site, self.kind, self.column = site[record], kind[record], np.argsort(record)[design.record]
        self.proxies = np.flatnonzero(self.kind)
        self.proxy_type = self.kind[self.proxies] - 1
        self.order = np.argsort(np.argsort(record[self.proxies]))
        self.rank = np.argsort(self.order)
        self.of_type = [np.flatnonzero(self.proxy_type == each) for each in range(records.kinds - 1)]
        places = design.places[self.site[self.proxies]]
        self.distances = [great_circle(places[own], places[own]) for own in self.of_type]

        years = np.arange(last.max() + 1)[:, None]
        self.inside = (years >= first[record]) & (years <= last[record])
        self.shape, self.length = self.inside.shape, self.inside.sum(axis=0)
        self.flights = [Flight(slice(0, pivot + 1), slice(None), self.inside[: pivot + 1])]
        if (later := np.argsort(-last[record], kind="stable")[: np.count_nonzero(last > pivot)]).size:
            self.flights.append(Flight(slice(pivot + 1, years.size), later, self.inside[pivot + 1 :].take(later, 1)))
        self._owner = np.repeat(np.arange(span.size), span)
        back = np.arange(self._owner.size) - (np.cumsum(span) - span)[self._owner]
        self._cells = (records.year[self._owner] - back) * self.shape[1] + self.column[self._owner]
        self.year, self.span = records.year, span
        self.average = sparse.csr_array(
            (1 / span[self._owner], (self._owner, self._cells)), (span.size, self.inside.size)
        )
        self.covered, values = self.spread(np.ones(span.size)) > 0, self.spread(records.value)
        self.centres = values.sum(axis=0) / self.covered.sum(axis=0)
        yearly = self.spread((span == 1) & (records.kind > 0)) > 0
        self.linked = np.vstack([np.zeros((1, self.shape[1]), bool), yearly[1:] & yearly[:-1]])
        # What stands in an empty cell changes no posterior. This choice lets it follow a change of level as its
        # record's values do, so that the fill does not pin the level.
        self.values = np.where(self.covered, values, self.centres)
        self.linked |= self.inside & ~self.covered

        # A value from fewer trees than is usual for its record has further noise, of variance `excess` tau2_proxy.
        usual = pd.Series(records.weight).groupby(self.column).transform("median").to_numpy()
        self.excess = np.maximum(usual / records.weight - 1, 0.0) / span
        self.shallow = np.flatnonzero(self.excess)
        self.shallow_average = self.average[self.shallow]

    def innovations(self, signal: np.ndarray, alpha: float) -> np.ndarray:
        """What each row adds to its neighbour on the pivot's side, scaled to the variance of a stationary AR(1)."""
        shocks, pivot = np.empty(signal.shape), self.pivot
        shocks[:pivot], shocks[pivot], shocks[pivot + 1 :] = signal[1 : pivot + 1], 0.0, signal[pivot:-1]
        shocks *= -alpha
        shocks += signal
        shocks *= 1 / math.sqrt(1 - alpha**2)
        shocks[pivot] = signal[pivot]
        return shocks

    def spread(self, by_observation: np.ndarray) -> np.ndarray:
        """A table with each observation's number in all of its cells, and 0 elsewhere."""
        table = np.zeros(self.shape)
        table.ravel()[self._cells] = by_observation[self._owner]
        return table

    def by_column(self, instruments: float, proxies: np.ndarray) -> np.ndarray:
        values = np.full(self.shape[1], instruments)
        values[self.proxies] = proxies
        return values
