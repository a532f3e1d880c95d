"""A vector autoregression over sites, with dense shocks and independent noise at the sites that have data.

x[t] = alpha x[t-1] + N(0, shocks), from x[-1] ~ N(mean, initial_variance I). The data's log likelihood is
sum(information x - precision x^2 / 2) over (time, site). Time is saved where late sites have no data yet, and where a
pattern of data repeats.
"""

import math
from typing import NamedTuple

import numpy as np

from raysampler.numerics.jit import kernel, lean, vectorised
from raysampler.numerics.lapack import cholesky, gram, solve_transposed

TOLERANCE = 1e-10
"""A covariance counts as settled, and how a site began as forgotten, when its relative effect is below this."""

_FEW_SITES = 32  # tracking these throughout costs less than letting the covariance settle again as they join


class Pattern:
    """Which sites have data at which times. Number the sites in order of their first observation."""

    def __init__(self, time: np.ndarray, site: np.ndarray, sites: int, repeats: np.ndarray) -> None:
        """`time` and `site` are each observation's. `repeats` (time,) says where precision[t] is precision[t - 1]."""
        self.times, self.sites, self.repeats = len(repeats), sites, repeats
        time, self.seen = np.divmod(np.unique(time.astype(np.int64) * sites + site), sites)
        self.starts = np.searchsorted(time, np.arange(self.times + 1))
        counts = np.diff(self.starts)
        self.offsets = np.append(0, np.cumsum(counts * (counts + sites)))
        joined = np.zeros(self.times, np.int64)
        np.maximum.at(joined, time, self.seen + 1)
        self._joined = np.maximum.accumulate(np.maximum(joined, min(sites, _FEW_SITES)))

    def reach(self, alpha: float, tolerance: float) -> np.ndarray:
        """How many sites to track at each time. A site joins so long before its data that it forgets how it began."""
        lead = min(math.ceil(math.log(tolerance) / math.log(alpha)), self.times)
        return self._joined.take(np.arange(lead, lead + self.times), mode="clip")


class _Factors(NamedTuple):
    """Time t has data at the m sites `seen[starts[t]:starts[t + 1]]`, and tracks the first `reach[t]` sites.

    With P the predicted covariance and s the root of the data's precision, its factors are
    U'U = I + s P[seen, seen] s, (m, m), then G = U^-T s P[seen, :reach], (m, reach). They lie in `values` from
    `offsets[source[t]]`.
    """

    alpha: float
    precision: np.ndarray
    starts: np.ndarray
    seen: np.ndarray
    reach: np.ndarray
    offsets: np.ndarray
    source: np.ndarray
    values: np.ndarray


class Filter:
    """The factors for one value of the parameters. Its memory is reused for the next."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._values, self._white = np.empty(pattern.offsets[-1]), np.empty(pattern.seen.size)
        self._source = np.empty(pattern.times, np.int64)

    def factorise(self, shocks: np.ndarray, alpha: float, initial_variance: float, precision: np.ndarray) -> float:
        """Take `shocks` (site, site), alpha in (0, 1) and `precision` (time, site). Returns half a log determinant.

        The log likelihood, with x integrated out, is `quadratic` less this.
        """
        pattern = self._pattern
        reach = pattern.reach(alpha, TOLERANCE * min(1.0, shocks[0, 0] / initial_variance))
        layout = pattern.starts, pattern.seen, reach, pattern.offsets, self._source
        self._factors = _Factors(alpha, precision, *layout, self._values)
        return _factor_times(self._factors, shocks, initial_variance, pattern.repeats)

    def quadratic(self, information: np.ndarray, initial_mean: float) -> float:
        """The part of the log likelihood that depends on `information` (time, site)."""
        return _filter_means(self._factors, information, np.full(self._pattern.sites, initial_mean), self._white)

    def smooth(self, information: np.ndarray) -> np.ndarray:
        """The pull (time, site) when the initial mean is 0: the posterior mean of t's shocks is shocks @ pull[t]."""
        pull = np.zeros(information.shape)
        self.quadratic(information, 0.0)
        _smooth_back(self._factors, self._white, pull)
        return pull


@lean
def _factor_time(
    predicted: np.ndarray, precision: np.ndarray, seen: np.ndarray, reach: int, out: np.ndarray, scale: np.ndarray
) -> None:
    m = seen.size
    for a in range(m):
        scale[a] = math.sqrt(precision[seen[a]])
    for a in range(m):
        i, s = seen[a], scale[a]
        upper, gain, row = out[a * m :], out[m * m + a * reach :], predicted[i]
        for j in range(i):
            gain[j] = s * row[j]
        for j in range(i, reach):
            gain[j] = s * predicted[j, i]
        for b in range(a, m):
            upper[b] = gain[seen[b]] * scale[b]
        upper[a] += 1.0


