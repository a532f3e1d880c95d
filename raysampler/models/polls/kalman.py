"""A Kalman filter and smoother for a random walk read one series at a time, with no matrix factorised.

Reading n sees series[n] on day[n], and days never decrease. Its gain is the covariance of the walk with the
standardised innovation, so the walk's filtered covariance is first_cov + day step_cov - sum of gain gain'.
"""

import math

import numpy as np

from raysampler.numerics.combination import subtract_rows
from raysampler.numerics.jit import vectorised


@vectorised
def fill_gains(
    first_cov: np.ndarray,
    step_cov: np.ndarray,
    day: np.ndarray,
    series: np.ndarray,
    noise: np.ndarray,
    gains: np.ndarray,
    scale: np.ndarray,
    included: np.ndarray,
) -> None:
    """Fill `gains` (reading, series) and `scale` (reading), the innovations' inverse sds.

    A reading needs one row of the filtered covariance, so each row catches up on the gains only when it is read.
    `first_cov` is overwritten, and `included` (series) must come in as zeros.
    """
    width = len(step_cov)
    for n in range(len(day)):
        i = series[n]
        row = first_cov[i]
        subtract_rows(row, gains[:, i], gains, included[i], n)
        included[i] = n
        elapsed, step, gain = float(day[n]), step_cov[i], gains[n]
        inverse_sd = 1 / math.sqrt(row[i] + elapsed * step[i] + noise[n])
        for k in range(width):
            gain[k] = (row[k] + elapsed * step[k]) * inverse_sd
        scale[n] = inverse_sd


@vectorised
def standardise(series: np.ndarray, gains: np.ndarray, scale: np.ndarray, values: np.ndarray, mean: np.ndarray) -> None:
    """Turn the readings' `values` into standardised innovations, and the first day's `mean` into the last's."""
    for n in range(len(series)):
        innovation = (values[n] - mean[series[n]]) * scale[n]
        values[n] = innovation
        gain = gains[n]
        for k in range(len(mean)):
            mean[k] += innovation * gain[k]


@vectorised
def fill_scores(
    day: np.ndarray, series: np.ndarray, gains: np.ndarray, scale: np.ndarray, innovations: np.ndarray, out: np.ndarray
) -> None:
    """Fill zeroed `out` (day, series) so that the smoothed step into day t is step_cov @ out[t].

    The smoothed first day is its prior mean + first_cov @ out[0].
    """
    n = len(day) - 1
    for t in range(day[n], -1, -1):
        score = out[t]
        while n >= 0 and day[n] == t:
            explained, gain = 0.0, gains[n]
            for k in range(len(score)):
                explained += gain[k] * score[k]
            score[series[n]] += (innovations[n] - explained) * scale[n]
            n -= 1
        if t > 0:
            for k in range(len(score)):
                out[t - 1, k] = score[k]


@vectorised
def accumulate(steps: np.ndarray) -> None:
    """Turn steps (day, series) into their running sums, several times faster than NumPy does."""
    for t in range(1, len(steps)):
        before, today = steps[t - 1], steps[t]
        for k in range(len(today)):
            today[k] += before[k]
