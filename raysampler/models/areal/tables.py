"""Result tables, in the outcomes' original units."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import rankdata

from raysampler.analysis.figures.draws import check_level, reduced, settings_of
from raysampler.contract.capabilities import ResultTable
from raysampler.errors import InputError
from raysampler.models.areal import derived
from raysampler.models.areal.results.agreement import compare_totals
from raysampler.models.areal.results.domains import Domains, describe
from raysampler.models.areal.results.options import Level
from raysampler.models.areal.settings import INTERCEPT

Start = Annotated[int | str | None, "The earlier time; by default the first with data."]
End = Annotated[int | str | None, "The later time; by default the last with data."]

_MEASURES = {"normal": ("mean", "difference"), "poisson": ("rate", "risk ratio"), "binomial": ("odds", "odds ratio")}


def result_tables(run: xr.DataTree) -> dict[str, ResultTable]:
    over_time = [change, trends] if run["constant_data"].sizes["time"] > 1 else []
    tables = [estimates, means, totals, *over_time, ranks, exceedance, agreement, coefficients]
    return {table.__name__: table for table in tables}


def _of_domains(**fixed: Any) -> Callable[[Callable[..., pd.DataFrame]], ResultTable]:
    """Gives a table the options of `Domains`, but for those that are `fixed`."""
    fixed = {"grouped": False} | fixed
    first, *choices = inspect.signature(Domains).parameters.values()
    shared = [one for one in choices if one.name not in fixed]

    def decorate(make: Callable[..., pd.DataFrame]) -> ResultTable:
        def table(run: xr.DataTree, **options: Any) -> pd.DataFrame:
            chosen = {one.name: options.pop(one.name) for one in shared if one.name in options}
            return make(Domains(run, **chosen, **fixed), **options)

        own = list(inspect.signature(make).parameters.values())[1:]
        table.__name__, table.__doc__ = make.__name__, make.__doc__
        vars(table)["__signature__"] = inspect.Signature([first, *own, *shared])
        return table

    return decorate


def levels(domains: Domains, level: float) -> xr.Dataset:
    """The direct estimates beside the model's, by time, domain and outcome."""
    columns = domains.direct().merge(describe(domains.draws, level).drop_vars("positive"), join="exact")
    return _stamped(domains, columns, level)


@_of_domains(by=None, groups=None, total=False)
def estimates(domains: Domains, *, level: Level = 0.9) -> pd.DataFrame:
    """Each area's mean at each time, with its interval and CV, beside its direct estimate."""
    return domains.table(levels(domains, level))


@_of_domains(grouped=True, total=False)
def means(domains: Domains, *, level: Level = 0.9) -> pd.DataFrame:
    """The weighted mean of the whole map, and of each region or group, beside its direct estimate."""
    return domains.table(levels(domains, level))


@_of_domains(grouped=True, total=True)
def totals(domains: Domains, *, level: Level = 0.9) -> pd.DataFrame:
    """Size times mean, summed over the whole map and each region or group, beside its direct estimate."""
    return domains.table(levels(domains, level))


@_of_domains(time=None)
def change(domains: Domains, *, start: Start = None, end: End = None, level: Level = 0.9) -> pd.DataFrame:
    """The change in each area or group between two times, and the probability that it rose."""
    first, last = domains.span(start, end)
    domains.check_scaled_alike([first, last])
    before, after = (domains.draws.isel(time=step, drop=True) for step in (first, last))
    columns = domains.direct_change(first, last).merge(_signed(after - before, level))
    percent = describe(100 * (after / before.where(before > 0) - 1), level)
    columns = columns.assign(percent=percent["median"], percent_lower=percent["lower"], percent_upper=percent["upper"])
    return domains.table(_stamped(domains, columns, level, first), **_ends(domains, first, last))


@_of_domains(time=None)
def trends(domains: Domains, *, start: Start = None, end: End = None, level: Level = 0.9) -> pd.DataFrame:
    """The slope of a straight line through each area's or group's path, and the probability that it rises."""
    first, last = sorted(domains.span(start, end))
    domains.check_scaled_alike(slice(first, last + 1))
    path = domains.draws.isel(time=slice(first, last + 1))
    numbered = path["time"].dtype.kind == "i"
    time = path["time"].to_numpy() if numbered else np.arange(path.sizes["time"])
    centred = time - time.mean()
    slope = (path * xr.Variable("time", centred / (centred @ centred))).sum("time", skipna=False)
    per = settings_of(domains.run)["time"] if numbered else "step"
    columns = _stamped(domains, _signed(slope, level), level, first)
    return domains.table(columns, **_ends(domains, first, last), per=per)


