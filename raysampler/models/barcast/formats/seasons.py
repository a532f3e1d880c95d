"""From monthly values to one for each year."""

import re
from collections.abc import Mapping, Sequence
from os.path import commonprefix

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.readers.dates import month_number
from raysampler.readers.ids import counted, header_key, listed
from raysampler.readers.limits import check_cells
from raysampler.readers.options import is_among, stating
from raysampler.readers.table import Table, refuse_repeats

_STATING_MONTHS = f"To say which months make a year's value, {stating('months')}: [6, 7, 8] is June to August."
_INITIALS = re.compile(r"[jeg]fmam[jg][jl]asond")  # in English, and in the Romance and other Germanic languages
_NUMBERED = re.compile(r"(x|m|mon|month|value|temp|tmean|tavg|tmax|tmin|tas|tmp|prec|precip|prcp|ppt|)_?(\d\d?)")


def annual(
    values: np.ndarray,
    years: np.ndarray,
    months: np.ndarray,
    origin: str,
    season: Sequence[int] | None,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The years, and the season's mean (year, site) of `values` (step, site)."""
    if len(set(12 * years + months)) < len(years):
        raise InputError(f"{origin} has several steps in one month. Give monthly or yearly means.")
    if season is None:
        raise InputError(f"{origin} is monthly. {_STATING_MONTHS}")
    if lacking := sorted(set(season) - set(months)):
        raise InputError(f"{origin} has no value for month {listed(lacking, 12)}. Change reading.months.")
    # A season such as December to February belongs to the year in which it ends.
    turn = next((index for index in range(1, len(season)) if season[index] < season[index - 1]), 0)
    years = years + np.isin(months, season[:turn])
    span = np.unique(years)
    total = np.zeros((len(span), values.shape[1]))
    for month in dict.fromkeys(season):
        layer = np.full_like(total, np.nan)
        layer[np.searchsorted(span, years[months == month])] = values[months == month]
        total += layer
    notes.append(f"a year's value is the mean of months {listed(season, 12)}, and needs all of them")
    return span, total / len(set(season))


def month_columns(table: Table, spare: Sequence[int]) -> dict[int, int]:
    """The month of each column, if they are months. One or two records may have such a name, as May has."""
    names = {
        at: header_key(table.names[at]) for at in spare if not is_among(table.names[at], table.options.data_columns)
    }
    named = {at: month for at, name in names.items() if (month := month_number(name))}
    if sorted(named.values()) != list(range(1, 13)) and (runs := _runs_of_twelve(names)):
        if len(runs) > 1:
            raise _of_several_series(table)
        return runs[0]
    if len(set(named.values())) == len(named) >= (2 if len(named) == len(spare) else 3):
        return named
    for stem in {re.sub(r"[^_]+$", "", name) for name in names.values()} - {""}:  # tmax_jan, tmax_feb...
        suffixed = {at: month_number(name.removeprefix(stem)) for at, name in names.items() if name.startswith(stem)}
        if len(named := {at: month for at, month in suffixed.items() if month}) >= 3:
            if sum(bool(month_number(name.rpartition("_")[2])) for name in names.values()) > len(named):
                raise _of_several_series(table)
            return named
    found = {at: _NUMBERED.fullmatch(name) for at, name in names.items()}
    numbers = {at: int(match[2]) for at, match in found.items() if match}
    if len(numbers) > 12 and sorted(numbers.values()) == sorted(list(range(1, 13)) * (len(numbers) // 12)):
        raise _of_several_series(table)
    if sorted(numbers.values()) != list(range(1, 13)):
        return {}
    if table.options.months is None:
        raise InputError(
            f"{table.origin} has columns numbered 1 to 12, which may be months. {_STATING_MONTHS} If they are twelve "
            "records, list them as data_columns there."
        )
    return numbers


def _runs_of_twelve(names: Mapping[int, str]) -> list[dict[int, int]]:
    """Each run of columns that have the months' initials, after any start that they share."""
    positions, runs = list(names), []
    for start in range(len(positions) - 11):
        run = positions[start : start + 12]
        shared = len(commonprefix([names[at] for at in run]))
        if _INITIALS.fullmatch("".join(names[at][shared : shared + 1] for at in run)):
            runs.append(dict(zip(run, range(1, 13), strict=True)))
    return runs


def _of_several_series(table: Table) -> InputError:
    cure = stating("ignore_columns")
    return InputError(f"{table.origin} has the months of several series. To keep one, {cure} to the rest.")


def read_months(table: Table) -> np.ndarray:
    """The column 'month', of numbers or names."""
    codes, labels = table.factor("month")
    months = np.array([int(label) if label.isdecimal() and len(label) < 3 else month_number(label) for label in labels])
    for row in np.flatnonzero(((months < 1) | (months > 12))[codes])[:1]:
        raise table.error(row, f"month is '{labels[codes[row]][:20]}'. Give 1 to 12, or the month's English name.")
    return months[codes]


def seasonal_means(table: Table) -> Table:
    """A typed table with a column 'month', as one with a row for each site and year."""
    frame = pd.DataFrame(dict(zip(table.names, (cells.array for cells in table.cells), strict=True)))
    about = [column for column in frame if column in ("site", "lon", "lat", "proxy_type")]
    records = frame.groupby(about, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    steps, elapsed = pd.factorize(12 * frame["year"].to_numpy() + frame["month"].to_numpy() - 1)
    refuse_repeats(
        table,
        records * len(elapsed) + steps,
        lambda row: (
            f"'{frame['site'][row]}' has a second value for month {frame['month'][row]} of {frame['year'][row]}."
        ),
    )
    check_cells(table.origin, len(elapsed) * (records.max() + 1))
    values = np.full((len(elapsed), records.max() + 1), np.nan)
    values[steps, records] = frame["value"]
    notes: list[str] = []
    years, means = annual(values, elapsed // 12, elapsed % 12 + 1, table.origin, table.options.months, notes)
    record, step = np.nonzero(~np.isnan(means.T))
    if not len(record):
        raise InputError(f"{table.origin} has no year with all of reading.months. Choose fewer months.")
    table.note(f"{notes[0]}: {counted(len(record), 'value')}")
    rows = np.unique(records, return_index=True)[1][record]
    columns = {column: frame[column].array.take(rows) for column in about}
    return table.take(rows).holding({**columns, "year": years[step], "value": means[step, record]})
