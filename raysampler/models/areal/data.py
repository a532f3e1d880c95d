"""The user's tables, read and checked into one labelled survey."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.areal.families import Rows
from raysampler.models.areal.outcomes import read_outcomes
from raysampler.models.areal.predictors import Predictors, Source, holder, read_predictors
from raysampler.models.areal.repeats import find_repeats
from raysampler.models.areal.settings import ArealSettings
from raysampler.models.areal.times import Steps, read_steps
from raysampler.models.areal.transform import Transform, default_offset
from raysampler.models.areal.unit_columns import UnitColumns, read_unit_columns
from raysampler.readers import Table, match_ids, read_graph, read_outlines, read_table
from raysampler.spatial.graph import Graph

OUTLINE = "outline_wkt"  # the column in which the stored areas table carries its outlines


@dataclass(frozen=True)
class Survey:
    """Areas are in the user's order, and the rows' y is in original units."""

    graph: Graph
    regions: np.ndarray
    region: np.ndarray
    times: np.ndarray
    predictors: Predictors
    rows: Rows
    transform: Transform
    places: dict[str, np.ndarray]  # whichever of name, lon and lat, easting and northing, and outlines were given
    notes: list[str]
    warnings: list[str]
    unit_columns: UnitColumns
    repeats: str  # a warning that some column looks like the ids of repeated units, if one does

    def cells(self) -> np.ndarray:
        """A number for each row's area-step."""
        return self.rows.step * len(self.graph) + self.rows.area


def read_survey(settings: ArealSettings) -> Survey:
    s = settings
    wanted = [s.area, *s.outcomes, *s.size_columns, *s.unit_columns]
    units = read_table(s.observations, "observations", s.reading, wanted)
    areas = None if s.areas is None else read_table(s.areas, "areas", s.reading, [s.area])
    covariates = None if s.covariates is None else read_table(s.covariates, "covariates", s.reading, [s.area])
    graph = read_graph(s.adjacency, "adjacency", s.reading, None if areas is None else _area_ids(areas, s.area))
    known = "the adjacency graph, and no areas table lists it" if areas is None else areas.origin

    y, size = read_outcomes(units, s)
    area = match_ids(units, s.area, graph.ids, known)
    steps = _steps(units, covariates, s)
    times, sources = steps.times, []
    if covariates is not None:
        owner = match_ids(covariates, s.area, graph.ids, known)
        sources.append(
            Source(covariates, owner, steps.of_rows[1] if len(steps.of_rows) > 1 else None, graph.ids, times)
        )
    if areas is not None:
        sources.append(Source(areas, np.arange(len(graph)), None, graph.ids, times))
    rows, own = read_unit_columns(units, Rows(area, steps.of_rows[0], y, size), sources, graph.ids, s)
    predictors = read_predictors([*sources, Source(units, area, rows.step, graph.ids, times)], s)
    regions, region = np.array(["all"], dtype=object), np.zeros(len(graph), np.int64)
    if s.region is not None:
        source = holder(sources[::-1], s.region)
        codes, labels = source.table.factor(s.region)
        region, order = pd.factorize(source.spread(s.region, codes, None)[:, 0])
        regions = labels[order]

    of_outlines: list[str] = []
    places, transform = _places(areas, graph, s, of_outlines), _transform(units, y, s)
    notes = [note for part in (units, covariates, areas, graph, steps) if part is not None for note in part.notes]
    notes += of_outlines
    warnings, repeats = [*steps.warnings, *own.warnings], find_repeats(units, rows, transform, s)
    return Survey(graph, regions, region, times, predictors, rows, transform, places, notes, warnings, own, repeats)


def clean_tables(survey: Survey, settings: ArealSettings) -> dict[str, pd.DataFrame]:
    """Tables from which `read_survey` gives this survey again."""
    s, ids, rows = settings, pd.array(survey.graph.ids, dtype="string"), survey.rows
    areas = {**survey.places, s.area: ids}
    if s.region is not None:
        areas[s.region] = survey.regions[survey.region]
    units: dict[str, Any] = {s.area: ids[rows.area]}
    covariates: dict[str, Any] = {s.area: ids.repeat(len(survey.times))}
    if s.time is not False:
        units[s.time], covariates[s.time] = survey.times[rows.step], np.tile(survey.times, len(ids))
    units |= dict(zip(s.outcomes, rows.y.T, strict=True)) | dict(zip(s.size_columns, rows.size.T, strict=False))
    units |= survey.unit_columns.given
    by_cell = survey.predictors.columns | survey.unit_columns.area_means
    covariates |= {name: values.ravel() for name, values in by_cell.items()}
    tables = {"observations": units, "covariates": covariates, "areas": {s.area: ids} | areas}
    if len(covariates) == 1:  # a lone column of ids says nothing
        del tables["covariates"]
    return {name: pd.DataFrame(columns) for name, columns in tables.items()} | {"adjacency": survey.graph.edges()}


def _steps(units: Table, covariates: Table | None, s: ArealSettings) -> Steps:
    if s.time is False:
        return Steps(np.array([1]), [np.zeros(len(units), np.int64)], [], [])
    try:
        units.require(s.time)
    except InputError as error:
        raise InputError(f"{error} Name the time column in `time`, or set time = false if there is none.") from None
    timed = [units, covariates] if covariates is not None and covariates.has(s.time) else [units]
    return read_steps(timed, s.time, s.time_format, s.step)


def _area_ids(areas: Table, column: str) -> np.ndarray:
    codes, labels = areas.factor(column)
    if len(labels) < len(codes):
        row = int(pd.Index(codes).duplicated().argmax())
        raise areas.error(row, f"area '{labels[codes[row]]}' is listed twice. Keep one row for each area.")
    return labels[codes]


def _transform(units: Table, y: np.ndarray, s: ArealSettings) -> Transform:
    offset, y = np.zeros(y.shape[1]), np.where(y == 0, np.nan, y) if s.zeros else y
    if s.transform == "log":
        offset += default_offset(y) if s.log_offset is None else s.log_offset
    if s.transform != "none":
        for row, m in np.argwhere(y < 0 if s.log_offset is None else y + offset <= 0)[:1]:
            cure = f"set log_offset above {abs(np.nanmin(y[:, m])):g}" if s.transform == "log" else "remove `transform`"
            raise units.error(
                row, f"'{s.outcomes[m]}' is {y[row, m]:g}, which has no {s.transform}. Correct it, or {cure}."
            )
    return Transform(s.transform, offset)


def _places(areas: Table | None, graph: Graph, s: ArealSettings, notes: list[str]) -> dict[str, np.ndarray]:
    places: dict[str, np.ndarray] = {}
    if areas is not None:
        places |= {name: areas.labels(name, missing=True) for name in ("name", OUTLINE) if areas.has(name)}
        if areas.has("lon") and areas.has("lat"):
            places |= {name: areas.numbers(name, missing=True) for name in ("lon", "lat")}
            if (np.abs(places["lon"]) > 1000).any() or (np.abs(places["lat"]) > 1000).any():
                areas.note("'lon' and 'lat' are too large for degrees, so they are read as eastings and northings")
                places["easting"], places["northing"] = places.pop("lon"), places.pop("lat")
        if areas.has("easting") and areas.has("northing"):
            places |= {name: areas.numbers(name, missing=True) for name in ("easting", "northing")}
    if s.outlines is not None:
        shapes = read_outlines(s.outlines, "outlines", s.reading, graph.ids, notes)
        places[OUTLINE] = np.array([shapes[label].wkt if label in shapes else "" for label in graph.ids], dtype=object)
    return places
