"""Draws of the field given the parameters and the filled staircase, and of new data given the field."""

import math

import numpy as np

from raysampler.models.barcast.calibrated.likelihood import Likelihood, innovations, weigh, whiten
from raysampler.models.barcast.calibrated.parameters import Parameters
from raysampler.models.barcast.kernels.field import accumulate
from raysampler.models.barcast.kernels.memory import remember
from raysampler.models.barcast.space import Root
from raysampler.moves.gaussian import cholesky_factor


def stationary(shocks: np.ndarray, alpha: float) -> np.ndarray:
    """The autoregression down the rows that has the same covariance in every year as the independent `shocks`."""
    path = np.array(shocks, order="C")
    path[1:] *= math.sqrt(1 - alpha**2)
    accumulate(alpha, np.zeros(path.shape[1]), path)
    return path


def draw_shocks(root: Root, years: int, rng: np.random.Generator) -> np.ndarray:
    shocks = rng.standard_normal((years, root.basis.shape[1])) @ root.basis.T
    if np.count_nonzero(root.remainder):
        shocks += rng.standard_normal(shocks.shape) * np.sqrt(root.remainder)
    return shocks


def draw_field(
    likelihood: Likelihood, root: Root, given: Parameters, fill: np.ndarray, years: int, rng: np.random.Generator
) -> np.ndarray:
    """field (year, site) | parameters, fill, data. `root` is that of the covariance of the field's shocks.

    Backward innovations are independent between years, so each year's is a prior draw f* plus
    Cov(f, e) C^-1 (e - e*), where e* are the records' innovations simulated from f*.
    """
    stairs, scale, known = likelihood.stairs, 1 / (1 - given.alpha**2), likelihood.stairs.shape[0]
    shocks, slope = draw_shocks(root, years, rng) * math.sqrt(scale), stairs.by_column(1.0, given.slope)
    simulated = shocks[:known, stairs.site] * slope + _draw_errors(likelihood, given, rng)
    whitener, real = likelihood.whitener(given), innovations(likelihood.signal(given)[0] + fill, given.alpha)
    pull = weigh(whiten(real - simulated, whitener, stairs.inside), whitener) * (slope * scale)
    shocks[:known] += pull @ root.basis[stairs.site] @ root.basis.T
    if np.count_nonzero(root.remainder):
        np.add.at(shocks[:known].T, stairs.site, (pull * root.remainder[stairs.site]).T)
    past = stationary(shocks[:known][::-1], given.alpha)[::-1]
    future = stationary(np.vstack([past[-1], shocks[known:]]), given.alpha)
    return given.mu + given.slow[:, :1] + np.vstack([past[:-1], future])


def draw_values(likelihood: Likelihood, given: Parameters, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """New observations given the field (year, site) and the slow series, with new shared signals and noise."""
    stairs = likelihood.stairs
    slow = given.slow[: stairs.shape[0]]
    signal = (field[: len(slow), stairs.site] - given.mu - slow[:, :1]) * stairs.by_column(1.0, given.slope)
    signal += stationary(_draw_errors(likelihood, given, rng), given.alpha)
    further = stairs.by_column(0.0, given.noise)[stairs.column] * stairs.excess
    signal += stairs.spread(rng.normal(0.0, np.sqrt(further)))
    departures = remember(signal, stairs.linked, stairs.by_column(0.0, given.memory), given.alpha)
    departures += slow @ likelihood.slow_loadings(given)
    return stairs.average @ departures.ravel() + stairs.by_column(given.mu, given.level)[stairs.column]


def _draw_errors(likelihood: Likelihood, given: Parameters, rng: np.random.Generator) -> np.ndarray:
    """Independent years of each record's shared signal plus noise."""
    lower = cholesky_factor(likelihood.covariance(given, with_field=False).total)
    return rng.standard_normal(likelihood.stairs.shape) @ lower.T
