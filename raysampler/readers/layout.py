"""Finding the table on a page: its header under any titles, and the rows that are not data."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.readers.ids import counted, header_key, listed
from raysampler.readers.numbers import is_no_value
from raysampler.readers.table import Table

HEAD_ROWS = 60
TAIL_ROWS = 300
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
FOOTNOTE = re.compile(r"#\s|\*|(sources?|notes?)\s*:", re.IGNORECASE)

_CAPTION = re.compile(r"(data )?(sources?|(foot)?notes?|legend|citation)\s*:|©", re.IGNORECASE)
_RULE = re.compile(r"[-=_]{3,}$|\(\w{1,2}\)\s+\w|\[\d\]\s|[†‡¹²³]")
_UNIT = re.compile(r"[\s/%°‰(\[]|^(y(ea)?rs?|deg\w*|permil|[cmk]?m|count|ad|ce|bp|text|id)$", re.IGNORECASE)
_OF_IDS = re.compile(r"\b(name|code|id|identifier|geography)$", re.IGNORECASE)
_CENSUS_MARKS = ("n",)  # too few cases to show


def looks_numeric(cell: str) -> bool:
    return re.fullmatch(r"[(+−-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?[)%-]?", cell) is not None


def names_found(row: Sequence[str], wanted: Collection[str]) -> int:
    return len(set(map(header_key, wanted)) & set(map(header_key, row))) if wanted else 0


def first_row(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """Where the table starts: at the row that names most of the wanted columns, or else the first that is full.

    A note may name columns too, so a row as wide as the rows below it comes first.
    """
    filled = [sum(1 for cell in row if cell.strip()) for row in rows]
    found = [names_found(row, wanted) for row in rows]
    remark = [bool(row) and row[0].startswith("#") for row in rows]
    widths = sorted(count for count, skipped in zip(filled, remark, strict=True) if count and not skipped) or [0]
    enough = max(min(2, widths[-1]), widths[len(widths) // 2] - 1)

    def rank(index: int) -> tuple[bool, int, bool, bool, int]:
        below = rows[index + 1 : index + 4]
        fits = filled[index] >= enough and len(rows[index]) <= max(map(len, below), default=0) + 1
        is_setting = filled[index] == 2 and any(looks_numeric(cell.strip()) for cell in rows[index])  # Year,2020
        return fits, found[index], filled[index] > 1, not is_setting, -index

    if len(rows[0]) == 2 and not rows[0][0] and rows[0][1] and set(map(len, rows)) == {2} and not any(found):
        return 0  # R and pandas write no name above the rows' names
    if any(found):
        return max((index for index in range(len(rows)) if found[index]), key=rank)
    return next((index for index, count in enumerate(filled) if count >= enough and not remark[index]), 0)


def is_prose(text: str) -> bool:
    words = text.split()
    plain = sum(word[0].islower() for word in words)
    return plain >= 3 or (len(words) >= 3 and plain > 0 and text.endswith(".")) or bool(re.match(r"[\w /]+: \S", text))


def notes_below(
    rows: Sequence[Sequence[str]], after_gap: Sequence[bool], width: int, numeric: bool, lone_ids: bool = False
) -> int:
    """Where the notes under a table start, among its last rows. No row of data may follow that place.

    A `numeric` table has numbers in its rows. With `lone_ids`, a row of one cell may be data, as an island is.
    """
    start = len(rows)
    for index in reversed(range(len(rows))):
        filled = [cell.strip() for cell in rows[index] if cell.strip()]
        if not filled:
            continue
        values = any(looks_numeric(cell) or is_no_value(cell) for cell in filled[1:]) or looks_numeric(filled[0])
        full = len(filled) > 1 and len(rows[index]) >= width and not any(map(str.strip, rows[index][width:]))
        if full and (values or not numeric) and not _CAPTION.match(filled[0]):
            break
        marked = any(pattern.match(filled[0]) for pattern in (FOOTNOTE, _CAPTION, _RULE))
        prose = is_prose(filled[0]) or (not values and not full and is_prose(" ".join(filled)))
        apart = after_gap[index] and not all(after_gap) and len(filled) < min(width, 3) and not lone_ids
        if marked or prose or (apart and not values):
            start = index
        elif lone_ids or width < 2:
            break
    return start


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
    table = without_second_header(_without_repeated_header(table))
    for row in range(len(table) - 1, max(len(table) - 4, 0), -1):
        words = [cell for cell in table.row(row) if cell and not looks_numeric(cell)]
        if len(words) != 1 or not TOTAL.fullmatch(words[0]) or _repeats(table, row, words[0]):
            break
        table.note(f"{_line(table, row)} is skipped as totals")
        table = table.take(np.arange(row))
    return table


def _line(table: Table, row: int) -> str:
    return table.place(row).removeprefix(table.origin + ", ")


def _repeats(table: Table, row: int, word: str) -> bool:
    """Whether the word is a label like any other in its column."""
    return (table.cells[table.row(row).index(word)] == word).sum() > 1


def _without_repeated_header(table: Table) -> Table:
    """Files that were printed in pages, or joined end to end, repeat it."""
    again = np.full(len(table), len(table.columns) > 1)
    for name, cells in zip(table.names, table.cells, strict=True):
        if name and again.any():
            again &= (cells == name).to_numpy(bool, na_value=False)
    if not again.any():
        return table
    table.note(f"{counted(again.sum(), 'repeat')} of the header skipped")
    return table.take(~again)


def without_second_header(table: Table) -> Table:
    """Without the rows of units or labels under the header, which the table keeps as its declarations."""
    top: list[list[str]] = []
    for row in range(min(len(table), 4)):
        top.append(table.row(row))
        if any(map(looks_numeric, top[-1])):
            break
    if len(top) < 2:
        return table
    declared, count = table.declared, 0
    for cells in top[:-1]:
        census = is_census_labels(table.names, cells)
        if not census and not _is_units(cells, top[-1]):
            break
        units = dict(declared.units)
        for name, cell in zip(table.names, cells, strict=True):
            units[header_key(name)] = f"{units.get(header_key(name), '')} {cell}".strip()
        declared = replace(declared, units=units, missing=[*declared.missing, *_CENSUS_MARKS * census])
        kind = "the labels of the columns" if census else f"units: {listed(filter(None, cells), 6)}"
        table.note(f"{_line(table, count)} is skipped as {kind}")
        count += 1
    return replace(table.take(np.arange(count, len(table))), declared=declared) if count else table


def is_census_labels(names: Sequence[str], row: Sequence[str]) -> bool:
    labels = dict(zip(map(header_key, names), map(header_key, row), strict=True))
    return labels.get("geo_id") in ("geography", "id") or any(cell.startswith("Estimate!!") for cell in row)


def _is_units(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether the row has words or signs above numbers and, if it has any above text, reads like units."""
    pairs = [(cell, under) for cell, under in zip(row, below, strict=True) if cell.strip("-–—")]
    over_numbers = [cell for cell, under in pairs if looks_numeric(under)]
    if len(row) < 2 or not any(map(looks_numeric, below)) or any(map(is_no_value, over_numbers)):
        return False
    # One unit may start like a number, as "1000 t" does, but a row of nothing else is damaged data.
    if over_numbers and all(re.match(r"[<>≤≥(+−-]? ?[.,]?\d", cell) for cell in over_numbers):
        return False
    if all(looks_numeric(under) or is_no_value(under) for _, under in pairs):
        # A lone word in the first column may be an id among numbered ones, as DC is among the states' codes.
        return len(pairs) != 1 or not row[0] or _UNIT.search(row[0]) is not None
    words = {cell for cell in over_numbers if not re.match(r"\W*\d", cell)}
    if words and any(_OF_IDS.search(cell) for cell, under in pairs if not looks_numeric(under)):
        return True
    tags = all(re.match(r"#[a-z]", cell) for cell, _ in pairs)  # as the Humanitarian Data Exchange has them
    return bool(words) and tags or (len(words) > 1 and any(map(_UNIT.search, words)))


def require_rows(table: Table) -> Table:
    if len(table) == 0:
        raise InputError(f"{table.origin} has no rows of data. Check that it is the right table, and is complete.")
    return table
