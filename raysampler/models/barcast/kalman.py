"""The likelihood of the scalars with the whole field integrated out, and the smoother that draws it back."""

import math

import numpy as np

from raysampler.models.barcast.kalman_kernels import TOLERANCE, factor_years, filter_means, smooth_back
from raysampler.models.barcast.kernels.evidence import Records
from raysampler.models.barcast.priors import Prior
from raysampler.models.barcast.scalars import Scalars
from raysampler.models.barcast.space import Space

_FEW_SITES = 32  # tracking these throughout costs less than letting the covariance settle again as they join


class Pattern:
    """Which sites have data in which years. Sites are numbered in order of their first observation."""

    def __init__(self, records: Records) -> None:
        self.years, self.sites = records.years, records.sites
        year, self.seen = np.divmod(np.unique(records.year.astype(np.int64) * self.sites + records.site), self.sites)
        self.starts = np.searchsorted(year, np.arange(self.years + 1))
        self.repeats = records.repeats()
        counts = np.diff(self.starts)
        self.offsets = np.append(0, np.cumsum(counts * (counts + self.sites)))
        joined = np.zeros(self.years, np.int64)
        np.maximum.at(joined, year, self.seen + 1)
        self._joined = np.maximum.accumulate(np.maximum(joined, min(self.sites, _FEW_SITES)))

    def reach(self, alpha: float, tolerance: float) -> np.ndarray:
        """How many sites to track each year. A site joins so long before its data that it forgets how it began."""
        lead = min(math.ceil(math.log(tolerance) / math.log(alpha)), self.years)
        return self._joined.take(np.arange(lead, lead + self.years), mode="clip")


class Filter:
    """The factors for one value of the scalars. Its memory is reused for the next."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._factors, self._white = np.empty(pattern.offsets[-1]), np.empty(pattern.seen.size)
        self._source = np.empty(pattern.years, np.int64)

    def run(self, records: Records, space: Space, prior: Prior, scalars: Scalars) -> float:
        """Factorise, and return the log likelihood of the scalars."""
        pattern, alpha = self._pattern, scalars.alpha
        self.evidence = precision, information, constant = records.evidence(scalars)
        reach = pattern.reach(alpha, TOLERANCE * min(1.0, scalars.sigma2 / prior.initial_variance))
        layout = pattern.starts, pattern.seen, reach, pattern.offsets, self._source, self._factors
        shocks = space.covariance(scalars, pattern.sites)
        log_det = factor_years(shocks, alpha, prior.initial_variance, precision, pattern.repeats, *layout)
        self._factorised = alpha, precision, *layout
        mean = np.full(pattern.sites, prior.initial_mean - scalars.mu)
        return constant + filter_means(information, mean, self._white, *self._factorised) - log_det

    def smooth(self, information: np.ndarray) -> np.ndarray:
        pull = np.zeros(information.shape)
        filter_means(information, np.zeros(self._pattern.sites), self._white, *self._factorised)
        smooth_back(self._white, pull, *self._factorised)
        return pull
