"""How much each area weighs, and which groups the areas form, from the user's tables or else from the run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.figures.draws import settings_of
from raysampler.errors import InputError, suggest
from raysampler.models.areal.derived import by_area, family_of
from raysampler.models.areal.results.direct import sample_sizes
from raysampler.models.areal.results.sums import CELL
from raysampler.readers import ReadOptions, Table, match_ids, read_table
from raysampler.readers.ids import as_label
from raysampler.readers.table import refuse_repeats

WHOLE = "all"


class AreaTable(NamedTuple):
    table: Table
    area: np.ndarray  # each row's position among the run's


@dataclass(frozen=True)
class Weights:
    """`values` broadcast to (T, J, M), and are 0 where an area is not `listed`. Only sizes give totals."""

    values: np.ndarray
    listed: np.ndarray
    basis: str
    are_sizes: bool = True
    source: AreaTable | None = None

    def need_sizes(self, purpose: str) -> None:
        if not self.are_sizes:
            raise InputError(
                f"{purpose} need `weights`: a table of the run's area column and each area's size, such as its "
                "hectares. Name that column in `weight`, unless it is called weight."
            )


class Grouping(NamedTuple):
    """Each area's group, or -1, and the groups' labels."""

    group: np.ndarray
    labels: list[str]

    def with_whole(self, listed: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The `member` array of sums.py and its labels, led by the whole map."""
        whole = np.where(listed, 0, -1)
        if self.labels == [WHOLE] and np.array_equal(self.group, whole):
            return whole[None], [WHOLE]
        name = f"({WHOLE})" if WHOLE in self.labels else WHOLE
        return np.stack([whole, np.where(self.group < 0, -1, self.group + 1)]), [name, *self.labels]


def read_weights(run: xr.DataTree, source: Any, column: str | None, groups: Any = None) -> Weights:
    """From a table, or a mapping by area. With `groups`, a mapping may hold anything for the areas outside them."""
    ids = area_ids(run)
    if source is None:
        if column is not None:
            raise InputError(f"`weight` names the column '{column}', so give the table that has it as `weights`.")
        return _own_weights(run)
    if isinstance(source, Mapping | pd.Series):
        given = pd.to_numeric(by_area(source, ids, "weights"), errors="coerce").astype(float)
        for area in given.index[~np.isfinite(given)][: int(groups is None)]:
            raise InputError(f"Area '{ids[area]}' has no numeric weight. Give it one, or leave it out.")
        values = given.reindex(range(len(ids))).to_numpy()
        listed = np.isfinite(values)
        return Weights(np.where(listed, values, 0)[:, None], listed, str(given.name or "weight"))
    table, area = rows = _read_areas(run, source, "weights")
    column, time = column or "weight", settings_of(run)["time"]
    if not table.has(column):
        raise InputError(
            f"{table.origin} has no column '{column}'. Name its sizes in `weight`. {suggest(column, table.columns)}"
        )
    listed, times, step = np.isin(np.arange(len(ids)), area), np.zeros(1), np.zeros(len(table), np.int64)
    if time and table.has(time) and len(table) > listed.sum():
        times = run["constant_data"]["time"].to_numpy()
        step = match_ids(table, time, [as_label(label) for label in times], "the run")
    refuse_repeats(table, step * len(ids) + area, lambda row: f"area '{ids[area[row]]}' is listed twice.")
    values = np.where(listed, np.nan, np.zeros((len(times), 1)))
    values[step, area] = table.numbers(column)
    for at, missing in np.argwhere(np.isnan(values))[:1]:
        raise InputError(
            f"{table.origin} has no row for area '{ids[missing]}' in {times[at]}. Give each area a row for every "
            "step, or one for all."
        )
    return Weights(values[..., None], listed, column, source=rows)


def read_grouping(run: xr.DataTree, weights: Weights, by: str | None, groups: Any) -> Grouping:
    """By default, the column `group` of `groups` or else of the weights' table, and failing that the run's regions."""
    ids, chosen = area_ids(run), groups is not None
    if by == WHOLE:
        labels = pd.Series(WHOLE, np.flatnonzero(weights.listed))
    elif isinstance(groups, Mapping | pd.Series):
        labels = by_area(groups, ids, "groups").dropna().map(as_label)
    else:
        rows = _read_areas(run, groups, "groups") if chosen else weights.source
        if rows and rows.table.has(by or "group"):
            labels = _column(rows, by or "group", ids)
        elif by in ("region", settings_of(run).get("region")) if by else not chosen:
            labels = pd.Series(run["constant_data"]["area_region"].to_numpy().tolist())[weights.listed]
        elif rows:
            known = dict.fromkeys([*rows.table.columns, "region", WHOLE])
            problem = f"{rows.table.origin} has no column '{by or 'group'}' to group by. Name one in `by`."
            raise InputError(f"{problem} {suggest(by or 'group', known)}")
        else:
            raise InputError(f"`by` is '{by}'. Give area, region or all, or give `groups`: a table with that column.")
    if labels.empty:
        raise InputError("There is no area to add up. Give `weights` and `groups` a value for at least one.")
    for area in labels.index[~weights.listed[labels.index]][:1]:
        raise InputError(f"Area '{ids[area]}' has no numeric weight. Give it one, or leave it out of the groups.")
    group = np.full(len(ids), -1)
    group[labels.index], names = pd.factorize(labels)
    return Grouping(group, list(names))


def area_ids(run: xr.DataTree) -> list[str]:
    return run["constant_data"]["area"].to_numpy().tolist()


def _own_weights(run: xr.DataTree) -> Weights:
    """Survey weights; or exposure or trials, from the step before where there are none; or 1 for every area."""
    constant, family = run["constant_data"], family_of(run)
    everywhere = np.ones(constant.sizes["area"], bool)
    if "unit_weight" in constant:
        return Weights(sample_sizes(run).mean(axis=0), everywhere, "survey weights", are_sizes=False)
    if family != "normal":
        if "cell_size" in constant:
            sizes = constant["cell_size"].transpose(*CELL).to_numpy()
        else:
            sizes = np.where((measured := sample_sizes(run)) > 0, measured, np.nan)
        filled = pd.DataFrame(sizes.reshape(len(sizes), -1)).ffill().bfill().fillna(0).to_numpy()
        return Weights(filled.reshape(sizes.shape), everywhere, "exposure" if family == "poisson" else "trials")
    return Weights(np.ones((len(everywhere), 1)), everywhere, "equal", are_sizes=False)


def _read_areas(run: xr.DataTree, source: Any, name: str) -> AreaTable:
    column = settings_of(run)["area"]
    table = read_table(source, name, ReadOptions(), [column])
    return AreaTable(table, match_ids(table, column, area_ids(run), "the run"))


def _column(rows: AreaTable, name: str, ids: list[str]) -> pd.Series:
    """Labels by the areas' positions. An empty cell puts its area in no group."""
    labels = pd.Series(rows.table.labels(name, missing=True), rows.area)
    first = labels[~labels.index.duplicated()]
    for row in np.flatnonzero(labels.to_numpy() != first[rows.area].to_numpy())[:1]:
        raise rows.table.error(row, f"area '{ids[rows.area[row]]}' is in a second {name}. Keep it in one.")
    return first[first != ""]
