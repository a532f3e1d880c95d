"""Draws of the field given the parameters and the filled staircase, and of new data given the field."""

import math

import numpy as np

from raysampler.contract.priors import Normal
from raysampler.models.barcast.calibrated.initial import Departure, decay
from raysampler.models.barcast.calibrated.likelihood import Likelihood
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


def draw_prior_field(root: Root, given: Parameters, initial: Normal | None, rng: np.random.Generator) -> np.ndarray:
    """field (year, site) | parameters. `root` is that of the stationary covariance."""
    shocks = rng.standard_normal((1 + len(given.slow), root.basis.shape[1])) @ root.basis.T
    if np.count_nonzero(root.remainder):
        shocks += rng.standard_normal(shocks.shape) * np.sqrt(root.remainder)
    if initial:
        shocks[0] = rng.normal(initial.mean - given.mu, initial.sd, shocks.shape[1])
    return given.mu + given.slow[:, :1] + stationary(shocks, given.alpha)[1:]


def draw_field(
    likelihood: Likelihood,
    root: Root,
    given: Parameters,
    initial: Normal | None,
    fill: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """field (year, site) | parameters, fill, data.

    It is a prior draw f* plus Cov(f, e) Var(e)^-1 (e - e*), where e* are the records' innovations simulated from f*.
    From a stationary start, the field's own innovations in a year depend on that year's e alone.
    """
    stairs, field = likelihood.stairs, draw_prior_field(root, given, initial, rng)
    simulated = draw_signal(likelihood, given, field, rng)
    surprise = stairs.innovations(likelihood.signal(given)[0] + fill - simulated, given.alpha)

    def covary(by_record: np.ndarray) -> np.ndarray:
        by_site = by_record @ root.basis[stairs.site] @ root.basis.T
        if np.count_nonzero(root.remainder):
            np.add.at(by_site.T, stairs.site, (by_record * root.remainder[stairs.site]).T)
        return by_site

    if initial:
        departure = Departure(initial, likelihood, given)
        pull = departure.times(surprise)
        start = departure.project(pull)
        field += decay(given.alpha, len(field)) * (
            initial.sd**2 * np.bincount(stairs.site, start, field.shape[1]) - covary(start)
        )
    else:
        pull = likelihood.precisions(given).times(surprise)
    shocks, pivot = np.zeros(field.shape), stairs.pivot
    shocks[: len(pull)] = covary(pull * stairs.by_column(1.0, given.slope))
    field[:pivot] += stationary(shocks[pivot::-1], given.alpha)[:0:-1]
    field[pivot:] += stationary(shocks[pivot:], given.alpha)
    return field


def draw_signal(likelihood: Likelihood, given: Parameters, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The records' signals (year, record) given the field (year, site) and the slow series."""
    stairs = likelihood.stairs
    lower, years = cholesky_factor(likelihood.covariance(given, with_field=False).total), stairs.shape[0]
    signal = (field[:years, stairs.site] - given.mu) * stairs.by_column(1.0, given.slope)
    signal += given.slow[:years, 1:] @ likelihood.slow_loadings(given)[1:]
    return signal + stationary(rng.standard_normal(stairs.shape) @ lower.T, given.alpha)


def draw_values(likelihood: Likelihood, given: Parameters, signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The observations that have these signals, with new noise in shallow samples."""
    stairs = likelihood.stairs
    further = stairs.by_column(0.0, given.noise)[stairs.column] * stairs.excess
    signal = signal + stairs.spread(rng.normal(0.0, np.sqrt(further)))
    departures = remember(signal, stairs.linked, stairs.by_column(0.0, given.memory), given.alpha)
    return stairs.average @ departures.ravel() + stairs.by_column(given.mu, given.level)[stairs.column]
