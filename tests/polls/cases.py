"""Small polls models, and their joint normal distribution written out densely."""

import numpy as np
import pandas as pd

from raysampler.models.polls import Polls
from raysampler.models.polls.simulation import campaign

POSTER = {"house_effects": False, "extra_variance": False}


def small_keys(units=4, days=7, polls=25, seed=0):
    rng = np.random.default_rng(seed)
    keys = campaign(rng, units, days, polls, pollsters=3)
    keys["polls"]["support"] = rng.uniform(0.44, 0.56, polls).round(3)
    keys["end"] += pd.Timedelta(days=2)
    return keys


REGRESSED = small_keys(units=7) | {"level_regression": True, "priors": {"level_sd": {"median": 0.02, "log_sd": 0.6}}}


def small_model(priors=(), **keys):
    scales = {"h": 2e-3, "m": 2.0, "house_sd": 0.02, "extra_sd": 0.02}
    learned = {name: {"median": median, "log_sd": 0.6} for name, median in scales.items()}
    return Polls(**small_keys() | keys, priors={"initial": {"mean": 0.45, "sd": 0.04}, **learned, **dict(priors)})


def set_shares(design, shares):
    """New results with the variances held, which makes the polls a normal likelihood."""
    design.polls = design.polls._replace(share=shares)


def support_covariance(design, sigma_alpha):
    """Of the support, flattened by day and unit."""
    days = np.arange(design.days)
    first = np.kron(np.ones((design.days,) * 2), design.initial.sd**2 * np.eye(design.units))
    return first + np.kron(np.minimum.outer(days, days), sigma_alpha)


def poll_matrix(design):
    """From the flattened support to the polls' means."""
    matrix = np.zeros((len(design.polls.day), design.days, design.units))
    matrix[np.arange(len(matrix)), design.polls.day] = design.to_series[design.polls.series]
    return matrix.reshape(len(matrix), -1)


def condition(mean, covariance, matrix, values, variances):
    gain = covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + np.diag(variances))
    return mean + gain @ (values - matrix @ mean), covariance - gain @ matrix @ covariance


def assert_normal(draws, mean, covariance):
    """Independent draws have this mean and covariance, within 5 standard errors in every entry."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.array(draws) - mean).T)
    size, count = white.shape
    assert np.abs(white.mean(1)).max() < 5 / np.sqrt(count)
    assert np.abs((white @ white.T / count - np.eye(size)) / np.sqrt(1 + np.eye(size))).max() < 5 / np.sqrt(count)