@lean
def _predict(predicted: np.ndarray, explained: np.ndarray, shocks: np.ndarray, reach: int, alpha: float) -> bool:
    """Step the lower triangle of the predicted covariance on by one time. True if that left it as it was."""
    moved, limit = 0, TOLERANCE * shocks[0, 0] * (1 - alpha * alpha)
    for i in range(reach):
        row, less, more = predicted[i], explained[i], shocks[i]
        for j in range(i + 1):
            new = alpha * alpha * (row[j] - less[j]) + more[j]
            moved += abs(new - row[j]) > limit
            row[j] = new
    return moved == 0


@kernel
def _factor_times(factors: _Factors, shocks: np.ndarray, initial_variance: float, repeats: np.ndarray) -> float:
    """Fill `values` and `source`, and return the sum of log|U|. Once the covariance has settled, repeats share."""
    alpha, precision, starts, seen, reach, offsets, source, values = factors
    n = shocks.shape[0]
    predicted, explained, scale, words = np.empty((n, n)), np.empty((n, n)), np.empty(n), np.empty(4, np.int32)
    for i in range(n):
        for j in range(i + 1):
            predicted[i, j] = shocks[i, j]
        predicted[i, i] += alpha * alpha * initial_variance
    settled, log_det, total = False, 0.0, 0.0
    for t in range(source.size):
        if settled and repeats[t] and reach[t] == reach[t - 1]:
            source[t] = source[t - 1]
        else:
            source[t], log_det, m, out = t, 0.0, starts[t + 1] - starts[t], values[offsets[t] :]
            if m:
                _factor_time(predicted, precision[t], seen[starts[t] : starts[t + 1]], reach[t], out, scale)
                if not cholesky(out, m, words):
                    log_det = math.nan
                solve_transposed(out, out[m * m :], m, reach[t], words)
                for a in range(m):
                    log_det += math.log(out[a * m + a])
            if reach[t]:
                gram(out[m * m :], m, reach[t], explained, words)
            settled = _predict(predicted, explained, shocks, reach[t], alpha)
        total += log_det
    return total


@vectorised
def _filter_means(factors: _Factors, information: np.ndarray, mean: np.ndarray, white: np.ndarray) -> float:
    """Whiten the innovations into `white`, from the initial `mean`. Returns the quadratic part of the likelihood."""
    alpha, precision, starts, seen, reach, offsets, source, values = factors
    total = 0.0
    for t in range(source.size):
        m, n, stored = starts[t + 1] - starts[t], reach[t], values[offsets[source[t]] :]
        sites, w = seen[starts[t] :], white[starts[t] :]
        for j in range(mean.size):
            mean[j] *= alpha
        for a in range(m):
            s = math.sqrt(precision[t, sites[a]])
            scaled = information[t, sites[a]] / s if s > 0 else 0.0
            w[a] = scaled - s * mean[sites[a]]
            total += scaled * scaled
        for a in range(m):
            step = w[a] / stored[a * m + a]
            w[a], upper, rest, gain = step, stored[a * m + a + 1 :], w[a + 1 :], stored[m * m + a * n :]
            total -= step * step
            for b in range(m - a - 1):
                rest[b] -= upper[b] * step
            for j in range(n):
                mean[j] += gain[j] * step
    return total / 2


@vectorised
def _smooth_back(factors: _Factors, white: np.ndarray, pull: np.ndarray) -> None:
    """pull[t] = alpha pull[t + 1] + s U^-1 (white[t] - G alpha pull[t + 1]), from zeros. It uses up `white`."""
    alpha, precision, starts, seen, reach, offsets, source, values = factors
    for t in range(source.size - 1, -1, -1):
        m, n, stored = starts[t + 1] - starts[t], reach[t], values[offsets[source[t]] :]
        sites, w, now = seen[starts[t] :], white[starts[t] :], pull[t]
        if t + 1 < source.size:
            for j in range(now.size):
                now[j] = alpha * pull[t + 1, j]
        for a in range(m):
            gain, later = stored[m * m + a * n :], 0.0
            for j in range(n):
                later += gain[j] * now[j]
            w[a] -= later
        for a in range(m - 1, -1, -1):
            upper, rest, known = stored[a * m + a + 1 :], w[a + 1 :], 0.0
            for b in range(m - a - 1):
                known += upper[b] * rest[b]
            w[a] = (w[a] - known) / stored[a * m + a]
            now[sites[a]] += math.sqrt(precision[t, sites[a]]) * w[a]
