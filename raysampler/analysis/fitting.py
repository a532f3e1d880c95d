"""Fits that leave no store: the folds of a validation and the cells of a study."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from raysampler.contract.model import Model
from raysampler.diagnostics.verdict import Verdict, judge
from raysampler.engine.memory import sample_in_memory
from raysampler.engine.sampling import Sampling
from raysampler.errors import InputError
from raysampler.settings import parse

_MOST_BYTES = 512 << 20
_SMALL = 1000


def resample(sampling: Sampling, changes: Mapping[str, Any]) -> Sampling:
    """Settings with some keys changed. TOML has no None, so `until = false` removes a stopping rule too."""
    keys = sampling.model_dump() | dict(changes)
    if changes.get("chains") == 1 and "until" not in changes:  # one chain has no other to be compared with
        keys["until"] = None
    return parse(Sampling, keys | {"until": None if keys["until"] is False else keys["until"]}, "sampling")


def check_place(ray: bool, address: str | None) -> None:
    if address and not ray:
        raise InputError("Give --address, to fit on a Ray cluster, or --no-ray, to fit in this process; not both.")


def parameter_counts(model: Model) -> dict[str, int]:
    """The size of one draw of each variable."""
    sizes = {dim: len(labels) for dim, labels in model.coords().items()}
    return {name: int(np.prod([sizes[dim] for dim in one.dims])) for name, one in model.variables().items()}


def with_small_variables(model: Model, needs: Collection[str]) -> list[str]:
    """The variables that are needed, and the small identified ones too, to judge a fit's convergence."""
    counts = parameter_counts(model)
    small = [
        name
        for name, one in model.variables().items()
        if one.group == "posterior" and one.identified and not one.optional and counts[name] <= _SMALL
    ]
    return list(dict.fromkeys([*needs, *small]))


def fit(model: Model, sampling: Sampling, names: Collection[str]) -> tuple[xr.Dataset, Verdict]:
    """Draws of the named variables, thinned further where they would not fit in 512 MiB, and the verdict on them."""
    counts, variables = parameter_counts(model), model.variables()
    draw_bytes = sum(counts[name] * np.dtype(variables[name].dtype).itemsize for name in names)
    factor = min(sampling.draws, max(1, -(-draw_bytes * sampling.chains * sampling.draws // _MOST_BYTES)))
    changes: dict[str, Any] = {"keep": list(names), "draws": sampling.draws // factor, "thin": sampling.thin * factor}
    judged = any(variables[name].identified for name in names)
    changes |= {"log_likelihood": False, "until": sampling.until if judged else None}
    posterior = sample_in_memory(model, resample(sampling, changes))
    limits = (sampling.until.rhat, sampling.until.ess) if sampling.until else ()
    return posterior, judge(posterior, *limits, scheduler="synchronous", superchains=sampling.superchains)


def convergence_columns(verdict: Verdict) -> dict[str, Any]:
    return {
        "draws": verdict.draws,
        "converged": verdict.converged,
        "r_hat": verdict.rhat,
        "ess_bulk": verdict.ess_bulk,
        "ess_tail": verdict.ess_tail,
    }
