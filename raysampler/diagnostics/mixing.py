"""R-hat and effective sample size of series that are already split, as in Vehtari et al. (2021).

Series are (parameter, half chain, draw), C-contiguous float64, and are centred in place.
"""

import numpy as np
from scipy import fft

from raysampler.numerics.jit import vectorised

FEWEST_DRAWS = 4
_WHOLE_VALUES = 1 << 18
_MOST_SEGMENTS = 16
_DIRECT_LAGS = 96
"""Up to about this lag, direct sums that stop with Geyer's sequence are cheaper than a Fourier transform."""


class Centred:
    """Series less the mean of each half chain, with the variance `within` them and the `pooled` variance."""

    def __init__(self, series: np.ndarray) -> None:
        self.series = series
        self.within, self.pooled = np.empty(len(series)), np.empty(len(series))
        _centre(series, self.within, self.pooled)

    def rhat(self) -> np.ndarray:
        """NaN for a constant, and infinite for chains stuck at different values."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.sqrt(self.pooled / self.within)

    def ess(self) -> np.ndarray:
        """A constant counts as independent draws."""
        count, halves, length = self.series.shape
        times = np.empty(count)
        _autocorrelation_times(self.series, self.within, self.pooled, np.empty((count, 0)), times)
        slow = np.flatnonzero(np.isnan(times))
        if slow.size:
            series, slow_times = self.series if slow.size == count else self.series[slow], np.empty(slow.size)
            products = (
                _lagged_products(series) if series[0].size <= _WHOLE_VALUES else _lagged_products_by_segments(series)
            )
            _autocorrelation_times(series, self.within[slow], self.pooled[slow], products, slow_times)
            times[slow] = slow_times
        size = halves * length
        return np.where(self.pooled == 0, size, size / np.maximum(times, 1 / np.log10(size)))


def _lagged_products(series: np.ndarray) -> np.ndarray:
    """The sum over half chains and t of x[t] x[t + lag], as (parameter, lag)."""
    length = series.shape[2]
    padded = fft.next_fast_len(2 * length, real=True)
    parts = fft.rfft(series, padded).view(np.float64)
    squares = np.einsum("phf,phf->pf", parts, parts)
    return np.ascontiguousarray(fft.irfft(squares[:, ::2] + squares[:, 1::2], padded)[:, :length])


def _lagged_products_by_segments(series: np.ndarray) -> np.ndarray:
    """The same, from transforms of segments. One of a whole half chain would take many times its memory."""
    count, halves, length = series.shape
    step = min(length, max(_WHOLE_VALUES // 4, -(-length // _MOST_SEGMENTS)))
    padded = fft.next_fast_len(2 * step, real=True)
    products = np.zeros((count, length))
    for p, h in np.ndindex(count, halves):
        spectra = [fft.rfft(series[p, h, first : first + step], padded) for first in range(0, length, step)]
        for gap in range(len(spectra)):
            cross = sum(early.conj() * late for early, late in zip(spectra, spectra[gap:], strict=False))
            circular, lag = fft.irfft(cross, padded), gap * step
            products[p, lag : lag + step] += circular[: min(step, length - lag)]
            if gap:
                products[p, lag - step + 1 : lag] += circular[padded - step + 1 :]
    return products


@vectorised
def _centre(series: np.ndarray, within: np.ndarray, pooled: np.ndarray) -> None:
    count, halves, length = series.shape
    for p in range(count):
        squares = grand_mean = between = 0.0
        for h in range(halves):
            row = series[p, h]
            mean, total, moves = row[0], 0.0, 0
            for t in range(length):
                total += row[t]
                moves += row[t] != mean
            if moves:  # otherwise rounding in the sum would give a constant some variance
                mean = total / length
            for t in range(length):
                row[t] -= mean
                squares += row[t] * row[t]
            step = mean - grand_mean
            grand_mean = grand_mean + step / (h + 1) if h else mean
            between += step * step * h / (h + 1)
        within[p] = squares / (halves * (length - 1))
        pooled[p] = squares / (halves * length) + between / (halves - 1)


@vectorised
def _autocorrelation_times(
    series: np.ndarray, within: np.ndarray, pooled: np.ndarray, products: np.ndarray, times: np.ndarray
) -> None:
    """Geyer's initial monotone sequence. With no lagged `products` given, a time that needs many lags is NaN."""
    count, halves, length = series.shape
    for p in range(count):
        times[p] = 1.0
        lag, total, smallest = 0, 0.0, 4.0
        while pooled[p] > 0:
            at_lag = at_next = 0.0
            if products.shape[1]:
                at_lag, at_next = products[p, lag], products[p, lag + 1]
            elif lag > _DIRECT_LAGS:
                times[p] = np.nan
                break
            else:
                for h in range(halves):
                    row, ahead, further = series[p, h], series[p, h, lag:], series[p, h, lag + 1 :]
                    for t in range(further.size):
                        at_lag += row[t] * ahead[t]
                        at_next += row[t] * further[t]
                    at_lag += row[further.size] * row[length - 1]
            even = 1 - (within[p] - at_lag / (halves * length)) / pooled[p] if lag else 1.0
            pair = even + 1 - (within[p] - at_next / (halves * length)) / pooled[p]
            if pair <= 0 or lag + 4 >= length:
                times[p] = 2 * total - 1 + (even if even > 0 or pair >= 0 else 0.0)
                break
            smallest = min(smallest, pair)
            total += smallest
            lag += 2
