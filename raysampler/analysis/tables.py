"""Tables for people: files that are safe to open in a spreadsheet, and text for the screen."""

from collections.abc import Iterable
from datetime import date
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raysampler.analysis.destinations import replacing
from raysampler.errors import InputError

_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14
_FORMULA = r"\s*[=+\-@]|[\t\r]"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: str | Path) -> None:
    """Write a table, or its parts in turn, with its index if that is named.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for position, part in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            flat = _flat(part)
            safe = pd.concat([_defused(column) for _, column in flat.items()], axis=1)
            header = _defused(pd.Series(flat.columns, dtype=object)).tolist()
            # With this line ending, a carriage return inside a label is quoted and cannot start a new row.
            safe.to_csv(file, index=False, header=header if position == 0 else False, lineterminator="\r\n")


def _defused(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufmM":
        return column
    text = column.astype("string")
    formula = (text.str.match(_FORMULA) & ~text.str.fullmatch(_NUMBER)).fillna(False)
    return text.mask(formula, "'" + text)


def write_parquet(table: pd.DataFrame, path: Path) -> None:
    flat = _flat(table).rename(columns=str)
    mixed = [name for name, column in flat.items() if pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer")]
    with replacing(path) as temporary:
        flat.astype(dict.fromkeys(mixed, "string")).to_parquet(temporary, index=False)


def write_workbook(table: pd.DataFrame, path: Path) -> None:
    """Text goes in text cells, so that neither `=1+1` nor `01001` changes."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    flat = _flat(table)
    if len(flat) >= _SHEET_ROWS or flat.shape[1] > _SHEET_COLUMNS:
        raise InputError(f"{len(flat):,} rows of {flat.shape[1]:,} do not fit on a sheet. Use .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("table")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if pd.isna(value) is True:
            return None
        if isinstance(value, date) or (isinstance(value, Real | np.bool_) and abs(value) != np.inf):
            return value.item() if isinstance(value, np.generic) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("?", str(value)))
        text.data_type, text.number_format = "s", "@"
        return text

    for row in chain([map(str, flat.columns)], flat.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    with replacing(path) as temporary:
        book.save(temporary)


WRITERS = {".csv": write_csv, ".parquet": write_parquet, ".xlsx": write_workbook}


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=not any(table.index.names))


def as_text(table: pd.DataFrame) -> str:
    """Aligned columns of four significant digits, with labels on the left."""
    columns = []
    for name, column in _flat(table).items():
        cells = [str(name), *(as_cell(str(name), value) for value in column)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if column.dtype.kind in "iuf" else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def as_cell(column: str, value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return "-"
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    if not isinstance(value, float):
        return "".join(letter if letter.isprintable() else "?" for letter in str(value))
    if column == "r_hat":
        return f"{value:.3f}"
    if column in ("ess_bulk", "ess_tail") or 1000 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:.2g}" if column.startswith("mcse") else f"{value:.4g}"
