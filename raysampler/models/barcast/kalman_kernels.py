"""The Kalman filter and smoother of x = field - mu, over the sites with data.

Year t has data at the m sites `seen[starts[t]:starts[t + 1]]`, and tracks the first `reach[t]` sites. With P the
predicted covariance and s the root of the data's precision, its factors are L L' = I + s P[seen, seen] s, (m, m),
then G = L^-1 s P[seen, :reach], (m, reach). They lie in `factors` from `offsets[source[t]]`.
"""

import math

import numpy as np

from raysampler.numerics.jit import kernel, lean, vectorised
from raysampler.numerics.lapack import cholesky, gram, solve_lower

TOLERANCE = 1e-12
"""A covariance counts as settled, and a starting value as forgotten, when its relative effect is below this."""


@lean
def _factor_year(
    predicted: np.ndarray, precision: np.ndarray, seen: np.ndarray, reach: int, out: np.ndarray, scale: np.ndarray
) -> None:
    m = seen.size
    for a in range(m):
        scale[a] = math.sqrt(precision[seen[a]])
    for a in range(m):
        i, s = seen[a], scale[a]
        lower, gain, row = out[a * m :], out[m * m + a * reach :], predicted[i]
        for b in range(a + 1):
            lower[b] = s * row[seen[b]] * scale[b]
        lower[a] += 1.0
        for j in range(i):
            gain[j] = s * row[j]
        for j in range(i, reach):
            gain[j] = s * predicted[j, i]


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
    first: int,
    stop: int,
    spans: np.ndarray,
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
    log_det: np.ndarray,
) -> None:
    """Fill `factors`, `source` and log|L| for blocks of years. A row of `spans` is (run-in from, first year, stop).

    Once the covariance has settled, years that repeat a pattern of data point at the same factors.
    """
    n = shocks.shape[0]
    predicted, explained = np.empty((n, n)), np.empty((n, n))
    spare, scale, words = np.empty(2 * n * n), np.empty(n), np.empty(4, np.int32)
    for block in range(first, stop):
        run_in, begin, end = spans[block, 0], spans[block, 1], spans[block, 2]
        for i in range(n):
            for j in range(i + 1):
                predicted[i, j] = shocks[i, j] / (1 - alpha * alpha) if run_in else shocks[i, j]
            if not run_in:
                predicted[i, i] += alpha * alpha * initial_variance
        settled = False
        for t in range(run_in, end):
            if settled and t > begin and repeats[t] and reach[t] == reach[t - 1]:
                source[t], log_det[t] = source[t - 1], log_det[t - 1]
                continue
            m, out = starts[t + 1] - starts[t], factors[offsets[t] :] if t >= begin else spare[0:]
            total = 0.0
            if m:
                _factor_year(predicted, precision[t], seen[starts[t] : starts[t + 1]], reach[t], out, scale)
                total = 0.0 if cholesky(out, m, words) else math.nan
                solve_lower(out, out[m * m :], m, reach[t], words)
                for a in range(m):
                    total += math.log(out[a * m + a])
            if reach[t]:
                gram(out[m * m :], m, reach[t], explained, words)
            settled = _predict(predicted, explained, shocks, reach[t], alpha)
            if t >= begin:
                source[t], log_det[t] = t, total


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
            s, lower = math.sqrt(precision[t, sites[a]]), year[a * m :]
            scaled = information[t, sites[a]] / s if s > 0 else 0.0
            innovation = scaled - s * mean[sites[a]]
            for b in range(a):
                innovation -= lower[b] * w[b]
            w[a] = innovation / lower[a]
            total += scaled * scaled - w[a] * w[a]
        for a in range(m):
            gain, step = year[m * m + a * n :], w[a]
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
    """pull[t] = alpha pull[t + 1] + s L^-T (white[t] - G alpha pull[t + 1]), from zeros. It uses up `white`."""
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
            lower = year[a * m :]
            solved = w[a] / lower[a]
            for b in range(a):
                w[b] -= lower[b] * solved
            now[sites[a]] += math.sqrt(precision[t, sites[a]]) * solved
