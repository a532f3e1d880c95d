"""The likelihood of the scalars with the whole field integrated out, and the smoother that draws it back."""

import math

import numpy as np

from raysampler.models.barcast.evidence import Records
from raysampler.models.barcast.kalman_kernels import TOLERANCE, factor_years, filter_means, smooth_back
from raysampler.models.barcast.scalars import Prior, Scalars
from raysampler.models.barcast.space import Space
from raysampler.protocol import Sweep

_SPLIT_FLOPS = 2e8  # below this, handing half of the years to another thread costs more than it saves
_TYPICAL_MEMORY = 16  # years; it only balances the halves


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
        self._joined = np.maximum.accumulate(joined)
        reach = self.reach(_TYPICAL_MEMORY)
        run_start = np.maximum.accumulate(np.where(self.repeats, 0, np.arange(self.years)))
        unsettled = np.arange(self.years) - run_start < _TYPICAL_MEMORY
        flops = np.cumsum(unsettled * counts * reach * (counts + reach + 200.0))  # 200: small matrices run slowly
        run_in = flops - flops[np.maximum(np.arange(self.years) - _TYPICAL_MEMORY, 0)]
        self._middle = int(np.argmax(2 * flops >= flops[-1] + run_in)) if flops[-1] > _SPLIT_FLOPS else 0

    def reach(self, memory: int) -> np.ndarray:
        """The sites to track each year. A mean is forgotten half as fast as a covariance, hence the 2."""
        return self._joined.take(np.arange(2 * memory, 2 * memory + self.years), mode="clip")

    def spans(self, memory: int) -> np.ndarray:
        """Blocks of years that can be factorised apart, the later after a run-in that forgets how it began."""
        if self._middle > 3 * memory:
            return np.array([[0, 0, self._middle], [self._middle - memory, self._middle, self.years]])
        return np.array([[0, 0, self.years]])


class Filter:
    """The factors for one value of the scalars. Its memory is reused for the next."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._factors, self._white = np.empty(pattern.offsets[-1]), np.empty(pattern.seen.size)
        self._source, self._log_det = np.empty(pattern.years, np.int64), np.empty(pattern.years)

    def run(self, records: Records, space: Space, prior: Prior, scalars: Scalars, sweep: Sweep) -> float:
        """Factorise, and return the log likelihood of the scalars."""
        pattern, alpha = self._pattern, scalars.alpha
        self.evidence = precision, information, constant = records.evidence(scalars)
        forget = TOLERANCE * min(1.0, scalars.sigma2 / prior.initial_variance)
        memory = min(math.ceil(math.log(forget) / (2 * math.log(alpha))), pattern.years)
        spans, shocks = pattern.spans(memory), space.covariance(scalars, pattern.sites)
        layout = pattern.starts, pattern.seen, pattern.reach(memory), pattern.offsets, self._source, self._factors
        model = shocks, alpha, prior.initial_variance, precision, pattern.repeats
        sweep.share(factor_years, len(spans), spans, *model, *layout, self._log_det)
        self._factorised = alpha, precision, *layout
        mean = np.full(pattern.sites, prior.initial_mean - scalars.mu)
        return constant + filter_means(information, mean, self._white, *self._factorised) - self._log_det.sum()

    def smooth(self, information: np.ndarray) -> np.ndarray:
        pull = np.zeros(information.shape)
        filter_means(information, np.zeros(self._pattern.sites), self._white, *self._factorised)
        smooth_back(self._white, pull, *self._factorised)
        return pull
