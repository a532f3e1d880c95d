"""The observations, and what they say about each year and site once the scalars are given."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from raysampler.models.barcast.scalars import Scalars
from raysampler.numerics.jit import lean


class Evidence(NamedTuple):
    """The log likelihood of x = field - mu is constant + sum(information x - precision x^2 / 2), over (year, site)."""

    precision: np.ndarray
    information: np.ndarray
    constant: float


@dataclass(frozen=True)
class Records:
    """A row for each observation, in order of year and site. Kind 0 is the instruments; proxy types follow."""

    years: int
    sites: int
    kinds: int
    year: np.ndarray
    site: np.ndarray
    kind: np.ndarray
    weight: np.ndarray
    value: np.ndarray

    def of_sites(self, sites: slice) -> "Records":
        rows = (self.site >= sites.start) & (self.site < sites.stop)
        columns = self.year[rows], self.site[rows] - sites.start, self.kind[rows], self.weight[rows], self.value[rows]
        return Records(self.years, sites.stop - sites.start, self.kinds, *columns)

    def repeats(self) -> np.ndarray:
        """Whether each year has the same pattern of data as the year before."""
        design = np.column_stack([self.site, self.kind, self.weight])
        patterns = np.split(design, np.searchsorted(self.year, np.arange(1, self.years)))
        return np.array([False, *map(np.array_equal, patterns, patterns[1:])])

    @cached_property
    def _normaliser(self) -> tuple[np.ndarray, float]:
        return np.bincount(self.kind, minlength=self.kinds) / 2, np.log(self.weight / (2 * np.pi)).sum() / 2

    def evidence(self, scalars: Scalars) -> Evidence:
        precision, information = np.zeros((self.years, self.sites)), np.zeros((self.years, self.sites))
        rows = self.year, self.site, self.kind, self.weight, self.value
        squares = _gather(rows, scalars.level, scalars.slope, scalars.noise, precision, information)
        half_counts, constant = self._normaliser
        return Evidence(precision, information, constant - half_counts @ np.log(scalars.noise) - squares / 2)


@lean
def _gather(
    rows: tuple[np.ndarray, ...],
    level: np.ndarray,
    slope: np.ndarray,
    noise: np.ndarray,
    precision: np.ndarray,
    information: np.ndarray,
) -> float:
    """Add up value ~ N(level + slope x, noise / weight) by (year, site). Those three have an entry for each kind.

    With w = weight / noise and d = value - level, a row adds w slope^2 to the precision and w slope d to the
    information. Returns the sum of w d^2.
    """
    (year, site, kind, weight, value), squares = rows, 0.0
    for row in range(value.size):
        k = kind[row]
        w, d = weight[row] / noise[k], value[row] - level[k]
        precision[year[row], site[row]] += w * slope[k] * slope[k]
        information[year[row], site[row]] += w * slope[k] * d
        squares += w * d * d
    return squares
