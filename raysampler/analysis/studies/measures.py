"""What a worker does for one cell of a study. Results are plain JSON, a dictionary for each row of the table."""

import time
from typing import Any

import numpy as np
import xarray as xr

from raysampler.analysis.fitting import convergence_columns, fit
from raysampler.analysis.scores import LEVEL
from raysampler.analysis.studies.calibration import rank_cases
from raysampler.analysis.studies.plan import Cell
from raysampler.analysis.validation import combine, fold_tasks, score_fold
from raysampler.contract.model import Model
from raysampler.diagnostics.labels import parameter_dims, parameter_labels
from raysampler.engine.memory import sample_in_memory
from raysampler.engine.sampling import Sampling

Rows = list[dict[str, Any]]


def measure(cell: Cell, datasets: range) -> Rows:
    """A cell's rows, or the ranks of some of a calibration's data sets."""
    if cell.inputs is None:
        return rank_cases(cell.model_type, cell.sampling, datasets, **cell.settings.model)
    model = cell.model_type(**cell.inputs.settings, **cell.inputs.tables)
    return _validation_rows(model, cell) if cell.settings.task == "validate" else [_fit_row(model, cell)]


def _fit_row(model: Model, cell: Cell) -> dict[str, Any]:
    usual = [name for name, one in model.variables().items() if one.group == "posterior" and not one.optional]
    names = list(dict.fromkeys([*(cell.sampling.keep or usual), *cell.settings.variables]))
    sample_in_memory(
        model, Sampling(chains=1, warmup=1, draws=1, thin=1, seed=0, keep=names)
    )  # keeps compiling out of the time
    started = time.process_time()
    posterior, verdict = fit(model, cell.sampling, names)
    seconds = time.process_time() - started
    row = {"parameters": verdict.parameters, **convergence_columns(verdict), "cpu_seconds": seconds}
    row["ess_per_cpu_second"] = verdict.ess_bulk / seconds
    if cell.truth is not None:
        row |= _recovery(posterior, cell.truth)
    for name in cell.settings.variables:
        draws = posterior[name].values.reshape(verdict.chains * verdict.draws, -1).astype(np.float64)
        for label, column in zip(parameter_labels(posterior[name], readable=False), draws.T, strict=True):
            row |= {f"mean of {label}": float(column.mean()), f"sd of {label}": float(column.std())}
    return row


def _recovery(posterior: xr.Dataset, truth: xr.Dataset) -> dict[str, Any]:
    """The error and coverage of the largest identified variable whose true values are known."""
    pairs = [
        xr.align(posterior[name], true)
        for name, true in truth.data_vars.items()
        if name in posterior and posterior[name].attrs.get("identified", 1)
        if set(true.dims) == set(parameter_dims(posterior[name]))
    ]
    if not pairs:
        return {}
    draws, true = max(pairs, key=lambda pair: pair[1].size)
    below = (draws < true).mean(("chain", "draw"))
    return {
        "recovered": str(draws.name),
        "rmse": float(np.sqrt(((draws.mean(("chain", "draw")) - true) ** 2).mean())),
        "coverage": float((abs(below - 0.5) <= LEVEL / 2).mean()),
    }


def _validation_rows(model: Model, cell: Cell) -> Rows:
    result = combine([score_fold(*task) for task in fold_tasks(model, cell.settings.withhold, cell.sampling)])
    folds = result.folds
    common = {"converged": bool(folds["converged"].all()), "r_hat": folds["r_hat"].max()}
    common["ess_bulk"] = folds["ess_bulk"].min()
    if result.confidence is not None:
        for column in ("share", "accuracy"):
            common |= {f"{column}_{band}": value for band, value in result.confidence[column].items()}
    rows = []
    for group, scores in result.scores.groupby("group", sort=False):
        methods = scores.droplevel("group").to_dict("index")
        row = {"group": group, **(methods.get("model") or methods["model only"])}
        for method in (method for method in methods if method not in ("model", "model only")):
            row |= {f"{method}_{name}": value for name, value in methods[method].items() if name != "n"}
        if result.precision is not None and group in result.precision.index:
            row["precision_gain"] = result.precision.loc[group, "gain"]
        rows.append(row | common)
    return rows
