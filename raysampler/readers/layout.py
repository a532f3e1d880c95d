"""Finding the table on a page: its header under any titles, and the rows that are not data."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.readers.ids import counted, header_key
from raysampler.readers.table import Table

HEAD_ROWS = 60
FOOTNOTE = re.compile(r"#\s|\*|(sources?|notes?)\s*:", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def looks_numeric(cell: str) -> bool:
    return re.fullmatch(r"[(+−-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?[)%-]?", cell) is not None


def names_found(row: Sequence[str], wanted: Collection[str]) -> int:
    return len(set(map(header_key, wanted)) & set(map(header_key, row))) if wanted else 0


def first_row(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """Where the table starts: at the row that names most of the wanted columns, or else the first that is full."""
    filled = [sum(1 for cell in row if cell.strip()) for row in rows]
    found = [names_found(row, wanted) for row in rows]
    if any(found):
        return max(range(len(rows)), key=lambda index: (found[index], filled[index] > 1, -index))
    remark = [bool(row) and row[0].startswith("#") for row in rows]
    widths = sorted(count for count, skipped in zip(filled, remark, strict=True) if count and not skipped) or [0]
    enough = max(min(2, widths[-1]), widths[len(widths) // 2] - 1)
    return next((index for index, count in enumerate(filled) if count >= enough and not remark[index]), 0)


def _blank(cells: pd.Series) -> np.ndarray:
    blank = cells.isna().to_numpy(bool)
    if isinstance(cells.dtype, pd.StringDtype) or cells.dtype.kind == "U":
        return blank | (cells.str.strip() == "").to_numpy(bool, na_value=True)
    return blank


def without_blanks(table: Table) -> Table:
    """Without the rows, and the nameless columns, that hold nothing."""
    used = [index for index, name in enumerate(table.names) if name or not _blank(table.cells[index]).all()]
    table = replace(table, cells=[table.cells[index] for index in used], names=[table.names[index] for index in used])
    empty = np.ones(len(table), bool)
    for cells in table.cells:
        empty &= _blank(cells)
        if not empty.any():
            return table
    if empty.any():
        table.note(f"{counted(empty.sum(), 'empty row')} skipped")
    return table.take(~empty)


def under_header(page: Table) -> Table:
    """The page's first row as names, over the rows that are data."""
    place = page.place
    table = replace(
        page, cells=[cells.iloc[1:] for cells in page.cells], names=page.row(0), place=lambda row: place(row + 1)
    )
    for position, name in enumerate(table.names):
        if position and not name:
            table.note(f"column {position + 1} has no name and is not read")
    skipped = {}
    if len(table) > 1 and _is_units(table.row(0), table.row(1)):
        skipped[0] = "units"
    for row in range(len(table) - 1, max(len(table) - 10, 0), -1):
        filled = [cell for cell in table.row(row) if cell]
        words = [cell for cell in filled if not looks_numeric(cell)]
        if len(filled) == 1 and FOOTNOTE.match(filled[0]):
            skipped[row] = "a footnote"
        elif len(words) == 1 and TOTAL.fullmatch(words[0]) and not _repeats(table, row, words[0]):
            skipped[row] = "totals"
        elif filled:
            break
    for row, kind in skipped.items():
        table.note(f"{table.place(row).removeprefix(table.origin + ', ')} is skipped as {kind}")
    return table.take(~np.isin(np.arange(len(table)), list(skipped))) if skipped else table


def _repeats(table: Table, row: int, word: str) -> bool:
    """Whether the word is a label like any other in its column."""
    return (table.cells[table.row(row).index(word)] == word).sum() > 1


def _is_units(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether the row has no label and no number, but only words or signs above numbers."""
    pairs = [(cell, under) for cell, under in zip(row, below, strict=True) if cell.strip("-–—")]
    return all(looks_numeric(under) and not re.match(r"[(+−-]?[.,]?\d", cell) for cell, under in pairs) and (
        sum(map(looks_numeric, below)) > 0 and not any(map(looks_numeric, row))
    )


def require_rows(table: Table) -> Table:
    if len(table) == 0:
        raise InputError(f"{table.origin} has no rows of data. Check that it is the right table, and is complete.")
    return table
