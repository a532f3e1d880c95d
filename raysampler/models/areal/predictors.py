"""Predictors for every area and step, from whichever table has them. Categories become indicators."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raysampler.errors import InputError
from raysampler.models.areal.settings import ArealSettings
from raysampler.readers import Table
from raysampler.readers.ids import listed

_MOST_LEVELS = 60


class Predictors(NamedTuple):
    columns: dict[str, np.ndarray]  # (J, T) as given: numbers, or a category's labels
    levels: dict[str, np.ndarray]  # of each category, sorted; the first is the reference
    names: list[str]  # of x's columns, where an indicator is "column=level"
    owners: list[str]  # the column that each of those comes from
    x: np.ndarray  # (J, P - 1, T)


@dataclass(frozen=True)
class Source:
    """A table with a row for each area, or for each area and step."""

    table: Table
    area: np.ndarray
    step: np.ndarray | None
    ids: np.ndarray
    times: np.ndarray

    def spread(self, name: str, values: np.ndarray, step: np.ndarray | None) -> np.ndarray:
        """A column as (J, T), or as (J, 1) without `step`. A place may have several rows if they agree."""
        width = 1 if step is None else len(self.times)
        cell = self.area * width + (0 if step is None else step)
        cells, first, which = np.unique(cell, return_index=True, return_inverse=True)

        def place(index: int) -> str:
            return f"area '{self.ids[index // width]}'" + ("" if step is None else f" at {self.times[index % width]}")

        if (clash := values != values[first][which]).any():
            row = int(clash.argmax())
            raise self.table.error(row, f"{place(cell[row])} already has another '{name}'. Make them agree.")
        if len(cells) < len(self.ids) * width:
            absent = np.setdiff1d(np.arange(len(self.ids) * width), cells)
            steps = "" if step is None else f" at each step, {self.times[0]} to {self.times[-1]}"
            raise InputError(
                f"{self.table.origin} has no '{name}' for {place(absent[0])} ({len(absent):,} missing in all). "
                f"Add a row for every area{steps}."
            )
        return values[first].reshape(-1, width)


def holder(sources: list[Source], column: str) -> Source:
    source = next((source for source in sources if source.table.has(column)), sources[0])
    source.table.require(column)
    return source


def read_predictors(sources: list[Source], settings: ArealSettings) -> Predictors:
    """Each comes from the first of `sources` that has its column."""
    shape = len(sources[0].ids), len(sources[0].times)
    columns, levels, parts = {}, {}, []
    for name in settings.predictors:
        source = holder(sources, name)
        if (numbers := None if name in settings.categorical else _numbers(source.table, name)) is not None:
            columns[name] = np.broadcast_to(source.spread(name, numbers, source.step), shape)
            parts.append((name, name, columns[name]))
            continue
        codes, levels[name] = _levels(source.table, name)
        codes = np.broadcast_to(source.spread(name, codes, source.step), shape)
        columns[name] = levels[name][codes]
        parts += [(f"{name}={level}", name, codes == code) for code, level in enumerate(levels[name]) if code]
    names, x = [part[0] for part in parts], np.empty((shape[0], len(parts), shape[1]))
    for p, (name, _, values) in enumerate(parts):
        if names.count(name) > 1:
            raise InputError(f"The predictor '{name}' has the name of a category's indicator. Rename it.")
        x[:, p] = values
    _check_predictors(x, names)
    return Predictors(columns, levels, names, [part[1] for part in parts], x)


def _numbers(table: Table, name: str) -> np.ndarray | None:
    """None for a column of words. One with any figures in it is not guessed at: they may be mistyped numbers."""
    try:
        return table.numbers(name)
    except InputError as error:
        worded = [label[0].isalpha() for label in table.spellings(name)[1]]
        if worded and all(worded):
            return None
        hint = f' If it names categories, add categorical = ["{name}"].' * (len(worded) <= _MOST_LEVELS)
        raise InputError(f"{error}{hint}") from None


def _levels(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    codes, levels = table.factor(name, missing=True, sort=True)
    for row in np.flatnonzero(codes < 0)[:1]:
        raise table.error(
            row, f"'{name}' has no value. Fill in what is missing, with a category of its own if need be."
        )
    if not 2 <= len(levels) <= _MOST_LEVELS:
        cure = "Remove it" if len(levels) < 2 else "Merge some"
        raise InputError(
            f"{table.origin}: the predictor '{name}' needs 2 to {_MOST_LEVELS} categories, but has {len(levels):,}: "
            f"{listed(levels)}. {cure}."
        )
    return codes, levels


def _check_predictors(x: np.ndarray, names: list[str]) -> None:
    if not names:
        return
    columns = x.transpose(1, 0, 2).reshape(len(names), -1)
    for name, column in zip(names, columns, strict=True):
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise InputError(f"The predictor '{name}' is constant, so collinear with the intercept. Remove it.")
    correlation = np.atleast_2d(np.corrcoef(columns))
    for p in range(1, len(names)):
        weights = np.linalg.solve(correlation[:p, :p], correlation[:p, p])
        if 1 - weights @ correlation[:p, p] < 1e-9:
            others = listed(f"'{names[q]}'" for q in np.flatnonzero(np.abs(weights) > 1e-4))
            raise InputError(f"The predictor '{names[p]}' is collinear with {others}. Remove one of them.")
