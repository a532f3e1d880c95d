"""The outcomes, with their exposures, trials or standard errors, checked row by row."""

import re

import numpy as np

from raysampler.errors import InputError
from raysampler.models.areal.settings import ArealSettings
from raysampler.readers import Table
from raysampler.readers.ids import counted


def read_outcomes(table: Table, s: ArealSettings) -> tuple[np.ndarray, np.ndarray]:
    """y and its sizes, both (rows, M). A count's size is 1 if no column is named, and units have none."""
    counts = s.family != "normal"
    y = np.column_stack([_counts(table, name) if counts else table.numbers(name, missing=True) for name in s.outcomes])
    size = np.ones((len(y), y.shape[1] if counts or s.size_columns else 0))
    for m, name in enumerate(s.size_columns):
        size[:, m] = _read_size(table, name, s, s.outcomes[m], y[:, m])
        if (void := (size[:, m] == 0) & (y[:, m] == 0)).any():
            table.note(f"'{name}' is 0 in {counted(void.sum(), 'row')}, so '{s.outcomes[m]}' has no value there")
            y[void, m] = np.nan
    for m, (name, column) in enumerate(zip(s.outcomes, y.T, strict=True)):
        if s.family == "binomial":
            limit = f"'{s.size_columns[m]}' is" if s.size_columns else "without `trials` a row has"
            cure = "Correct one of them" if s.size_columns else "Name the column of `trials`"
            for row in np.flatnonzero(column > size[:, m])[:1]:
                raise table.error(row, f"'{name}' is {column[row]:.15g}, but {limit} only {size[row, m]:.15g}. {cure}.")
        values = column[~np.isnan(column)]
        if len(values) == 0 or (not counts and values.min() == values.max()):
            fault = f"is {values[0]:g} wherever it is given" if len(values) else "has no values"
            raise InputError(f"{table.origin}: '{name}' {fault}. Remove it from outcomes, or supply more data.")
        if s.zeros and np.ptp(others := values[values != 0]) == 0:
            cure = 'For its share of zeros, code it 0 and 1, and set family = "binomial" in place of zeros'
            raise InputError(f"{table.origin}: '{name}' is {others[0]:g} wherever it is not 0. {cure}.")
    return y, size


def _counts(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name, missing=True, whole=True)
    for row in np.flatnonzero((values < 0) | (values % 1 > 0) | (values > 2**53))[:1]:
        cure = "Correct it, or leave it empty" if values[row] < 0 else "Give the count itself, not a rate or an average"
        raise table.error(row, f"'{name}' is {values[row]:.15g}, but a count is a whole number from 0 up. {cure}.")
    return values


def _read_size(table: Table, name: str, s: ArealSettings, outcome: str, y: np.ndarray) -> np.ndarray:
    size = _counts(table, name) if s.trials else table.numbers(name, missing=True)
    given = ~np.isnan(y)
    for row in np.flatnonzero(given & np.isnan(size))[:1]:
        raise table.error(row, f"'{outcome}' has a value, but '{name}' has none. Fill it in, or leave both empty.")
    if s.standard_errors:
        if re.search(r"margin.of.error|(?<![a-z])moe(?![a-z])", f"{name} {table.unit(name)}", re.IGNORECASE):
            cure = "Divide it by 1.645 if it is of a 90% interval, as in the ACS, and give that column another name."
            raise InputError(f"{table.origin}: '{name}' is a margin of error, not a standard error. {cure}")
        for row in np.flatnonzero(given & ~(size > 1e-150))[:1]:
            cure = f"Give a pooled or modelled one, or leave '{outcome}' empty"
            raise table.error(row, f"'{name}' is {size[row]:g}, but a standard error must be positive. {cure}.")
        return np.where(size > 0, size, np.nan)
    for row in np.flatnonzero(size < 0)[:1]:
        raise table.error(row, f"'{name}' is {size[row]:g}, but an exposure cannot be negative. Correct it.")
    for row in np.flatnonzero((size == 0) & (y > 0))[:1]:
        problem = f"'{outcome}' is {y[row]:g}, but '{name}' is 0: events need {'trials' if s.trials else 'exposure'}."
        raise table.error(row, f"{problem} Correct one of them.")
    return size
