"""The slow series and their variances, drawn together."""

import math

import numpy as np

from raysampler.models.barcast.calibrated.precisions import Precisions
from raysampler.moves.gaussian import cholesky_factor, invert_factor
from raysampler.moves.slice import slice_step


def evidence(
    waves: np.ndarray, loadings: np.ndarray, shocks: np.ndarray, precisions: Precisions
) -> tuple[np.ndarray, np.ndarray]:
    """The precision and linear term of the amplitudes' likelihood, flattened from (series, wave).

    Year t's `shocks` have the mean loadings' amplitudes waves[t], where `waves` (year, wave) are innovations too.
    """
    between = precisions.between(loadings).transpose(1, 2, 0)
    precision = np.block([[(waves.T * weights) @ waves for weights in row] for row in between])
    return precision, (loadings @ precisions.times(shocks).T @ waves).ravel()


def draw_slow(
    precision: np.ndarray, linear: np.ndarray, variances: np.ndarray, priors: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """New variances with all amplitudes integrated out, then amplitudes (wave, series) given them.

    `priors` has each variance's shape and scale. Take the amplitudes in units of their prior sd, with the posterior
    N(m, S). If one series' block of S is E diag(s) E', the data give its components the precisions p = 1 / s - 1 and
    the linear terms h = E'm / s. A variance g times as large then has the likelihood
    prod (1 + g p)^(-1/2) exp(g h^2 / (1 + g p) / 2). The order is random, so that the move is reversible.
    """
    waves, ratios = linear.size // variances.size, np.ones(variances.size)
    unit = np.repeat(np.sqrt(variances), waves)
    precision, linear = precision * np.outer(unit, unit), linear * unit

    def whitener() -> np.ndarray:
        return invert_factor(cholesky_factor(precision + np.diag(np.repeat(1 / ratios, waves))))

    root = whitener()
    covariance = root.T @ root
    for series in rng.permutation(variances.size):
        own, (shape, scale) = slice(series * waves, (series + 1) * waves), priors[series]
        spread, axes = np.linalg.eigh(covariance[own, own])
        along = covariance[:, own] @ axes
        given = np.maximum(1 / spread - 1, 0.0), (linear @ along / spread) ** 2, shape, scale / variances[series]
        ratios[series] = math.exp(slice_step(_log_density, 0.0, 2.0, rng, given))
        change = 1 / ratios[series] - 1
        covariance -= (along * (change / (1 + change * spread))) @ along.T
    root = whitener()
    amplitudes = unit * ((root @ linear + rng.standard_normal(linear.size)) @ root)
    return variances * ratios, amplitudes.reshape(-1, waves).T


def _log_density(log_ratio: float, precisions: np.ndarray, squares: np.ndarray, shape: float, scale: float) -> float:
    ratio = math.exp(log_ratio)
    widened = 1 + ratio * precisions
    return (ratio * squares / widened - np.log(widened)).sum() / 2 - shape * log_ratio - scale / ratio
