"""Each observation's leave-one-out and WAIC terms, from draws of its log likelihood.

The weights are Pareto-smoothed (Vehtari, Simpson, Gelman, Yao and Gabry, 2024), with Zhang and Stephens' (2009) fit.
"""

import math

import numpy as np
from scipy.special import exprel, logsumexp, softmax

from raysampler.diagnostics.convergence import Columns

FEWEST_DRAWS = 100


def pareto_limit(draws: int) -> float:
    """The k above which this many draws give no reliable estimate."""
    return min(1 - 1 / math.log10(draws), 0.7)


def pointwise_terms(series: np.ndarray) -> Columns:
    """From (observation, chain, draw): the log predictive density `lpd`, `loo`, WAIC's `penalty`, and Pareto `k`."""
    values = -np.sort(-series.reshape(len(series), -1).astype(np.float64), axis=1)
    with np.errstate(all="ignore"):
        log_weights = values[:, -1:] - values  # ascending, to 0
        k = _smooth_tail(log_weights)
        return {
            "lpd": logsumexp(values, axis=1) - math.log(values.shape[1]),
            "loo": logsumexp(values + log_weights, axis=1) - logsumexp(log_weights, axis=1),
            "penalty": values.var(axis=1, ddof=1),
            "k": k,
        }


def _smooth_tail(log_weights: np.ndarray) -> np.ndarray:
    """Replace the largest of each row's sorted weights by a generalised Pareto's quantiles, and give its shape."""
    draws = log_weights.shape[1]
    length = math.ceil(min(draws / 5, 3 * math.sqrt(draws)))
    floor = np.exp(log_weights[:, -length - 1, None])
    excess = np.exp(log_weights[:, -length:]) - floor
    k, scale = _fit_pareto(excess)
    depth = -np.log1p(-(np.arange(length) + 0.5) / length)
    smoothed = np.minimum(np.log(floor + scale[:, None] * depth * exprel(k[:, None] * depth)), 0)
    fitted = np.isfinite(k) & np.isfinite(smoothed).all(axis=1)
    log_weights[fitted, -length:] = smoothed[fitted]
    return np.where(fitted, k, np.where(floor[:, 0] > 0.5, 0.0, np.inf))  # ties near the top are bounded weights


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape, pulled weakly towards 0.5, and the scale of each row's ascending values."""
    n = excess.shape[1]
    points = 30 + int(math.sqrt(n))
    grid = 1 / excess[:, -1] + (1 - np.sqrt(points / (np.arange(points) + 0.5)))[:, None] / (
        3 * excess[:, int(n / 4 + 0.5) - 1]
    )
    shapes = np.array([np.log1p(-rate[:, None] * excess).mean(axis=1) for rate in grid])
    rate = (softmax(n * (np.log(-grid / shapes) - shapes - 1), axis=0) * grid).sum(axis=0)
    k = np.log1p(-rate[:, None] * excess).mean(axis=1)
    return (n * k + 5) / (n + 10), -k / rate
