"""What the observations say of each unit besides its outcomes: its id, its weight and its own predictors."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.areal.families import Rows
from raysampler.models.areal.kernels.fixed import sum_by
from raysampler.models.areal.predictors import Source
from raysampler.models.areal.settings import ArealSettings
from raysampler.readers import Table
from raysampler.readers.ids import counted

_BORROWED = 10  # an area's second moments of the deviations are shrunk to the map's by the worth of this many rows


class UnitColumns(NamedTuple):
    given: dict[str, Any]  # the observations' columns
    area_means: dict[str, np.ndarray]  # (J, T) of each unit predictor
    subjects: np.ndarray  # their labels, in order of first appearance
    subject_area: np.ndarray
    scale: np.ndarray  # (K,) what the deviations were divided by
    moments: np.ndarray  # (J, K, K) each area's mean of deviation deviation'
    warnings: list[str]


def read_unit_columns(
    table: Table, rows: Rows, sources: list[Source], ids: np.ndarray, s: ArealSettings
) -> tuple[Rows, UnitColumns]:
    """`rows` with those columns. They may be empty only where a row has no outcome."""
    measured, given, subjects, home = ~np.isnan(rows.y).all(axis=1), {}, np.zeros(0, object), np.zeros(0, np.int64)

    def require(name: str, absent: np.ndarray) -> None:
        for row in np.flatnonzero(measured & absent)[:1]:
            raise table.error(row, f"'{name}' has no value. Fill it in, or leave the row's outcomes empty too.")

    if s.unit is not None:
        labels = table.labels(s.unit, missing=True)
        require(s.unit, labels == "")
        given[s.unit] = pd.array([label or None for label in labels], dtype="string")
        subject, subjects, home = _subjects(table, s.unit, labels, rows.area, ids)
        rows = rows._replace(subject=subject)
    for name in [*filter(None, [s.survey_weight]), *s.unit_predictors]:
        given[name] = table.numbers(name, missing=True)
        require(name, np.isnan(given[name]))
    if s.survey_weight is not None:
        weight = given[s.survey_weight]
        for row in np.flatnonzero(measured & (weight <= 0))[:1]:
            problem = f"'{s.survey_weight}' is {weight[row]:g}, but a survey weight must be positive."
            raise table.error(row, f"{problem} Correct it, or remove the row.")
        rows = rows._replace(weight=np.where(weight > 0, weight, 0.0))

    means = {name: _area_means(sources, name) for name in s.unit_predictors}
    scale, moments, warnings = np.ones(0), np.zeros((len(ids), 0, 0)), []
    if means:
        deviation = np.column_stack([given[name] - values[rows.area, rows.step] for name, values in means.items()])
        known = ~np.isnan(deviation).any(axis=1)
        warnings = _check_deviations(deviation[known], given, s.unit_predictors)
        scale = np.sqrt((deviation[known] ** 2).mean(axis=0)) if s.standardize else np.ones(len(means))
        deviation = np.where(known[:, None], deviation / scale, 0.0)
        worth = 1.0 * known if rows.weight is None else rows.effective_weights(rows.step * len(ids) + rows.area)
        squares = sum_by(rows.area, np.einsum("i,ik,ih->ikh", worth, deviation, deviation), len(ids))
        count = np.bincount(rows.area, worth, len(ids))[:, None, None]
        moments = (squares + _BORROWED * squares.sum(axis=0) / count.sum()) / (count + _BORROWED)
        rows = rows._replace(deviation=deviation)
    return rows, UnitColumns(given, means, subjects, home, scale, moments, warnings)


def _subjects(
    table: Table, column: str, labels: np.ndarray, area: np.ndarray, ids: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's subject, and the subjects' labels and areas. Ids need only be unique within an area."""
    named, subject = labels != "", np.zeros(len(labels), np.int64)
    codes, names = pd.factorize(labels[named])
    subject[named], pairs = pd.factorize(codes * len(ids) + area[named])
    code, home = np.divmod(pairs, len(ids))
    if len(pairs) == named.sum():
        cure = "Name the column that stays the same from visit to visit, or remove `unit`"
        raise InputError(f"{table.origin}: no '{column}' appears twice in one area, so no unit is repeated. {cure}.")
    if shared := (np.bincount(code) > 1).sum():
        table.note(f"'{column}' has {counted(shared, 'id')} in more than one area, taken as another unit in each")
        return subject, np.array([f"{ids[j]}/{names[c]}" for j, c in zip(home, code, strict=True)], object), home
    return subject, names[code], home


def _area_means(sources: list[Source], name: str) -> np.ndarray:
    source = next((source for source in sources if source.table.has(name)), None)
    if source is None:
        raise InputError(
            f"{sources[0].table.origin} has no column '{name}'. A unit predictor needs one of its own name there, with "
            "its mean over all of each area's units, sampled or not."
        )
    values = source.spread(name, source.table.numbers(name), source.step)
    return np.broadcast_to(values, (len(source.ids), len(source.times)))


def _check_deviations(deviation: np.ndarray, given: dict[str, Any], names: list[str]) -> list[str]:
    """Refuse what is no unit's own. Warn where units and areas seem to be measured differently."""
    warnings = []
    for name, column in zip(names, deviation.T, strict=True):
        if np.ptp(column) <= 1e-9 * np.nanmax(np.abs(given[name])):
            raise InputError(f"The unit predictor '{name}' does not vary within areas. Move it to `predictors`.")
        if abs(column.mean()) > column.std() * (0.5 + 3 / np.sqrt(len(column))):
            warnings.append(
                f"the units' '{name}' is on average {column.mean():+.4g} from their areas' means, and the estimates "
                "are corrected for that. Check that both tables measure it in the same way."
            )
    return warnings
