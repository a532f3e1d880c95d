"""Simulation-based calibration: with data from the prior, the truth should rank uniformly among posterior draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.access import spaced_draws
from raysampler.analysis.predictive import replicate_needs
from raysampler.contract.capabilities import Replicates, lacking
from raysampler.contract.model import Draw
from raysampler.diagnostics.convergence import diagnose
from raysampler.diagnostics.uniformity import fractional_ranks, uniformity_p_value
from raysampler.engine.memory import sample_in_memory
from raysampler.engine.sampling import Sampling

SAMPLING = {"chains": 1, "warmup": 200, "draws": 100, "thin": 8}
"""Ranks need nearly independent draws, so these defaults keep few and thin hard."""

MISFIT = "data misfit"
_FALSE_ALARMS = 0.01

Case = dict[str, dict[str, Any]]
"""For each variable of one data set: its parameters' `ranks`, and their median `ess`."""


def rank_cases(model_type: Any, sampling: Sampling, numbers: range, **options: Any) -> list[Case]:
    """Simulate and fit the numbered data sets. Each depends on the seed and its number alone."""
    rngs = (np.random.default_rng([sampling.seed, number]) for number in numbers)
    return [_rank_case(model_type.calibration_case(rng, **options), sampling, rng) for rng in rngs]


def _rank_case(simulated: tuple[Any, Draw], sampling: Sampling, rng: np.random.Generator) -> Case:
    model, truth = simulated
    stored = {
        name: variable
        for name, variable in model.variables().items()
        if name in truth and variable.group == "posterior"
    }
    posterior = sample_in_memory(
        model, sampling.model_copy(update={"seed": int(rng.integers(2**62)), "keep": [*stored]})
    )
    quantities = {name: (posterior[name].values, truth[name]) for name in stored if stored[name].identified}
    if not lacking(model, Replicates) and set(replicate_needs(model)) <= set(stored):
        quantities[MISFIT] = _misfits(model, posterior, truth, rng)
    case = {}
    for name, (draws, true) in quantities.items():
        if draws.size:
            pooled = draws.reshape(-1, *draws.shape[2:])
            ranks = fractional_ranks(pooled, np.asarray(true, draws.dtype), rng)
            case[name] = {"ranks": np.ravel(ranks).tolist(), "ess": float(np.median(diagnose(draws).ess_bulk))}
    return case


def _misfits(model: Any, posterior: xr.Dataset, truth: Draw, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The distance from the data to a replicate, for each draw and for the truth.

    A sampler that ignored the data would rank every parameter uniformly, but not this.
    """
    observed = model.observed()["value"].to_numpy(float)
    shape = posterior.sizes["chain"], posterior.sizes["draw"]

    def misfit(draw: Draw) -> float:
        return float(np.abs(model.replicate(draw, rng) - observed).sum())

    draws = spaced_draws(posterior, replicate_needs(model), shape[0] * shape[1])
    return np.reshape([misfit(draw) for draw in draws], shape), misfit(truth)


def ranks_by_variable(cases: list[Case]) -> dict[str, list[np.ndarray]]:
    names = dict.fromkeys(name for case in cases for name in case)
    return {name: [np.array(case[name]["ranks"]) for case in cases if name in case] for name in names}


def calibration_table(cases: list[Case]) -> pd.DataFrame:
    """A row a variable. A right sampler leaves any of them not `uniform` in about 1% of studies."""
    rows = []
    variables = ranks_by_variable(cases)
    for name, ranks in variables.items():
        offsets = np.abs(np.concatenate(ranks) - 0.5)
        p_value = uniformity_p_value(ranks)
        rows.append(
            {
                "variable": name,
                "parameters": max(map(len, ranks)),
                "datasets": len(ranks),
                "ess_bulk": np.median([case[name]["ess"] for case in cases if name in case]),
                "coverage_50": np.mean(offsets < 0.25),
                "coverage_90": np.mean(offsets < 0.45),
                "p_value": p_value,
                "uniform": p_value >= _FALSE_ALARMS / len(variables),
            }
        )
    return pd.DataFrame(rows)
