"""Posterior summaries and diagnostics of every parameter, in one pass over the stored draws."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.access import Names, Run, opened, select
from raysampler.diagnostics.blocks import apply_to_variables, parameter_count
from raysampler.diagnostics.convergence import Columns, describe_series, in_batches
from raysampler.diagnostics.labels import parameter_labels
from raysampler.diagnostics.nested import can_nest
from raysampler.diagnostics.verdict import FAULT_COLUMNS, Tally, Verdict, find_faults, identified
from raysampler.engine.origin import GivenModel
from raysampler.engine.reductions import reductions
from raysampler.engine.sampling import Until
from raysampler.errors import InputError

QUANTILES = (0.025, 0.5, 0.975)
ROWS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Estimates:
    """One variable's statistics, each flattened like a draw."""

    variable: xr.DataArray
    columns: Columns

    def __len__(self) -> int:
        return parameter_count(self.variable)

    def table(self, positions: np.ndarray, readable: bool = False) -> pd.DataFrame:
        index = pd.Index(parameter_labels(self.variable, positions, readable), name="parameter")
        return pd.DataFrame({name: column[positions] for name, column in self.columns.items()}, index)

    def spans(self) -> Iterator[np.ndarray]:
        """The positions of all parameters, in runs short enough to label at once."""
        return (np.arange(at, min(at + ROWS_AT_ONCE, len(self))) for at in range(0, len(self), ROWS_AT_ONCE))


@dataclass(frozen=True)
class Summary:
    """The estimates of some variables, and the verdict on those that are identified, if any."""

    estimates: list[Estimates]
    verdict: Verdict | None

    def parts(self) -> Iterator[pd.DataFrame]:
        return (one.table(span) for one in self.estimates for span in one.spans())

    def shortened(self, rows: int) -> pd.DataFrame:
        """About `rows` rows. Small variables stay whole; large ones show their first rows and their worst."""
        sizes = np.array([len(one) for one in self.estimates])
        most = max([3, *(limit for limit in range(1, rows + 1) if np.minimum(sizes, limit).sum() <= rows)])
        parts = []
        for one in self.estimates:
            shown = np.arange(min(len(one), most))
            if len(one) > most:
                shown[-1] += np.argmin(np.nan_to_num(one.columns["ess_bulk"][most - 1 :]))
            parts.append(one.table(shown, readable=True))
        return pd.concat(parts)


def summary(
    run: Run | xr.DataArray,
    variables: Names = None,
    *,
    quantiles: Sequence[float] = QUANTILES,
    address: str | None = None,
    model: GivenModel = None,
) -> pd.DataFrame:
    """A row for each parameter: mean, sd, quantiles, Monte Carlo errors, bulk and tail ESS, and R-hat.

    Draws are read a block of parameters at a time, on the Ray cluster at `address`, on a Ray that is already running,
    or else on local threads. In a run with superchains, R-hat is nested.
    """
    return pd.concat(summarise(run, variables, quantiles=quantiles, address=address, model=model).parts())


def summarise(
    run: Run | xr.DataArray,
    variables: Names = None,
    *,
    quantiles: Sequence[float] = QUANTILES,
    address: str | None = None,
    model: GivenModel = None,
) -> Summary:
    """The same statistics by variable, with the verdict against the run's own convergence targets."""
    for quantile in quantiles:
        if not 0 <= quantile <= 1:
            raise InputError(f"The quantile {quantile:g} is not between 0 and 1. Write 5% as 0.05.")
    run = opened(run)
    chosen = [variable for variable in select(run, variables, model) if parameter_count(variable)]
    if not chosen:
        raise InputError("The chosen variables have no parameters in this model. Choose others.")
    targets = Until.model_validate_json(run.attrs.get("targets", "{}"))
    superchains = superchains_of(run)
    statistics = partial(
        in_batches, partial(_statistics, quantiles=tuple(quantiles), targets=targets, superchains=superchains)
    )
    with reductions(run, address) as scheduler:
        results = apply_to_variables(statistics, chosen, scheduler)

    beside = {name for group in run.children.values() if group.name != "posterior" for name in group.data_vars}
    beside -= set(run["posterior"].data_vars)
    judged = xr.Dataset({one.name: one for one in chosen if one.name not in beside})
    tally = Tally(judged, targets.rhat, targets.ess, superchains)
    for variable in sorted(identified(judged), key=parameter_count):
        tally.add(variable, [0] * (variable.ndim - 2), results[str(variable.name)])
    estimates = [
        Estimates(one, {key: part.ravel() for key, part in results[str(one.name)].items() if key not in FAULT_COLUMNS})
        for one in chosen
    ]
    return Summary(estimates, tally.verdict() if identified(judged) else None)


def superchains_of(run: xr.DataTree) -> int | None:
    """The number of the run's superchains. None if it has none, or if a selection of chains has broken them up."""
    superchains = json.loads(run.attrs.get("sampling", "{}")).get("superchains")
    if not superchains:
        return None
    chains = np.asarray(run["posterior"]["chain"])
    in_turn = np.array_equal(chains % superchains, np.arange(len(chains)) % superchains)
    return superchains if in_turn and can_nest(len(chains), superchains) else None


def _statistics(series: np.ndarray, quantiles: Sequence[float], targets: Until, superchains: int | None) -> Columns:
    columns = describe_series(series, quantiles, superchains)
    return columns | find_faults(series, columns, targets.rhat, targets.ess, superchains)
