"""Looks among the observations' unused columns for the ids of units that are measured again and again."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.areal.families import Rows
from raysampler.models.areal.kernels.fixed import sum_by
from raysampler.models.areal.settings import ArealSettings
from raysampler.models.areal.transform import Transform
from raysampler.readers import Table
from raysampler.readers.ids import header_key

_MOST_ROWS, _MOST_COLUMNS = 10_000, 30  # what is searched of a large table
_LEAST_CORRELATION = 0.2
_ID = re.compile(r"(.*_)?id|(plot|plt|station|site|unit|subject|person|household|farm|well)(_?(id|no|number|code))?")


def find_repeats(table: Table, rows: Rows, transform: Transform, s: ArealSettings) -> str:
    """A warning that names the column, or nothing."""
    used = {header_key(name) for name in (s.area, s.time, *s.outcomes, *s.predictors, *s.unit_columns)}
    names = [name for name in table.columns if header_key(name) not in used]
    if s.unit is not None or s.family != "normal" or s.standard_errors or not names:
        return ""
    chosen = np.argsort(rows.area, kind="stable")[:_MOST_ROWS]
    table, rows = replace(table.take(chosen), notes=[]), rows.take(chosen)
    cell = np.unique(rows.step * (rows.area.max() + 1) + rows.area, return_inverse=True)[1]
    residuals = _standardised(rows.y if s.zeros else transform.forward(rows.y), cell)
    for name in sorted(names, key=lambda name: not _ID.fullmatch(header_key(name)))[:_MOST_COLUMNS]:
        if (subject := _as_ids(table, name, rows.area, cell)) is None:
            continue
        sums, squares, count = (sum_by(subject, each, subject.max() + 1) for each in residuals)
        correlation = (sums**2 - squares).sum(axis=0) / np.maximum(((count - 1) * squares).sum(axis=0), 1e-12)
        pairs = np.maximum(count - 1, 0).sum(axis=0)
        if (shown := correlation > _LEAST_CORRELATION + 3 / np.sqrt(np.maximum(pairs, 1))).any():
            m = int(np.argmax(shown * correlation))
            return (
                f"Rows with the same '{name}' look like one unit measured again: their '{s.outcomes[m]}' correlates at "
                f'{correlation[m]:.2f}. Taken as independent, they make the intervals too narrow. Set unit = "{name}".'
            )
    return ""


def _standardised(y: np.ndarray, cell: np.ndarray) -> list[np.ndarray]:
    """Residuals from the means of cells with several values, their squares, and where there are any."""
    seen = ~np.isnan(y)
    count = sum_by(cell, seen, cell.max() + 1)
    means = sum_by(cell, np.where(seen, y, 0), len(count)) / np.maximum(count, 1)
    seen &= count[cell] > 1
    residuals = np.where(seen, y - means[cell], 0)
    residuals /= np.maximum(np.abs(residuals).max(axis=0), 1e-300)
    return [residuals, residuals**2, seen]


def _as_ids(table: Table, name: str, area: np.ndarray, cell: np.ndarray) -> np.ndarray | None:
    """Each row's subject, if the values recur, but seldom in one cell, and stay in one area or are named as ids."""
    try:
        codes = table.spellings(name)[0].astype(np.int64)
    except InputError:
        return None
    subject, pairs = pd.factorize(codes * (area.max() + 1) + area)
    recurs, apart = len(pairs) < 0.9 * len(codes), len(pd.unique(subject * len(cell) + cell)) > 0.9 * len(codes)
    settled = len(pairs) < 1.05 * (codes.max() + 1)
    return subject if recurs and apart and (settled or _ID.fullmatch(header_key(name))) else None
