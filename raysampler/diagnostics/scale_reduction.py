"""The potential scale reduction factors of Brooks and Gelman (1998), on (chain, draw, ...) arrays."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri


class Multivariate(NamedTuple):
    """The largest factor of any linear combination, as a ratio of sds.

    `paper` weights the between-chain term by 1 + 1/chains. R's `coda` weights it by 1 + 1/parameters.
    """

    paper: float
    coda: float


def scale_reduction(draws: np.ndarray, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's factor, corrected by (d + 3) / (d + 1) for d degrees of freedom, and its upper limit."""
    chains, length = draws.shape[:2]
    shifted = np.subtract(draws, draws[:1, :1], dtype=np.float64)
    variances, means = shifted.var(axis=1, ddof=1), shifted.mean(axis=1)
    squares = (means - means.mean(axis=0)) ** 2
    within, between = variances.mean(axis=0), squares.sum(axis=0) / (chains - 1)
    own, shared = 1 - 1 / length, 1 + 1 / chains
    pooled = own * within + shared * between

    within_variance = variances.var(axis=0, ddof=1) / chains
    between_variance = 2 * between**2 / (chains - 1)
    covariance = ((variances - within) * squares).sum(axis=0) / (chains * (chains - 1))
    pooled_variance = own**2 * within_variance + shared**2 * between_variance + 2 * own * shared * covariance
    with np.errstate(divide="ignore", invalid="ignore"):
        correction = 1 + 2 / (2 * pooled**2 / pooled_variance + 1)
        within_freedom = np.minimum(2 * within**2 / within_variance, 1e12)
        upper = own + fdtri(chains - 1, within_freedom, (1 + confidence) / 2) * shared * between / within
        return np.sqrt(correction * pooled / within), np.sqrt(correction * upper)


def multivariate_scale_reduction(draws: np.ndarray) -> Multivariate:
    """Of (chain, draw, parameter) draws. Constants and linear dependence, as in a symmetric matrix, are ignored."""
    chains, length, _ = draws.shape
    shifted = np.subtract(draws, draws[:1, :1], dtype=np.float64)
    shifted = shifted[:, :, shifted.any(axis=(0, 1))]
    count = shifted.shape[2]
    if not 0 < count <= chains * (length - 1) or not np.isfinite(shifted).all():
        return Multivariate(np.nan, np.nan)
    shifted /= shifted.std(axis=(0, 1))
    means = shifted.mean(axis=1)
    residuals = (shifted - means[:, None]).reshape(-1, count)
    variances, directions = np.linalg.eigh(residuals.T @ residuals / (chains * (length - 1)))
    offsets = (means - means.mean(axis=0)) @ directions
    moving = variances > 1e-10
    if np.abs(offsets[:, ~moving]).max(initial=0) > 1e-4:  # the chains differ along a direction that none moves in
        return Multivariate(np.inf, np.inf)
    largest = np.linalg.norm(offsets[:, moving] / np.sqrt(variances[moving]), 2) ** 2 / (chains - 1)
    paper, coda = (float(np.sqrt(1 - 1 / length + (1 + 1 / size) * largest)) for size in (chains, moving.sum()))
    return Multivariate(paper, coda)
