"""The table of units, and the series that each row of another table belongs to."""

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.polls.data.arrays import Units
from raysampler.models.polls.data.shares import refuse
from raysampler.models.polls.settings import MOST_SEATS, PollsSettings
from raysampler.models.polls.space import distances
from raysampler.readers import Table, match_ids
from raysampler.readers.ids import counted, header_key, listed, locate

WHOLE = "all"  # the one unit of a single series
BLANK_NATION = "national"  # what `national = ""` is called in results
_TOTALS = {"total", "totals", "sum", "all", "nation", "national"}
_MANY = 10


def one_unit(seats: int | None) -> Units:
    counts = np.array([seats]) if seats else None
    return Units(np.array([WHOLE], object), np.ones(1), counts, np.zeros((1, 0)), np.zeros((1, 1)))


def in_order(table: Table, settings: PollsSettings) -> Table:
    if not len(table):
        raise InputError(f"{table.origin} has no rows. List one unit a row.")
    codes, labels = table.factor(settings.unit, sort=True)
    if len(labels) < len(table):
        row = int(pd.Series(codes).duplicated().argmax())
        raise table.error(row, f"{settings.unit} '{labels[codes[row]]}' is listed twice. Keep one row for each unit.")
    return table.take(np.argsort(codes))


def read_units(table: Table, settings: PollsSettings) -> tuple[Units, pd.DataFrame]:
    """From a table that is `in_order`."""
    labels, seats_column = table.labels(settings.unit), str(settings.seats or "")
    columns = {name: table.numbers(name) for name in (*settings.space, settings.weight) if name}
    if seats_column:
        columns[seats_column] = table.integers(seats_column)
    for name in filter(None, (settings.weight, seats_column)):
        refuse(table, columns[name] < 0, name, "is negative. Correct it.")
        if not columns[name].any():
            raise InputError(f"{table.origin}: '{name}' is 0 for every unit. Name another column.")
    seats = columns.get(seats_column)
    if seats is not None and seats.sum() > MOST_SEATS:
        raise InputError(f"{table.origin}: '{settings.seats}' adds up to {seats.sum():,} seats. Name another column.")
    _refuse_total(table, labels, {name: columns[name] for name in (settings.weight, seats_column) if name})
    weight = columns[settings.weight] if settings.weight else np.ones(len(labels))
    points, distance = np.zeros((len(labels), 0)), np.zeros((len(labels), len(labels)))
    if settings.space:
        points = np.column_stack([columns[name] for name in settings.space]).astype(float)
        distance = distances(points, settings.space, settings.distance, table.origin)
    for name in (*(settings.fundamentals or ()), *(settings.fundamentals_sd or ())):
        columns[name] = table.numbers(name, missing=True)
    units = Units(labels, weight / weight.sum(), seats, points, distance)
    return units, pd.DataFrame({settings.unit: labels} | columns)


def _refuse_total(table: Table, labels: np.ndarray, amounts: dict[str, np.ndarray]) -> None:
    """Among a few units one may match all the rest by chance, so there its name must say so too."""
    if table.checked or not amounts:
        return
    halves = np.all([np.isclose(2 * values, values.sum(), rtol=1e-4) for values in amounts.values()], axis=0)
    named = np.array([bool(_TOTALS & set(header_key(label).split("_"))) for label in labels])
    if len(labels) > 2 and (totals := halves & (named | (len(labels) >= _MANY))).any():
        row, names = int(totals.argmax()), " and ".join(f"'{name}'" for name in amounts)
        raise table.error(
            row, f"'{labels[row]}' has the sum of all other rows in {names}, so it is a total. Remove it."
        )


def series_of(table: Table, settings: PollsSettings, series: np.ndarray, listed_in: str) -> np.ndarray:
    """Each row's position in `series`. Where there is only one, the table needs no column of units."""
    if settings.units is None:
        if table.has(settings.unit) and len(labels := table.factor(settings.unit, missing=True)[1]) > 1:
            raise InputError(
                f"{table.origin}: '{settings.unit}' holds {listed(labels, 4)}, but with no `units` there is one "
                "series. Give the table of units, or keep the rows of one."
            )
        return np.zeros(len(table), int)
    if len(series) == 1 and not table.has(settings.unit):
        return np.zeros(len(table), int)
    codes, spellings = table.spellings(settings.unit)
    absent = np.isin(spellings, ["NA", "N/A", "NaN", "NULL"]) & (locate(spellings, series) < 0)
    blank = np.append(absent & (settings.national == ""), True)[codes]
    if blank.any() and settings.national != "":
        cure = 'If rows without one are national, set national = "". Otherwise fill it in.'
        raise table.error(int(blank.argmax()), f"'{settings.unit}' has no value. {cure}")
    if blank.any():
        table.note(f"{counted(blank.sum(), 'row')} with no '{settings.unit}' read as national")
    found = np.full(len(table), len(series) - 1)
    hint = " (for national polls, set `national`)" * (settings.national is None)
    if not blank.all():
        found[~blank] = match_ids(table.take(~blank), settings.unit, series, listed_in + hint)
    return found
