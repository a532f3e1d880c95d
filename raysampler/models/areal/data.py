"""The user's tables, read and checked into one labelled survey."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.areal.settings import ArealSettings
from raysampler.models.areal.transform import Transform, default_offset
from raysampler.readers import Table, match_ids, read_graph, read_outlines, read_table
from raysampler.readers.ids import listed
from raysampler.spatial.graph import Graph

OUTLINE = "outline_wkt"  # the column in which the stored areas table carries its outlines


@dataclass(frozen=True)
class Survey:
    """Areas are in the user's order, and `y` (units, M) is in original units with NaN where missing."""

    graph: Graph
    regions: np.ndarray
    region: np.ndarray
    times: np.ndarray
    x: np.ndarray  # (J, P - 1, T), as given
    area: np.ndarray
    step: np.ndarray
    y: np.ndarray
    transform: Transform
    places: dict[str, np.ndarray]  # whichever of name, lon, lat and outlines were given
    notes: list[str]


def read_survey(settings: ArealSettings) -> Survey:
    s = settings
    units = read_table(s.observations, "observations", s.reading, [s.area, s.time, *s.outcomes])
    areas = None if s.areas is None else read_table(s.areas, "areas", s.reading, [s.area])
    covariates = None if s.covariates is None else read_table(s.covariates, "covariates", s.reading, [s.area])
    graph = read_graph(s.adjacency, "adjacency", s.reading, None if areas is None else _area_ids(areas, s.area))
    known = "the adjacency graph, and no areas table lists it" if areas is None else areas.origin

    y = np.column_stack([units.numbers(name, missing=True) for name in s.outcomes])
    _check_outcomes(units, y, s.outcomes)
    area = match_ids(units, s.area, graph.ids, known)
    timed = [units, covariates] if covariates is not None and covariates.has(s.time) else [units]
    times, steps = _time_steps(timed, s.time, s.step)

    sources = []
    if covariates is not None:
        owner = match_ids(covariates, s.area, graph.ids, known)
        sources.append(_Source(covariates, owner, steps[1] if len(timed) > 1 else None, graph.ids, times))
    if areas is not None:
        sources.append(_Source(areas, np.arange(len(graph)), None, graph.ids, times))
    x = np.empty((len(graph), len(s.predictors), len(times)))
    for p, name in enumerate(s.predictors):
        source = _holder(sources, name)
        x[:, p] = source.spread(name, source.table.numbers(name), source.step)
    _check_predictors(x, s.predictors)
    regions, region = np.array(["all"], dtype=object), np.zeros(len(graph), np.int64)
    if s.region is not None:
        source = _holder(sources[::-1], s.region)
        codes, labels = source.table.factor(s.region)
        region, order = pd.factorize(source.spread(s.region, codes, None)[:, 0])
        regions = labels[order]

    places = _places(areas, graph, s)
    notes = [note for part in (units, covariates, areas, graph) if part is not None for note in part.notes]
    return Survey(graph, regions, region, times, x, area, steps[0], y, _transform(units, y, s), places, notes)


def clean_tables(survey: Survey, settings: ArealSettings) -> dict[str, pd.DataFrame]:
    """Tables from which `read_survey` gives this survey again."""
    s, ids = settings, pd.array(survey.graph.ids, dtype="string")
    areas = {**survey.places, s.area: ids}
    if s.region is not None:
        areas[s.region] = survey.regions[survey.region]
    units = {
        s.area: ids[survey.area],
        s.time: survey.times[survey.step],
        **dict(zip(s.outcomes, survey.y.T, strict=True)),
    }
    covariates = {s.area: ids.repeat(len(survey.times)), s.time: np.tile(survey.times, len(ids))}
    covariates |= {name: survey.x[:, p].ravel() for p, name in enumerate(s.predictors)}
    tables = {"observations": units, "covariates": covariates, "areas": {s.area: ids} | areas}
    return {name: pd.DataFrame(columns) for name, columns in tables.items()} | {"adjacency": survey.graph.edges()}


@dataclass(frozen=True)
class _Source:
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
            raise self.table.error(row, f"{place(cell[row])} already has another '{name}'. Keep one of the two.")
        if len(cells) < len(self.ids) * width:
            absent = np.setdiff1d(np.arange(len(self.ids) * width), cells)
            steps = "" if step is None else f" at each step, {self.times[0]} to {self.times[-1]}"
            raise InputError(
                f"{self.table.origin} has no '{name}' for {place(absent[0])} ({len(absent):,} missing in all). "
                f"Add a row for every area{steps}."
            )
        return values[first].reshape(-1, width)


