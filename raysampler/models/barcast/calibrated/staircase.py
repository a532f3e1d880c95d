"""All records as one (year, record) table, in order of their first year.

A record's cells run from its first year to the last year of any data, so each year's cells are the first few columns.
One Cholesky factor of the records' covariance then serves every year. Cells with no value are filled in by the sampler.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from raysampler.models.barcast.design import Design
from raysampler.spatial.distances import great_circle


class Staircase:
    """Columns are records. Arrays by proxy follow the columns in `proxies`, and `rank` gives the stored order."""

    def __init__(self, design: Design) -> None:
        records, series, span = design.records, design.series, design.span
        first = np.full(len(series), records.years)
        np.minimum.at(first, design.record, records.year - span + 1)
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

        self.inside = np.arange(records.year.max() + 1)[:, None] >= first[record]
        self.shape = self.inside.shape
        self.width, self.length = self.inside.sum(axis=1), self.inside.sum(axis=0)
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

    def spread(self, by_observation: np.ndarray) -> np.ndarray:
        """A table with each observation's number in all of its cells, and 0 elsewhere."""
        table = np.zeros(self.shape)
        table.ravel()[self._cells] = by_observation[self._owner]
        return table

    def by_column(self, instruments: float, proxies: np.ndarray) -> np.ndarray:
        values = np.full(self.shape[1], instruments)
        values[self.proxies] = proxies
        return values
