"""Small polls models, and their joint normal distribution written out densely."""

import json

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from raysampler.models.polls import Polls
from raysampler.models.polls.simulation import campaign, with_parties, with_periods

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


def anchored(keys):
    """The keys that add a known result in two units and the nation, and fundamentals in all units but one."""
    names = [keys["support"]] if isinstance(keys.get("support"), str) else keys.get("support", ["support"])
    shares = keys["polls"][names].mean().to_dict()
    known = pd.DataFrame({"unit": ["unit1", "unit3", "nation"], "date": ["2030-06-01", "2030-06-04", "2030-06-02"]})
    units = keys["units"].assign(**{f"expected_{name}": share for name, share in shares.items()}, doubt=0.02)
    fundamentals = [f"expected_{name}" for name in names]
    units.loc[0, fundamentals] = units.loc[1, fundamentals[1:]] = np.nan
    return {"known": known.assign(**shares), "units": units, "fundamentals": fundamentals, "fundamentals_sd": "doubt"}


def with_everything(keys):
    """Field periods, known results and fundamentals."""
    return with_periods(keys, np.random.default_rng(1)) | anchored(keys)


def party_keys(units=3, parties=3, days=7, polls=25, gaps=True):
    """With `gaps`, some polls leave out a party or two."""
    rng = np.random.default_rng(0)
    keys = with_parties(campaign(rng, units, days, polls, pollsters=3), parties)
    keys["end"] += pd.Timedelta(days=2)
    keys["polls"][keys["support"]] += rng.uniform(-0.02, 0.02, (polls, parties)).round(3)
    if gaps:
        keys["polls"].loc[::3, "party2"] = keys["polls"].loc[::6, "party3"] = np.nan
    return keys


def one_series(keys):
    single = {key: keys[key] for key in ("support", "date", "start", "end") if key in keys}
    return single | {"polls": keys["polls"].drop(columns="unit")}


def party_model(keys, **priors):
    scales = {"h": 5e-4, "m": 2.0, "house_sd": 0.015, "extra_sd": 0.015, "level_sd": 0.015}
    learned = {name: {"median": median, "log_sd": 0.5} for name, median in scales.items()}
    learned |= {"house_memory": {"median": 6, "log_sd": 0.7}} if keys.get("house_drift") else {}
    learned |= {"campaign_pace": {"median": 1.5, "log_sd": 0.3}} if keys.get("campaign_days") else {}
    return Polls(**{"level_regression": False} | keys, priors={"initial": {"sd": 0.015}, **learned, **priors})


def run_of(model, **draws):
    """A run with these draws (chain, draw, ...)."""
    coords, variables = model.coords(), model.variables()
    posterior = xr.Dataset({name: (("chain", "draw", *variables[name].dims), one) for name, one in draws.items()})
    posterior = posterior.assign_coords({dim: coords[dim] for dim in posterior.dims if dim in coords})
    run = xr.DataTree.from_dict({"posterior": posterior, **model.datasets()})
    run.attrs = {"settings": json.dumps(model.inputs.settings), "kind": "polls"}
    return run


def support_covariance(design, sigma_alpha):
    """Of the support, flattened by day and unit."""
    days = np.arange(design.days)
    first = np.kron(np.ones((design.days,) * 2), design.initial.sd**2 * np.eye(design.units))
    return first + np.kron(np.minimum.outer(days, days), sigma_alpha)


def poll_matrix(design):
    """From the flattened support to the polls' means."""
    matrix = np.zeros((len(design.polls.day), design.days, design.units))
    for row, first, last, series in zip(
        matrix, design.polls.first_day, design.polls.day, design.polls.series, strict=True
    ):
        row[first : last + 1] = design.to_series[series] / (last - first + 1)
    return matrix.reshape(len(matrix), -1)


def condition(mean, covariance, matrix, values, variances):
    noise = variances if np.ndim(variances) == 2 else np.diag(variances)
    gain = covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + noise)
    return mean + gain @ (values - matrix @ mean), covariance - gain @ matrix @ covariance


def assert_normal(draws, mean, covariance):
    """Independent draws have this mean and covariance, within 5 standard errors in every entry."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.array(draws) - mean).T)
    size, count = white.shape
    assert np.abs(white.mean(1)).max() < 5 / np.sqrt(count)
    assert np.abs((white @ white.T / count - np.eye(size)) / np.sqrt(1 + np.eye(size))).max() < 5 / np.sqrt(count)


def assert_moments(chain, mean, covariance):
    """A chain (draw, value) has these means and variances, within 5 standard errors of 60 batches."""
    white = (chain - mean) / np.sqrt(np.diag(covariance))
    for moments in (white, white**2 - 1):
        batches = moments.reshape(60, -1, len(mean)).mean(1)
        assert np.abs(batches.mean(0) / stats.sem(batches)).max() < 5
