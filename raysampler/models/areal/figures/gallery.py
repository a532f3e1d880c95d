"""The report's results, with the analyst's questions first: how much in all, where, which way, and how surely."""

from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from raysampler.analysis.figures.draws import settings_of
from raysampler.contract.capabilities import Gallery
from raysampler.errors import InputError
from raysampler.models.areal import tables
from raysampler.models.areal.derived import family_of, measured_times
from raysampler.models.areal.figures import maps
from raysampler.models.areal.figures.labels import area_atlas, stored_outlines
from raysampler.models.areal.figures.residuals import area_residuals
from raysampler.models.areal.figures.series import area_series, group_totals
from raysampler.models.areal.results.groups import WHOLE, read_grouping, read_weights

_MOST_OUTCOMES = 4


def gallery(
    run: xr.DataTree, outlines: Any, grouping: dict[str, Any], level: float, units: Any, total_units: Any
) -> Gallery:
    """`grouping` has the `weights`, `weight`, `by` and `groups` of the table `totals`."""
    weights = read_weights(run, grouping["weights"], grouping["weight"], grouping["groups"])
    groups = read_grouping(run, weights, grouping["by"], grouping["groups"]).labels
    outcomes, total = run["constant_data"]["outcome"].to_numpy().tolist(), grouping["weights"] is not None
    units, total_units = _by_outcome(units, outcomes, "units"), _by_outcome(total_units, outcomes, "total_units")
    outlines, measure = outlines or stored_outlines(run), "total" if total else "mean"
    mapped, interval = bool(area_atlas(run, outlines)), f"with {100 * level:g}% intervals"
    for number, outcome in enumerate(outcomes[:_MOST_OUTCOMES], 1):
        name = f"{outcome} (outcome {number} of {len(outcomes)})" if len(outcomes) > _MOST_OUTCOMES else outcome
        own, times = units[outcome], measured_times(run, outcome).tolist()
        summed = (total_units[outcome] or (own and f"{own} × {weights.basis}")) if total else own
        placed, shown = {"outlines": outlines}, {"level": level, "units": own}
        sums = partial(group_totals, run, outcome, level=level, units=summed, **grouping)
        if len(times) > 1:
            yield f"{name}: the {measure} over time", partial(sums, by=WHOLE)
        latest = f" in {times[-1]}" * bool(settings_of(run)["time"]) + f" ({summed})" * bool(summed)
        yield f"{name}: {measure}s{latest}, {interval}", partial(_latest, run, outcome, times[-1], grouping, level)
        if len(times) > 1 and len(groups) > 1:
            yield f"{name}: groups of areas", sums
        amounts = bool(run["observed_data"]["y"].sel(outcome=outcome).min() >= 0)  # a CV needs a true zero
        if mapped and len(times) > 1:
            yield f"{name}: maps over time", partial(maps.area_years, run, outcome, units=own, **placed)
        if not (mapped and len(times) > 1 and amounts):
            yield f"{name}: estimates and their uncertainty", partial(maps.area_maps, run, outcome, **placed, **shown)
        if len(times) > 1:
            heading, plot = ("trend", maps.area_trends) if len(times) > 2 else ("change", maps.area_change)
            yield f"{name}: {heading}", partial(plot, run, outcome, **placed, **shown)
        if amounts:
            yield f"{name}: precision", partial(maps.area_cv, run, outcome, **placed)
        if family_of(run) != "normal":
            yield f"{name}: the chance of a raised risk", partial(maps.area_exceedance, run, outcome, **placed)
        yield f"{name}: residuals", partial(area_residuals, run, outcome, **shown)
        if len(times) > 1:
            yield f"{name}: areas beside their direct estimates", partial(area_series, run, outcome, **shown)
    yield f"The model beside the mean of all rows, {interval}", partial(_agreement, run, level)
    if settings_of(run)["predictors"] and "beta" in run["posterior"].data_vars:
        yield f"Effects of one unit of each predictor, {interval}", partial(_effects, run, level)


def _latest(run: xr.DataTree, outcome: str, time: Any, grouping: dict[str, Any], level: float) -> pd.DataFrame:
    make = tables.means if grouping["weights"] is None else tables.totals
    table = make(run, outcome=outcome, time=time, level=level, **grouping)
    return table[["group", "areas", "n", "mean", "lower", "upper", "cv", "direct", "direct_se"]]


def _agreement(run: xr.DataTree, level: float) -> pd.DataFrame:
    table = tables.agreement(run, level=level).drop(columns="level")
    return table.assign(disagrees=table["disagrees"].map({True: "yes", False: "no"}))


def _effects(run: xr.DataTree, level: float) -> pd.DataFrame:
    return tables.coefficients(run, level=level).drop(columns="level")


def _by_outcome(given: Any, outcomes: list[str], name: str) -> dict[str, str]:
    texts = [given or ""] if given is None or isinstance(given, str) else list(given)
    if len(texts) not in (1, len(outcomes)):
        raise InputError(f"`{name}` has {len(texts)} entries. Give one, or one for each of {', '.join(outcomes)}.")
    return {outcome: texts[at % len(texts)] for at, outcome in enumerate(outcomes)}
