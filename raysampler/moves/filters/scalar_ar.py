"""Independent scalar autoregressions, one a site: x[t] = alpha x[t-1] + N(0, shock_variance[site]).

They start from x[-1] ~ N(initial_mean, initial_variance). The data's log likelihood is
sum(information x - precision x^2 / 2). Arrays are (time, site), so that the sites fill vector registers.
"""

import math

import numpy as np

from raysampler.numerics.jit import kernel

_TIMES_PER_LOG = 8  # determinants are multiplied up for this long, since a log costs more than all the rest


@kernel
def log_likelihood(
    precision: np.ndarray,
    information: np.ndarray,
    shared: np.ndarray,
    shock_variance: np.ndarray,
    alpha: float,
    initial_mean: float,
    initial_variance: float,
) -> float:
    """log E exp(information x - precision x^2 / 2), where x is the autoregressions plus `shared`."""
    times, sites = precision.shape
    mean, variance, product, total = np.empty(sites), np.empty(sites), np.empty(sites), np.empty(sites)
    for i in range(sites):
        mean[i], variance[i], product[i], total[i] = initial_mean, initial_variance, 1.0, 0.0
    for t in range(times):
        for i in range(sites):
            own, spread = alpha * mean[i], alpha * alpha * variance[i] + shock_variance[i]
            expected, growth = own + shared[t, i], 1 + precision[t, i] * spread
            surprise, shrunk = information[t, i] - precision[t, i] * expected, spread / growth
            mean[i], variance[i] = own + shrunk * surprise, shrunk
            total[i] += expected * (information[t, i] + surprise) + shrunk * surprise * surprise
            product[i] *= growth
        if (times - 1 - t) % _TIMES_PER_LOG == 0:
            for i in range(sites):
                total[i] -= math.log(product[i])
                product[i] = 1.0
    for i in range(1, sites):
        total[0] += total[i]
    return total[0] / 2


@kernel
def smooth(
    precision: np.ndarray, information: np.ndarray, shock_variance: np.ndarray, alpha: float, initial_variance: float
) -> np.ndarray:
    """The pull (time, site) when the initial mean is 0: a shock's posterior mean is its variance times its pull."""
    times, sites = precision.shape
    pull, shrink = np.empty((times, sites)), np.empty((times, sites))
    mean, variance = np.empty(sites), np.empty(sites)
    for i in range(sites):
        mean[i], variance[i] = 0.0, initial_variance
    for t in range(times):
        for i in range(sites):
            own, spread = alpha * mean[i], alpha * alpha * variance[i] + shock_variance[i]
            kept, surprise = 1 / (1 + precision[t, i] * spread), information[t, i] - precision[t, i] * own
            mean[i], variance[i] = own + spread * kept * surprise, spread * kept
            pull[t, i], shrink[t, i] = kept * surprise, kept
    for t in range(times - 2, -1, -1):
        now, later = pull[t], pull[t + 1]
        for i in range(sites):
            now[i] += shrink[t, i] * alpha * later[i]
    return pull
