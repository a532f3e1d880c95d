"""LOO and WAIC of runs on the same observations."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.access import Run, posterior_of
from raysampler.analysis.standing import warnings_for
from raysampler.diagnostics.blocks import apply_to_variables, by_draw
from raysampler.diagnostics.convergence import Columns, in_batches
from raysampler.diagnostics.importance import FEWEST_DRAWS, pareto_limit, pointwise_terms
from raysampler.engine.origin import GivenModel, method_of
from raysampler.engine.reductions import reductions
from raysampler.errors import InputError
from raysampler.store.reading import as_run

_WAIC_PENALTY = 0.4  # Vehtari, Gelman and Gabry (2017) find WAIC unreliable above this


class Comparison(NamedTuple):
    table: pd.DataFrame
    warnings: list[str]


def compare(
    *runs: Run | Sequence[Run] | Mapping[str, Run], address: str | None = None, model: GivenModel = None
) -> pd.DataFrame:
    """A row for each run, the best first: LOO, its difference from the best, WAIC, and counts of high Pareto k.

    Give runs or stores, a list of them, or a mapping by name. Warnings are logged, and kept in `attrs["warnings"]`.
    Draws are read a block of observations at a time, on the Ray cluster at any `address`.
    """
    table, warnings = compare_runs(*runs, address=address, model=model)
    for line in warnings:
        logging.getLogger("raysampler").warning(line)
    table.attrs["warnings"] = warnings
    return table


def compare_runs(
    *given: Run | Sequence[Run] | Mapping[str, Run], address: str | None = None, model: GivenModel = None
) -> Comparison:
    runs = _by_name(given)
    likelihoods = {name: _log_likelihood(name, run) for name, run in runs.items()}
    warnings = _check_observations(runs, likelihoods)
    jacobians = {name: _log_jacobian(run, likelihoods[name], model) for name, run in runs.items()}
    warnings += _make_finite(jacobians) + _check_measures(runs, model)
    rows, loo = {}, {}
    for name, run in runs.items():
        terms = _terms(run, likelihoods[name], address)
        observed = ~np.isnan(terms["lpd"])
        if not observed.any() or not np.isfinite(terms["loo"][observed]).all():
            raise InputError(f"{name} has log likelihoods that are not finite, so it has no LOO. Leave it out.")
        loo[name] = terms["loo"] + jacobians[name]
        terms = {key: column[observed] for key, column in terms.items()}
        waic = terms["lpd"] - terms["penalty"] + jacobians[name][observed]
        sizes = likelihoods[name].sizes
        limit = pareto_limit(sizes["chain"] * sizes["draw"])
        rows[name] = {
            **dict(zip(("elpd_loo", "se"), _total(loo[name]), strict=True)),
            "p_loo": (terms["lpd"] - terms["loo"]).sum(),
            **dict(zip(("elpd_waic", "se_waic"), _total(waic), strict=True)),
            "p_waic": terms["penalty"].sum(),
            "n": int(observed.sum()),
            "high_k": int((terms["k"] > limit).sum()),
            "max_k": terms["k"].max(),
        }
        warnings += [f"{name}: {line}" for line in (*_doubts(terms, limit), *warnings_for(run, model))]
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("run").sort_values("elpd_loo", ascending=False)
    best = loo[table.index[0]]
    for name in (name for name in loo if (np.isnan(loo[name]) != np.isnan(best)).any()):
        raise InputError(f"{name} and {table.index[0]} score different observations. Fit both to the same rows.")
    differences = np.array([_total(loo[name] - best) for name in table.index])
    table.insert(2, "elpd_diff", differences[:, 0])
    table.insert(3, "se_diff", differences[:, 1])
    return Comparison(table, warnings)


def _by_name(given: Sequence[Run | Sequence[Run] | Mapping[str, Run]]) -> dict[str, xr.DataTree]:
    pairs: list[tuple[str | None, Run]] = []
    for each in given:
        if isinstance(each, xr.DataTree | str | Path):
            pairs.append((None, each))
        elif isinstance(each, Mapping):
            pairs += [(name, cast(Run, one)) for name, one in each.items()]
        else:
            pairs += [(None, one) for one in each]
    if not pairs:
        raise InputError("There is nothing to compare. Give at least one run.")
    runs = {}
    for number, (name, source) in enumerate(pairs, 1):
        run = as_run(source)
        label = str(name or (run.attrs.get("store", f"run {number}") if isinstance(source, xr.DataTree) else source))
        if label in runs:
            raise InputError(f"{label} is given twice. Give each run once, or name them in a mapping.")
        runs[label] = run
    return runs


def _log_likelihood(name: str, run: xr.DataTree) -> xr.Dataset:
    posterior = posterior_of(run)
    if "log_likelihood" not in run.children or not run["log_likelihood"].data_vars:
        raise InputError(f"{name} has no log likelihoods. Sample it again with log_likelihood = true under [sampling].")
    if (draws := posterior.sizes["chain"] * posterior.sizes["draw"]) < FEWEST_DRAWS:
        raise InputError(f"{name} has {draws} draws, but LOO needs at least {FEWEST_DRAWS}. Extend it with `resume`.")
    likelihood = run["log_likelihood"].to_dataset()
    return likelihood[sorted(map(str, likelihood.data_vars))].map(by_draw)


def _check_observations(runs: Mapping[str, xr.DataTree], likelihoods: Mapping[str, xr.Dataset]) -> list[str]:
    """Refuse runs on different observations. Gives a warning for each that cannot be checked."""
    (first, *others), cure = runs, "Fit both to the same rows, in the same order."
    shapes = {name: {key: one.shape[2:] for key, one in each.items()} for name, each in likelihoods.items()}
    data = {name: run["observed_data"].to_dataset() for name, run in runs.items() if "observed_data" in run.children}
    for name in others:
        if shapes[name] != shapes[first]:
            found = [
                ", ".join(f"{np.prod(shape):,} of {key}" for key, shape in shapes[at].items()) for at in (first, name)
            ]
            raise InputError(f"{first} and {name} are of different observations: {' against '.join(found)}. {cure}")
    for name, observed in list(data.items())[1:]:
        one, reference = next(iter(data.items()))
        for key in sorted(map(str, {*observed.data_vars, *reference.data_vars})):
            if (
                key not in observed
                or key not in reference
                or not observed[key].variable.equals(reference[key].variable)
            ):
                raise InputError(f"{one} and {name} are of different observations: their '{key}' differ. {cure}")
    unchecked = [name for name in runs if name not in data and others]
    return [f"{name} keeps no observed data, so only the number of its observations was checked." for name in unchecked]


def _check_measures(runs: Mapping[str, xr.DataTree], model: GivenModel) -> list[str]:
    said = {bool(method(run)): name for name, run in runs.items() if (method := method_of(run, "is_discrete", model))}
    if len(said) < 2:
        return []
    return [
        f"{said[True]} gives probabilities and {said[False]} densities, which can exceed 1. Their ranking holds only "
        "if the counts are large. Use `validate`, whose CRPS suits both."
    ]


def _log_jacobian(run: xr.DataTree, likelihood: xr.Dataset, model: GivenModel) -> np.ndarray:
    method = method_of(run, "log_jacobian", model)
    terms = method(run) if method else {}
    return np.concatenate(
        [np.broadcast_to(terms.get(key, 0.0), one.shape[2:]).ravel() for key, one in likelihood.items()]
    )


def _make_finite(jacobians: dict[str, np.ndarray]) -> list[str]:
    """An infinite term, as of the square root of 0, cancels only if every run has it."""
    infinite = {name: ~np.isfinite(terms) for name, terms in jacobians.items()}
    shared = np.logical_and.reduce(list(infinite.values()))
    for name, own in infinite.items():
        if (own != shared).any():
            raise InputError(
                f"The transform of {name} gives {own.sum():,} observations an infinite density, as a square root does "
                "zeros. Compare it only with runs that have the same transform, or use `validate`."
            )
        jacobians[name][shared] = 0.0
    line = (
        f"{shared.sum():,} observations have an infinite Jacobian in every run. It is left out: read only differences."
    )
    return [line] * bool(shared.any())


def _terms(run: xr.DataTree, likelihood: xr.Dataset, address: str | None) -> Columns:
    with reductions(run, address) as scheduler:
        found = apply_to_variables(partial(in_batches, pointwise_terms), list(likelihood.values()), scheduler)
    ordered = [found[str(name)] for name in likelihood if name in found]
    return {key: np.concatenate([columns[key].ravel() for columns in ordered]) for key in ordered[0]}


def _total(terms: np.ndarray) -> tuple[float, float]:
    """A sum over observations, and its standard error."""
    terms = terms[~np.isnan(terms)]
    return terms.sum(), np.sqrt(len(terms) * terms.var())


def _doubts(terms: Columns, limit: float) -> list[str]:
    high, large, count = (terms["k"] > limit).sum(), (terms["penalty"] > _WAIC_PENALTY).sum(), len(terms["k"])
    lines = [
        f"Pareto k is above {limit:.2f} for {high:,} of {count:,} observations, so LOO is unreliable, and probably too "
        "good. That is usual where an observation has an effect to itself. `validate` refits instead.",
        f"WAIC's penalty is above {_WAIC_PENALTY} for {large:,} of {count:,} observations, so WAIC is unreliable.",
    ]
    return [line for line, number in zip(lines, (high, large), strict=True) if number]
