"""A record's memory: the filter between its values and its signal, and that filter's derivatives.

With d the value less its level, a year that is `linked` to the one before has

    d[t] - memory d[t-1] = signal[t] - alpha signal[t-1],

and any other has d[t] = signal[t]. So signal = d - gain carry, with gain = memory - alpha and
carry[t] = linked[t] (alpha carry[t-1] + d[t-1]). The Jacobian is 1. Tables are (year, record).
"""

import numpy as np

from raysampler.numerics.jit import kernel


@kernel
def forget(departures: np.ndarray, linked: np.ndarray, gain: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The signal and the carry."""
    years, records = departures.shape
    signal, carry = departures.copy(), np.zeros((years, records))
    for t in range(1, years):
        for j in range(records):
            carry[t, j] = linked[t, j] * (alpha * carry[t - 1, j] + departures[t - 1, j])
            signal[t, j] -= gain[j] * carry[t, j]
    return signal, carry


@kernel
def forget_backward(
    pull: np.ndarray, carry: np.ndarray, linked: np.ndarray, gain: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Turn the gradient `pull` by the signal into that by the departures, in place.

    Returns each record's gradient by its gain, and by alpha at a fixed gain.
    """
    years, records = pull.shape
    by_gain, by_alpha, later = np.zeros(records), np.zeros(records), np.zeros(records)
    for t in range(years - 1, -1, -1):
        for j in range(records):
            by_signal = pull[t, j]
            pull[t, j] += later[j]
            by_gain[j] -= by_signal * carry[t, j]
            by_alpha[j] += later[j] * carry[t, j]
            later[j] = linked[t, j] * (alpha * later[j] - gain[j] * by_signal)
    return by_gain, by_alpha


def remember(signal: np.ndarray, linked: np.ndarray, memory: np.ndarray, alpha: float) -> np.ndarray:
    """The departures that have this signal."""
    departures = signal.copy()
    for t in range(1, len(signal)):
        departures[t] += linked[t] * (memory * departures[t - 1] - alpha * signal[t - 1])
    return departures
