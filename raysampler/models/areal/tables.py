"""Result tables, in the outcomes' original units."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.figures.draws import estimate, settings_of
from raysampler.errors import InputError
from raysampler.models.areal import derived
from raysampler.models.areal.settings import INTERCEPT
from raysampler.readers import ReadOptions, match_ids, read_table

Level = Annotated[float, "The probability of the intervals."]
_MEASURES = {"normal": ("mean", "difference"), "poisson": ("rate", "risk ratio"), "binomial": ("odds", "odds ratio")}


def estimates(run: xr.DataTree, *, level: Level = 0.9) -> pd.DataFrame:
    """Each area's mean at each time, beside its direct estimate."""
    means = _interval(derived.area_means(run), level).drop_vars("positive")
    return _by_area(run, means.merge(derived.direct_estimates(run), join="exact"), "time", "outcome")


def change(
    run: xr.DataTree,
    *,
    start: Annotated[int | str | None, "The earlier time; by default the first with data."] = None,
    end: Annotated[int | str | None, "The later time; by default the last with data."] = None,
    level: Level = 0.9,
) -> pd.DataFrame:
    """The change in each area's mean between two times, and the probability that it rose."""
    measured = derived.measured_times(run).tolist()
    start = measured[0] if start is None else derived.time_of(run, start)
    end = measured[-1] if end is None else derived.time_of(run, end)
    changes = _interval(derived.change(run, start, end), level).rename(positive="probability_of_increase")
    return _by_area(run, changes.expand_dims(start=[start], end=[end]), "start", "end", "outcome")


def totals(run: xr.DataTree, *, weights: derived.WeightsOption = None, level: Level = 0.9) -> pd.DataFrame:
    """The sum of weight times mean over each group of areas, at each time."""
    if weights is None:
        raise InputError("Totals need `weights`: a table of the run's area column, weight and optionally group.")
    sums = _interval(derived.totals(run, **read_weights(run, weights)), level).drop_vars("positive")
    return sums.to_dataframe(["group", "time", "outcome"]).reset_index()


def coefficients(run: xr.DataTree, *, level: Level = 0.9) -> pd.DataFrame:
    """The effect of one unit of each predictor as given: a difference, a risk ratio or an odds ratio."""
    family, transform = derived.family_of(run), settings_of(run)["transform"]
    base, effect = _MEASURES[family]
    effects = _interval(derived.coefficients(run), level).drop_vars("positive")
    table = effects.to_dataframe(["outcome", "predictor"]).reset_index()
    measure = np.where(table["predictor"] == INTERCEPT, f"{base} where all predictors are 0", effect)
    table.insert(2, "measure", np.char.add(measure, f", on the {transform} scale" * (transform != "none")))
    return table


def read_weights(run: xr.DataTree, source: Any) -> dict[str, pd.Series]:
    """The `weights` and any `groups` in a table of areas."""
    area, ids = settings_of(run)["area"], run["constant_data"]["area"].to_numpy().astype(object)
    table = read_table(source, "weights", ReadOptions(), [area, "weight"])
    index = pd.Index(ids[match_ids(table, area, ids, "the run")])
    for row in index.duplicated().nonzero()[0][:1]:
        raise table.error(row, f"area '{index[row]}' is listed twice. Keep one row for each area.")
    groups = {"groups": pd.Series(table.labels("group"), index)} if table.has("group") else {}
    return {"weights": pd.Series(table.numbers("weight"), index), **groups}


def _interval(draws: xr.DataArray, level: float) -> xr.Dataset:
    return estimate(draws, level).rename(centre="median", lower=f"{50 - 50 * level:g}%", upper=f"{50 + 50 * level:g}%")


def _by_area(run: xr.DataTree, columns: xr.Dataset, *dims: str) -> pd.DataFrame:
    table, constant = columns.to_dataframe(["area", *dims]).reset_index(), run["constant_data"]
    if "name" in constant:
        table.insert(1, "name", table["area"].map(constant["name"].to_series()))
    return table