@_of_domains()
def ranks(domains: Domains, *, level: Level = 0.9) -> pd.DataFrame:
    """Each area's or group's rank from the highest, with its interval, and the probability of being at either end."""
    check_level(level)
    ranked = np.arange(int(not domains.are_areas), len(domains.labels))  # the whole map is no rival
    if len(ranked) < 2:
        raise InputError("There is only one area or group, so nothing to rank. Choose another grouping in `by`.")
    draws = domains.draws.isel(domain=slice(ranked[0], None))

    def statistics(series: np.ndarray) -> dict[str, np.ndarray]:
        lower, upper = np.quantile(series, [(1 - level) / 2, (1 + level) / 2], axis=1, method="inverted_cdf")
        ends = {"probability_highest": series == 1, "probability_lowest": series == len(ranked)}
        return {"rank_lower": lower, "rank_upper": upper} | {name: one.mean(axis=1) for name, one in ends.items()}

    mean = reduced(draws, lambda series: {"mean": series.mean(axis=1, dtype=float)})["mean"]
    for at in ranked[mean.isnull().any(["time", "outcome"]).to_numpy()][:1]:
        raise InputError(f"'{domains.labels.iloc[at, 0]}' weighs nothing, so has no rank. Give `weights`.")
    places = reduced(_ranked(draws), statistics).assign(mean=mean, rank=_ranked(mean))
    places = places[["mean", "rank", "rank_lower", "rank_upper", "probability_highest", "probability_lowest"]]
    places = places.assign({name: places[name].astype(np.int64) for name in ("rank", "rank_lower", "rank_upper")})
    table = domains.table(_stamped(domains, places.assign_coords(domain=ranked), level))
    order = [table["rank"], *(pd.factorize(table[name])[0] for name in ("time", "outcome"))]
    return table.iloc[np.lexsort(order)].reset_index(drop=True)


@_of_domains()
def exceedance(domains: Domains, *, threshold: Annotated[float, "In the outcome's own units."]) -> pd.DataFrame:
    """The probability that each area or group is above a threshold."""
    if not np.isfinite(threshold):
        raise InputError(f"threshold is {threshold}. Give a number, in the outcome's own units.")

    def statistics(series: np.ndarray) -> dict[str, np.ndarray]:
        mean = series.mean(axis=1, dtype=float)
        chance = np.where(np.isnan(mean), np.nan, (series > threshold).mean(axis=1))
        return {"mean": mean, "threshold": np.full(len(series), float(threshold)), "probability": chance}

    return domains.table(_stamped(domains, reduced(domains.draws, statistics)))


def agreement(run: xr.DataTree, *, level: Level = 0.9) -> pd.DataFrame:
    """The check of the model against the direct estimates: the mean of all rows, in each region and overall."""
    return compare_totals(run, level).assign(level=level)


def coefficients(run: xr.DataTree, *, level: Level = 0.9) -> pd.DataFrame:
    """The effect of one unit of each predictor as given: a difference, a risk ratio or an odds ratio."""
    family, transform = derived.family_of(run), settings_of(run)["transform"]
    scale = f", on the {transform} scale" * (transform != "none")
    zeros = settings_of(run).get("zeros", False)
    parts = [_effects(derived.coefficients(run), *_MEASURES[family], scale + ", among values not zero" * zeros, level)]
    if zeros:
        presence = derived.coefficients(run, presence=True)
        parts.append(_effects(presence, *_MEASURES["binomial"], ", of a value not being zero", level))
    return pd.concat(parts, ignore_index=True).assign(level=level)


def export_columns(run: xr.DataTree, variable: str, summary: xr.Dataset) -> xr.Dataset:
    """Names for whatever is by area; and for the areas' means, their CVs and direct estimates."""
    constant = run["constant_data"].to_dataset()
    columns = constant[["name"] * ("name" in constant and "area" in summary.dims)]
    if variable != "area_mean" and not (variable == "mu" and _mu_is_the_mean(run)):
        return columns
    direct = derived.direct_estimates(run)
    cv = summary["sd"] / abs(summary["mean"].where(summary["mean"] != 0))
    return columns.assign(n=direct["units"], direct=direct["direct"], direct_se=direct["direct_se"], cv=cv)


def also_exported(run: xr.DataTree) -> list[str]:
    whole = {"time", "area", "outcome"} <= set(run["posterior"].dims)  # a selection may have dropped one
    return ["area_mean"] * (whole and not _mu_is_the_mean(run) and derived.has_means(run))


def _mu_is_the_mean(run: xr.DataTree) -> bool:
    settings = settings_of(run)
    return derived.family_of(run) == "normal" and settings["transform"] == "none" and not settings.get("zeros")


def _effects(draws: xr.DataArray, base: str, effect: str, suffix: str, level: float) -> pd.DataFrame:
    """No mean is given: that of a ratio can lie far outside its interval."""
    table = describe(draws, level)[["median", "lower", "upper"]].to_dataframe(["outcome", "predictor"]).reset_index()
    measure = np.where(table["predictor"] == INTERCEPT, f"{base} where all predictors are 0", effect)
    table.insert(2, "measure", np.char.add(measure, suffix))
    return table


def _signed(draws: xr.DataArray, level: float) -> xr.Dataset:
    return describe(draws, level).drop_vars("cv").rename(positive="probability_of_increase")


def _ranked(values: xr.DataArray) -> xr.DataArray:
    """1 for the highest domain."""
    rank = partial(rankdata, method="ordinal", axis=values.get_axis_num("domain"))
    if values.chunks is None:
        return values.copy(data=rank(-values.data))
    lazy = values.chunk({"domain": -1}).data
    return values.copy(data=lazy.map_blocks(lambda block: rank(-block).astype(np.float32), dtype=np.float32))


def _ends(domains: Domains, first: int, last: int) -> dict[str, Any]:
    times = domains.draws["time"].to_numpy().tolist()
    return {"start": times[first], "end": times[last]}


def _stamped(domains: Domains, columns: xr.Dataset, level: float | None = None, step: int | None = None) -> xr.Dataset:
    """With the intervals' level and what was benchmarked, since a table travels without the command that made it."""
    columns = columns if level is None else columns.assign(level=level)
    if domains.scaled is None:
        return columns
    scaled = domains.scaled if step is None else domains.scaled.isel(time=step, drop=True)
    return columns.assign(benchmarked=scaled.isel(domain=columns["domain"].to_numpy()))
