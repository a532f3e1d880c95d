"""The Kalman filter and smoother of x = field - mu, over the sites with data.

Year t has data at the m sites `seen[starts[t]:starts[t + 1]]`, and tracks the first `reach[t]` sites. With P the
predicted covariance and s the root of the data's precision, its factors are U'U = I + s P[seen, seen] s, (m, m),
then G = U^-T s P[seen, :reach], (m, reach). They lie in `factors` from `offsets[source[t]]`.
"""

import math

import numpy as np

from raysampler.numerics.jit import kernel, lean, vectorised
from raysampler.numerics.lapack import cholesky, gram, solve_transposed

TOLERANCE = 1e-10
"""A covariance counts as settled, and how a site began as forgotten, when its relative effect is below this."""


@lean
def _factor_year(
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
    """Step the lower triangle of the predicted covariance on a year. True if that left it as it was."""
    moved, limit = 0, TOLERANCE * shocks[0, 0] * (1 - alpha * alpha)
    for i in range(reach):
        row, less, more = predicted[i], explained[i], shocks[i]
        for j in range(i + 1):
            new = alpha * alpha * (row[j] - less[j]) + more[j]
            moved += abs(new - row[j]) > limit
            row[j] = new
    return moved == 0


@kernel
def factor_years(
    shocks: np.ndarray,
    alpha: float,
    initial_variance: float,
    precision: np.ndarray,
    repeats: np.ndarray,
    starts: np.ndarray,
    seen: np.ndarray,
    reach: np.ndarray,
    offsets: np.ndarray,
    source: np.ndarray,
    factors: np.ndarray,
) -> float:
    """Fill `factors` and `source`, and return the sum of log|U|.

    Once the covariance has settled, years that repeat a pattern of data point at the same factors.
    """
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
            source[t], log_det, m, out = t, 0.0, starts[t + 1] - starts[t], factors[offsets[t] :]
            if m:
                _factor_year(predicted, precision[t], seen[starts[t] : starts[t + 1]], reach[t], out, scale)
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
def filter_means(
    information: np.ndarray,
    mean: np.ndarray,
    white: np.ndarray,
    alpha: float,
    precision: np.ndarray,
    starts: np.ndarray,
    seen: np.ndarray,
    reach: np.ndarray,
    offsets: np.ndarray,
    source: np.ndarray,
    factors: np.ndarray,
) -> float:
    """Whiten the innovations into `white`, from the initial `mean`. Returns the quadratic part of the likelihood."""
    total = 0.0
    for t in range(source.size):
        m, n, year = starts[t + 1] - starts[t], reach[t], factors[offsets[source[t]] :]
        sites, w = seen[starts[t] :], white[starts[t] :]
        for j in range(mean.size):
            mean[j] *= alpha
        for a in range(m):
            s = math.sqrt(precision[t, sites[a]])
            scaled = information[t, sites[a]] / s if s > 0 else 0.0
            w[a] = scaled - s * mean[sites[a]]
            total += scaled * scaled
        for a in range(m):
            step = w[a] / year[a * m + a]
            w[a], upper, rest, gain = step, year[a * m + a + 1 :], w[a + 1 :], year[m * m + a * n :]
            total -= step * step
            for b in range(m - a - 1):
                rest[b] -= upper[b] * step
            for j in range(n):
                mean[j] += gain[j] * step
    return total / 2


@vectorised
def smooth_back(
    white: np.ndarray,
    pull: np.ndarray,
    alpha: float,
    precision: np.ndarray,
    starts: np.ndarray,
    seen: np.ndarray,
    reach: np.ndarray,
    offsets: np.ndarray,
    source: np.ndarray,
    factors: np.ndarray,
) -> None:
    """pull[t] = alpha pull[t + 1] + s U^-1 (white[t] - G alpha pull[t + 1]), from zeros. It uses up `white`."""
    for t in range(source.size - 1, -1, -1):
        m, n, year = starts[t + 1] - starts[t], reach[t], factors[offsets[source[t]] :]
        sites, w, now = seen[starts[t] :], white[starts[t] :], pull[t]
        if t + 1 < source.size:
            for j in range(now.size):
                now[j] = alpha * pull[t + 1, j]
        for a in range(m):
            gain, later = year[m * m + a * n :], 0.0
            for j in range(n):
                later += gain[j] * now[j]
            w[a] -= later
        for a in range(m - 1, -1, -1):
            upper, rest, known = year[a * m + a + 1 :], w[a + 1 :], 0.0
            for b in range(m - a - 1):
                known += upper[b] * rest[b]
            w[a] = (w[a] - known) / year[a * m + a]
            now[sites[a]] += math.sqrt(precision[t, sites[a]]) * w[a]