def _holder(sources: list[_Source], column: str) -> _Source:
    if not sources:
        raise InputError(f"The predictor '{column}' needs a table. Add `covariates`, with a row for each area.")
    source = next((source for source in sources if source.table.has(column)), sources[0])
    source.table.require(column)
    return source


def _area_ids(areas: Table, column: str) -> np.ndarray:
    codes, labels = areas.factor(column)
    if len(labels) < len(codes):
        row = int(pd.Index(codes).duplicated().argmax())
        raise areas.error(row, f"area '{labels[codes[row]]}' is listed twice. Keep one row for each area.")
    return labels[codes]


def _time_steps(tables: list[Table], column: str, stated: int | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """Every step's time, and the step of each table's rows."""
    columns = [table.integers(column) for table in tables]
    found, rows = np.unique(np.concatenate(columns), return_counts=True)
    gaps = np.diff(found)
    step = stated or int(np.gcd.reduce(gaps)) or 1

    def error(time: int, text: str) -> InputError:
        table, times = next(pair for pair in zip(tables, columns, strict=True) if time in pair[1])
        return table.error(int((times == time).argmax()), f"{column} {time} {text}")

    if (astray := (found - found[0]) % step != 0).any():
        raise error(
            found[astray][0], f"is not a whole number of steps of {step} from {found[0]}. Correct it or `step`."
        )
    if len(gaps):
        at = int(gaps.argmax())
        if gaps[at] > max((1000 if stated else 25) * step, 2 * (found[-1] - found[0] - gaps[at])):
            stray, near = (at, at + 1) if rows[: at + 1].sum() < rows[at + 1 :].sum() else (at + 1, at)
            cure = "Correct it" if stated else f"Correct it, or state step = {step} if the gap is real"
            raise error(found[stray], f"leaves {gaps[at] // step - 1:,} empty steps next to {found[near]}. {cure}.")
    if (found[-1] - found[0]) // step > max(10_000, 20 * len(found)):
        raise error(
            found[-1], f"is {(found[-1] - found[0]) // step:,} steps from the start. Use a coarser unit of time."
        )
    return np.arange(found[0], found[-1] + 1, step), [(times - found[0]) // step for times in columns]


def _check_outcomes(units: Table, y: np.ndarray, names: list[str]) -> None:
    for name, column in zip(names, y.T, strict=True):
        values = column[~np.isnan(column)]
        if len(values) == 0 or values.min() == values.max():
            fault = f"is {values[0]:g} wherever it is given" if len(values) else "has no values"
            raise InputError(f"{units.origin}: '{name}' {fault}. Remove it from outcomes, or supply more data.")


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


def _transform(units: Table, y: np.ndarray, s: ArealSettings) -> Transform:
    offset = np.zeros(y.shape[1])
    if s.transform == "log":
        offset += default_offset(y) if s.log_offset is None else s.log_offset
    if s.transform != "none":
        for row, m in np.argwhere(y < 0 if s.log_offset is None else y + offset <= 0)[:1]:
            cure = f"set log_offset above {abs(np.nanmin(y[:, m])):g}" if s.transform == "log" else "remove `transform`"
            raise units.error(
                row, f"'{s.outcomes[m]}' is {y[row, m]:g}, which has no {s.transform}. Correct it, or {cure}."
            )
    return Transform(s.transform, offset)


def _places(areas: Table | None, graph: Graph, s: ArealSettings) -> dict[str, np.ndarray]:
    places: dict[str, np.ndarray] = {}
    if areas is not None:
        places |= {name: areas.labels(name, missing=True) for name in ("name", OUTLINE) if areas.has(name)}
        if areas.has("lon") and areas.has("lat"):
            places |= {name: areas.numbers(name, missing=True) for name in ("lon", "lat")}
    if s.outlines is not None:
        shapes = read_outlines(s.outlines, "outlines", s.reading, graph.ids)
        places[OUTLINE] = np.array([shapes[label].wkt if label in shapes else "" for label in graph.ids], dtype=object)
    return places
