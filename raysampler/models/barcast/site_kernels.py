"""Scalar Kalman filters for the predictive process: given the knots, each site's own path is a separate AR(1).

Arrays are (year, site), with the sites innermost so that they fill vector registers.
"""

import math

import numpy as np

from raysampler.numerics.jit import kernel

_YEARS_PER_LOG = 8  # determinants are multiplied up for this long, since a log costs more than all the rest


@kernel
def site_likelihood(
    precision: np.ndarray,
    information: np.ndarray,
    shared: np.ndarray,
    remainder: np.ndarray,
    alpha: float,
    initial_mean: float,
    initial_variance: float,
) -> float:
    """log E exp(information x - precision x^2 / 2), for x = shared + paths whose shocks have variance `remainder`."""
    years, sites = precision.shape
    mean, variance, product, total = np.empty(sites), np.empty(sites), np.empty(sites), np.empty(sites)
    for i in range(sites):
        mean[i], variance[i], product[i], total[i] = initial_mean, initial_variance, 1.0, 0.0
    for t in range(years):
        for i in range(sites):
            own, spread = alpha * mean[i], alpha * alpha * variance[i] + remainder[i]
            expected, growth = own + shared[t, i], 1 + precision[t, i] * spread
            surprise, shrunk = information[t, i] - precision[t, i] * expected, spread / growth
            mean[i], variance[i] = own + shrunk * surprise, shrunk
            total[i] += expected * (information[t, i] + surprise) + shrunk * surprise * surprise
            product[i] *= growth
        if (years - 1 - t) % _YEARS_PER_LOG == 0:
            for i in range(sites):
                total[i] -= math.log(product[i])
                product[i] = 1.0
    for i in range(1, sites):
        total[0] += total[i]
    return total[0] / 2


@kernel
def site_pull(
    precision: np.ndarray, information: np.ndarray, remainder: np.ndarray, alpha: float, initial_variance: float
) -> np.ndarray:
    """The pull of the data on each site's own shocks, when the prior mean is zero and nothing is shared."""
    years, sites = precision.shape
    pull, shrink = np.empty((years, sites)), np.empty((years, sites))
    mean, variance = np.empty(sites), np.empty(sites)
    for i in range(sites):
        mean[i], variance[i] = 0.0, initial_variance
    for t in range(years):
        for i in range(sites):
            own, spread = alpha * mean[i], alpha * alpha * variance[i] + remainder[i]
            kept, surprise = 1 / (1 + precision[t, i] * spread), information[t, i] - precision[t, i] * own
            mean[i], variance[i] = own + spread * kept * surprise, spread * kept
            pull[t, i], shrink[t, i] = kept * surprise, kept
    for t in range(years - 2, -1, -1):
        now, later = pull[t], pull[t + 1]
        for i in range(sites):
            now[i] += shrink[t, i] * alpha * later[i]
    return pull
