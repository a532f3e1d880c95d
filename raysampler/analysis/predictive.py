"""Prior and posterior predictive checks: do data simulated from the model look like the real data?"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.access import Run, posterior_of, spaced_draws
from raysampler.analysis.scores import group_column
from raysampler.contract.capabilities import DrawsPrior, Replicates, require
from raysampler.contract.model import Draw
from raysampler.engine.origin import GivenModel, load_model
from raysampler.errors import InputError
from raysampler.store.reading import as_run

STATISTICS = ("mean", "sd", "min", "q5", "median", "q95", "max")


def posterior_predictive(run: Run, *, draws: int = 200, seed: int = 0, model: GivenModel = None) -> xr.Dataset:
    """Statistics of the `observed` data and of data `replicated` from about `draws` stored draws, by group.

    A `p_value` is the share of replicates above the observed statistic, ties counting half. Near 0 or 1, it marks a
    feature of the data that the model misses.
    """
    run = as_run(run)
    posterior, fitted = posterior_of(run), load_model(run, model)
    require(fitted, "predictive checks", Replicates)
    needs = replicate_needs(fitted)
    missing = [name for name in needs if name not in posterior]
    if missing:
        raise InputError(f"Predictive checks need {', '.join(missing)}. Sample again with them in `keep`.")
    return _check(fitted, spaced_draws(posterior, needs, _counted(draws)), np.random.default_rng(seed))


def prior_predictive(model: Any, *, draws: int = 200, seed: int = 0) -> xr.Dataset:
    """As `posterior_predictive`, with parameters drawn from the prior. It needs no run."""
    require(model, "prior predictive checks", DrawsPrior, Replicates)
    rng = np.random.default_rng(seed)
    return _check(model, (model.draw_prior(rng) for _ in range(_counted(draws))), rng)


def check_table(check: xr.Dataset) -> pd.DataFrame:
    """Each observed statistic beside the median and 90% range of its replicates."""
    low, median, high = check["replicated"].quantile([0.05, 0.5, 0.95], "replicate").drop_vars("quantile")
    columns = {"observed": check["observed"], "q5": low, "q50": median, "q95": high, "p_value": check["p_value"]}
    return xr.Dataset(columns).to_dataframe(["group", "statistic"])


def replicate_needs(model: Any) -> list[str]:
    variables = model.variables()
    usual = [name for name, one in variables.items() if one.group == "posterior" and not one.optional]
    return [name for name in getattr(model, "replicate_needs", usual) if name in variables]


def _counted(draws: int) -> int:
    if draws < 1:
        raise InputError(f"draws is {draws}, but a predictive check needs at least 1.")
    return draws


def _check(model: Any, draws: Iterable[Draw], rng: np.random.Generator) -> xr.Dataset:
    table = model.observed()
    codes, groups = pd.factorize(group_column(table))
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def statistics(values: np.ndarray) -> np.ndarray:
        parts = (np.sort(values[own].astype(np.float64)) for own in rows)
        return np.array([[x.mean(), x.std(), *np.quantile(x, (0, 0.05, 0.5, 0.95, 1))] for x in parts])

    observed = statistics(table["value"].to_numpy())
    replicated = np.array([statistics(np.asarray(model.replicate(draw, rng))) for draw in draws])
    dims = ("group", "statistic")
    return xr.Dataset(
        {
            "observed": (dims, observed),
            "replicated": (("replicate", *dims), replicated),
            "p_value": (dims, (1 + np.sign(replicated - observed)).mean(axis=0) / 2),
        },
        {"group": np.array([str(group) for group in groups], object), "statistic": list(STATISTICS)},
    )
