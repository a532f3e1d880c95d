"""Draws of the whole field: one from the prior, corrected by the data (Durbin and Koopman's simulation smoother)."""

import math
from collections.abc import Callable

import numpy as np

from raysampler.models.barcast.kernels.evidence import Evidence
from raysampler.models.barcast.priors import Prior
from raysampler.models.barcast.scalars import Scalars
from raysampler.models.barcast.space import Root
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.streams import fill_normal, normal, stream

Smoother = Callable[[np.ndarray], np.ndarray]
"""From information to pull, both (year, site with data), for a field whose prior mean is zero.

The posterior mean of a year's shocks is their covariance times that year's pull.
"""


def draw_prior_field(root: Root, scalars: Scalars, prior: Prior, years: int, key: int) -> tuple[np.ndarray, np.ndarray]:
    """field - mu as (year, site), and the standard normal shocks of the factors as (year, factor)."""
    sites, factors = root.basis.shape
    shocks, initial = np.empty((years, factors)), np.empty(sites)
    fill_normal(key, 0, shocks)
    fill_normal(key, 1, initial)
    field = shocks @ root.basis.T
    if np.count_nonzero(root.remainder):
        own = np.empty((years, sites))
        fill_normal(key, 2, own)
        field += own * np.sqrt(root.remainder)
    accumulate(scalars.alpha, prior.initial_mean - scalars.mu + math.sqrt(prior.initial_variance) * initial, field)
    return field, shocks


def draw_field(
    root: Root, scalars: Scalars, prior: Prior, evidence: Evidence, smooth: Smoother, key: int
) -> tuple[np.ndarray, np.ndarray]:
    """The field (year, site) and its factors' shocks (year, factor), given the scalars and the data.

    x = x* + E[x | data - data*], where the starred come from the prior and the expectation takes a prior mean of 0.
    """
    years, seen = evidence.precision.shape
    field, shocks = draw_prior_field(root, scalars, prior, years, key)
    pull = smooth(_information_gap(evidence.precision, evidence.information, field, key, 3))
    shifts = pull @ root.basis[:seen]
    correction, initial = shifts @ root.basis.T, np.zeros(field.shape[1])
    if np.count_nonzero(root.remainder):
        correction[:, :seen] += pull * root.remainder[:seen]
    initial[:seen] = prior.initial_variance * scalars.alpha * pull[0]
    accumulate(scalars.alpha, initial, correction)
    return scalars.mu + field + correction, shocks + shifts


@lean
def accumulate(alpha: float, initial: np.ndarray, shocks: np.ndarray) -> None:
    """Turn (year, site) shocks into their autoregression in place, from `initial` in the year before the first."""
    for t in range(shocks.shape[0]):
        before, now = shocks[t - 1] if t else initial, shocks[t]
        for i in range(now.size):
            now[i] += alpha * before[i]


@kernel
def _information_gap(
    precision: np.ndarray, information: np.ndarray, field: np.ndarray, key: int, block: int
) -> np.ndarray:
    """The information in the real data less that in data simulated from `field`, all (year, site).

    The simulated information is N(precision field, precision).
    """
    rng, out = stream(key, block), np.empty(precision.shape)
    for t in range(precision.shape[0]):
        for i in range(precision.shape[1]):
            weight = precision[t, i]
            out[t, i] = (
                information[t, i] - weight * field[t, i] + math.sqrt(weight) * normal(rng) if weight > 0 else 0.0
            )
    return out
