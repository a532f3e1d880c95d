"""Ratio benchmarking: within each draw, a group's areas are scaled so that they add up to a published figure."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from raysampler.analysis.figures.draws import settings_of
from raysampler.errors import InputError
from raysampler.models.areal.derived import family_of
from raysampler.models.areal.results.groups import Grouping, Weights
from raysampler.models.areal.results.sums import CELL, add_up, weighted_sums
from raysampler.readers import ReadOptions, Table, match_ids
from raysampler.readers.ids import as_label
from raysampler.readers.tables import find_table

_LARGEST_FACTOR = 2.0  # beyond it, the figure is surely in other units or of other areas
_MOST_ABOVE_ONE = 0.005  # the share of a probability's draws


class Published(NamedTuple):
    """Figures by step, group and outcome, with the groups as in sums.py. `error` blames one of them."""

    member: np.ndarray
    labels: list[str]
    where: tuple[np.ndarray, np.ndarray, np.ndarray]
    value: np.ndarray
    se: np.ndarray
    measure: str
    error: Callable[[int, str], InputError]


def read_benchmark(
    run: xr.DataTree,
    source: Any,
    weights: Weights,
    grouping: Callable[[str], Grouping],
    steps: list[int],
    outcomes: list[int],
) -> Published:
    """A table; or a number, for the whole map at the one step and outcome. `grouping` gives the groups of a column."""
    whole = Grouping(np.where(weights.listed, 0, -1), ["all"])
    if (number := _as_number(source)) is not None:
        if len(steps) > 1 or len(outcomes) > 1:
            raise InputError(
                "A number as `benchmark` is the total of one outcome at one time. Choose those with `time` and "
                "`outcome`, or give a table of the run's time column and total."
            )
        weights.need_sizes("Benchmarks to a total")
        where = np.array(steps), np.zeros(1, np.int64), np.array(outcomes)
        return Published(*whole.with_whole(weights.listed), where, np.array([number]), np.zeros(1), "total", _blame)
    time, constant = settings_of(run)["time"], run["constant_data"]
    table = find_table(source, "benchmark", ReadOptions(), ["total", "mean", time or "se"])
    if table.has("total") == table.has("mean"):
        raise InputError(f"{table.origin} needs one column of published figures, named total or mean. Give it one.")
    measure = "total" if table.has("total") else "mean"
    if measure == "total":
        weights.need_sizes("Benchmarks to a total")
    named = ("group", "region", settings_of(run).get("region") or "region")
    column = next((name for name in named if table.has(name)), None)
    member, labels = (grouping(column) if column else whole).with_whole(weights.listed)
    where = (
        _positions(table, time, constant["time"].to_numpy()),
        match_ids(table, column, labels, "the groups") if column else np.zeros(len(table), np.int64),
        _positions(table, "outcome", constant["outcome"].to_numpy()),
    )
    se = np.nan_to_num(table.numbers("se", missing=True)) if table.has("se") else np.zeros(len(table))
    value = table.numbers(measure)
    for row in np.flatnonzero((se < 0) | (5 * se > np.abs(value)))[:1]:
        raise table.error(row, f"se is {se[row]:g}, but must lie between 0 and a fifth of the {measure}. Correct it.")
    return Published(member, labels, where, value, se, measure, table.error)


def benchmarked(
    run: xr.DataTree, means: xr.DataArray, weights: Weights, published: Published
) -> tuple[xr.DataArray, np.ndarray]:
    """The scaled draws (chain, draw, time, area, outcome), and which cells (T, J, M) were scaled."""
    means, groups = means.transpose("chain", "draw", *CELL), len(published.labels)
    figure = np.full(means.shape[2:], -1)
    for row, (step, group, outcome) in enumerate(zip(*published.where, strict=True)):
        areas = (published.member == group).any(axis=0)
        if (figure[step, areas, outcome] >= 0).any():
            raise published.error(row, "an earlier row covers some of the same areas at this time. Keep one of them.")
        figure[step, areas, outcome] = row
    at = {dim: xr.Variable("row", one) for dim, one in zip(("time", "group", "outcome"), published.where, strict=True)}
    sums = weighted_sums(means, weights.values, published.member, groups).isel(at)
    own = sums.transpose("chain", "draw", "row").to_numpy()
    if published.measure == "mean":
        own /= add_up(np.broadcast_to(weights.values, figure.shape), published.member, groups)[published.where]
    _check_scale(own, published)
    factors = np.random.default_rng(0).standard_normal((*own.shape[:2], own.shape[2] + 1))
    factors -= factors.mean(axis=(0, 1))
    factors *= np.append(published.se, 0)
    factors += np.append(published.value, 1)  # the last is for the cells that no figure covers
    factors[..., :-1] /= own
    lazy = da.asarray(means.data)
    scaled = da.blockwise(
        _scale,
        "cdtjm",
        *(lazy, "cdtjm"),
        *(da.from_array(factors, (*lazy.chunks[:2], -1)), "cdk"),
        *(da.from_array(figure, lazy.chunks[2:]), "tjm"),
        concatenate=True,
        meta=np.empty((0,) * 5),
    )
    if family_of(run) == "binomial" and (scaled > 1).mean(axis=(0, 1)).max().compute() > _MOST_ABOVE_ONE:
        raise InputError("Scaling to this benchmark would take some areas' probabilities above 1. Leave it out.")
    return means.copy(data=scaled), figure >= 0


def _scale(means: np.ndarray, factors: np.ndarray, figure: np.ndarray) -> np.ndarray:
    return means * factors[:, :, figure]


def _check_scale(own: np.ndarray, published: Published) -> None:
    for row, (draws, value) in enumerate(zip(own.reshape(-1, own.shape[2]).T, published.value, strict=True)):
        typical, measure = np.median(draws), published.measure
        if draws.min() <= 0 <= draws.max():
            problem = f"the model's {measure} ({typical:.4g}) may be zero, so no ratio can scale it."
            raise published.error(row, f"{problem} Benchmark a larger group, or leave it out.")
        if not 1 / _LARGEST_FACTOR <= value / typical <= _LARGEST_FACTOR:
            units = "the outcome's units" + " times the weights'" * (measure == "total")
            problem = f"the published {measure} is {value:.4g}, but the model's is {typical:.4g}."
            raise published.error(row, f"{problem} Give it for the same areas, and in {units}.")


def _positions(table: Table, column: str | bool, known: np.ndarray) -> np.ndarray:
    """The column may be left out if there is only one choice."""
    if not isinstance(column, str) or (len(known) == 1 and not table.has(column)):
        return np.zeros(len(table), np.int64)
    table.require(column)
    return match_ids(table, column, [as_label(label) for label in known], "the run")


def _as_number(source: Any) -> float | None:
    try:
        return float(source) if isinstance(source, Real | str) else None
    except ValueError:
        return None


def _blame(row: int, text: str) -> InputError:
    return InputError(f"benchmark: {text}")
