"""A vector random walk that is read one series at a time, so that no matrix is factorised.

x[0] ~ N(mean, first_cov), and x[t] = x[t-1] + N(0, step_cov). Reading n is x[time[n], series[n]] + N(0, noise[n]).
Its gain is the covariance of the walk with its standardised innovation, so the filtered covariance is
first_cov + t step_cov - sum of gain gain'.
"""

import math
from typing import NamedTuple

import numpy as np

from raysampler.numerics.combination import subtract_rows
from raysampler.numerics.jit import vectorised


class Readings(NamedTuple):
    """Each reading's time, which never decreases, and its series. Unsigned integers are fastest."""

    time: np.ndarray
    series: np.ndarray


class Filter:
    """The `gains` (reading, series) under one pair of covariances, and `scale`, the innovations' inverse sds.

    Where the steps' covariances are different multiples of `step_cov`, `elapsed` sums those up to each reading.
    """

    def __init__(
        self,
        readings: Readings,
        noise: np.ndarray,
        first_cov: np.ndarray,
        step_cov: np.ndarray,
        elapsed: np.ndarray | None = None,
    ) -> None:
        self.readings, self._width = readings, len(step_cov)
        self.gains, self.scale = np.empty((len(noise), self._width)), np.empty(len(noise))
        included, time = np.zeros(self._width, int), readings.time if elapsed is None else elapsed
        _fill_gains(first_cov.copy(), step_cov, time, readings.series, noise, self.gains, self.scale, included)

    def log_likelihood(self, errors: np.ndarray) -> float:
        """Of the readings less their prior means, with the walk integrated out and up to a constant."""
        innovations = self.innovations(errors)
        return float(np.log(self.scale).sum() - 0.5 * innovations @ innovations)

    def smooth(self, errors: np.ndarray, times: int) -> np.ndarray:
        """The pull (time, series): the step into t has posterior mean its covariance @ pull[t].

        That of x[0] is its prior mean + first_cov @ pull[0].
        """
        pull = np.zeros((times, self._width))
        _fill_pull(*self.readings, self.gains, self.scale, self.innovations(errors), pull)
        return pull

    def innovations(self, errors: np.ndarray) -> np.ndarray:
        """The errors made independent and standard normal. Those of a regressor give generalised least squares."""
        values = errors.copy()
        _standardise(self.readings.series, self.gains, self.scale, values, np.zeros(self._width))
        return values


@vectorised
def _fill_gains(
    first_cov: np.ndarray,
    step_cov: np.ndarray,
    time: np.ndarray,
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
    for n in range(len(time)):
        i = series[n]
        row = first_cov[i]
        subtract_rows(row, gains[:, i], gains, included[i], n)
        included[i] = n
        elapsed, step, gain = float(time[n]), step_cov[i], gains[n]
        inverse_sd = 1 / math.sqrt(row[i] + elapsed * step[i] + noise[n])
        for k in range(width):
            gain[k] = (row[k] + elapsed * step[k]) * inverse_sd
        scale[n] = inverse_sd


@vectorised
def _standardise(
    series: np.ndarray, gains: np.ndarray, scale: np.ndarray, values: np.ndarray, mean: np.ndarray
) -> None:
    """Turn the readings' `values` into standardised innovations, and the first time's `mean` into the last's."""
    for n in range(len(series)):
        innovation = (values[n] - mean[series[n]]) * scale[n]
        values[n] = innovation
        gain = gains[n]
        for k in range(len(mean)):
            mean[k] += innovation * gain[k]


@vectorised
def _fill_pull(
    time: np.ndarray, series: np.ndarray, gains: np.ndarray, scale: np.ndarray, innovations: np.ndarray, out: np.ndarray
) -> None:
    """Fill zeroed `out` (time, series), going back in time."""
    n = len(time) - 1
    for t in range(time[n], -1, -1):
        score = out[t]
        while n >= 0 and time[n] == t:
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
    """Turn steps (time, series) into their running sums, several times faster than NumPy does."""
    for t in range(1, len(steps)):
        before, now = steps[t - 1], steps[t]
        for k in range(len(now)):
            now[k] += before[k]
