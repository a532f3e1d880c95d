"""The spatial covariance of a year's shocks. Sites with data come first in every array here."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from raysampler.spatial.distances import great_circle


class HasShocks(Protocol):
    @property
    def sigma2(self) -> float: ...

    @property
    def phi(self) -> float: ...


class Shocks(NamedTuple):
    sigma2: float
    phi: float


class Root(NamedTuple):
    """The covariance is basis basis' + diag(remainder), with `basis` (site, factor)."""

    basis: np.ndarray
    remainder: np.ndarray


class ExactSpace:
    """sigma2 exp(-phi d) between every pair of sites."""

    def __init__(self, places: np.ndarray) -> None:
        self._distances = great_circle(places, places)

    def covariance(self, scalars: HasShocks, sites: int) -> np.ndarray:
        """Among the first `sites`."""
        return scalars.sigma2 * np.exp(-scalars.phi * self._distances[:sites, :sites])

    def root(self, scalars: HasShocks) -> Root:
        sites = len(self._distances)
        return Root(np.linalg.cholesky(self.covariance(scalars, sites)), np.zeros(sites))


class PredictiveSpace:
    """Shocks interpolated from knots, plus an independent remainder that restores each site's variance."""

    def __init__(self, places: np.ndarray, knots: np.ndarray) -> None:
        self.knots, self.knot_count = ExactSpace(knots), len(knots)
        self._distances = great_circle(places, knots)

    def whitener(self, scalars: HasShocks) -> np.ndarray:
        """Turns rows of values at the knots into independent standard normals, when multiplied on their right."""
        return lapack.dtrtri(self.knots.root(scalars).basis, lower=True)[0].T

    def part(self, scalars: HasShocks, sites: slice, whitener: np.ndarray) -> Root:
        basis = np.exp(-scalars.phi * self._distances[sites]) @ (scalars.sigma2 * whitener)
        return Root(basis, np.maximum(scalars.sigma2 - np.einsum("ik,ik->i", basis, basis), 0.0))

    def covariance(self, scalars: HasShocks, sites: int) -> np.ndarray:
        """Among the first `sites`."""
        basis, remainder = self.part(scalars, slice(sites), self.whitener(scalars))
        return basis @ basis.T + np.diag(remainder)

    def root(self, scalars: HasShocks) -> Root:
        return self.part(scalars, slice(None), self.whitener(scalars))


Space = ExactSpace | PredictiveSpace
