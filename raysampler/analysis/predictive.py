"""Prior and posterior predictive checks: do data simulated from the model look like the real data?"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.access import Run, posterior_of, spaced_draws
from raysampler.contract.model import Draw
from raysampler.engine.origin import load_model
from raysampler.errors import InputError
from raysampler.models.base import BuiltinModel
from raysampler.models.registry import KINDS
from raysampler.store.reading import as_run

STATISTICS = ("mean", "sd", "min", "q5", "median", "q95", "max")


def posterior_predictive(run: Run, *, draws: int = 200, seed: int = 0) -> xr.Dataset:
    """Statistics of the `observed` data and of data `replicated` from about `draws` stored draws, by group.

    A `p_value` is the share of replicates above the observed statistic, ties counting half. Near 0 or 1, it marks a
    feature of the data that the model misses.
    """
    run = as_run(run)
    posterior, model = posterior_of(run), model_of(run)
    needs = replicate_needs(model)
    missing = [name for name in needs if name not in posterior]
    if missing:
        raise InputError(f"Predictive checks need {', '.join(missing)}. Sample again with them in `keep`.")
    return _check(model, spaced_draws(posterior, needs, _counted(draws)), np.random.default_rng(seed))


def prior_predictive(model: BuiltinModel[Any], *, draws: int = 200, seed: int = 0) -> xr.Dataset:
    """As `posterior_predictive`, with parameters drawn from the prior. It needs no run."""
    rng = np.random.default_rng(seed)
    return _check(model, (model.draw_prior(rng) for _ in range(_counted(draws))), rng)


def check_table(check: xr.Dataset) -> pd.DataFrame:
    """Each observed statistic beside the median and 90% range of its replicates."""
    low, median, high = check["replicated"].quantile([0.05, 0.5, 0.95], "replicate").drop_vars("quantile")
    columns = {"observed": check["observed"], "q5": low, "q50": median, "q95": high, "p_value": check["p_value"]}
    return xr.Dataset(columns).to_dataframe(["group", "statistic"])


def model_of(run: Run) -> BuiltinModel[Any]:
    if as_run(run).attrs.get("kind") not in KINDS:
        raise InputError("Predictive checks simulate data, so they need a run of a built-in model.")
    return load_model(run)


def replicate_needs(model: BuiltinModel[Any]) -> list[str]:
    return [name for name in model.replicate_needs if name in model.variables()]


def _counted(draws: int) -> int:
    if draws < 1:
        raise InputError(f"draws is {draws}, but a predictive check needs at least 1.")
    return draws


def _check(model: BuiltinModel[Any], draws: Iterable[Draw], rng: np.random.Generator) -> xr.Dataset:
    table = model.observed()
    codes, groups = pd.factorize(table["group"])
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
