"""One sheet of an Excel workbook as a page of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from decimal import Decimal
from itertools import islice
from typing import Any

import pandas as pd

from raysampler.errors import InputError, suggest
from raysampler.readers.declarations import from_remarks
from raysampler.readers.files import File
from raysampler.readers.ids import as_label, counted, header_key, listed
from raysampler.readers.layout import HEAD_ROWS, TAIL_ROWS, first_row, looks_numeric, names_found, notes_below
from raysampler.readers.limits import check_cells, decoding
from raysampler.readers.options import ReadOptions, stating
from raysampler.readers.table import Table

_UNCOMPUTED = re.compile(rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


def read_sheet(file: File, name: str, options: ReadOptions, wanted: Collection[str]) -> Table:
    """The cells, from the header down, with the types that the workbook gives them."""
    import openpyxl

    with decoding(file.origin, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=True)
        sheet = _choose(book.worksheets, file.origin, name, options, wanted)
        origin = f"{file.origin}, sheet '{sheet.title}'"
        if formula := _UNCOMPUTED.search(zipfile.ZipFile(io.BytesIO(file.content)).read(sheet._worksheet_path)):
            raise InputError(
                f"{origin}, cell {formula[1].decode()}: the formula has never been computed. "
                "Open the workbook in a spreadsheet program and save it."
            )
        percentages: set[int] = set()
        numbered, width = [], 0
        for number, row in _rows(sheet, percentages):
            numbered.append((number, row))
            if len(row) > width or len(numbered) % 10_000 == 0:
                width = max(width, len(row))
                check_cells(origin, 4 * width * len(numbered))  # Python objects take four times the room
    if not numbered:
        raise InputError(f"{origin} is empty. Check that it is the right workbook and sheet.")
    start = first_row([list(map(as_label, row)) for _, row in numbered[:HEAD_ROWS]], wanted)
    end = _end_of_table(numbered, start)
    numbers = [number for number, _ in numbered[start:end]]
    width = max(len(row) for _, row in numbered[start:end])
    frame = pd.DataFrame([row + [None] * (width - len(row)) for _, row in numbered[start:end]], dtype=object)
    cells = [frame[position] for position in frame]
    page = Table(cells, [""] * len(cells), origin, options, lambda row: f"{origin}, row {numbers[row]}", [], "sheet")
    if start:
        page.note(f"{counted(numbers[0] - 1, 'row')} above the table skipped")
    if end < len(numbered):
        page.note(f"notes below the table skipped, from row {numbered[end][0]}")
    page.declared = from_remarks(["\t".join(map(as_label, row)) for _, row in (*numbered[:start], *numbered[end:])])
    if percentages:
        page.note(f"percentages in column {listed(sorted(percentages))} are read as shown: 44% is 44")
    return page


def _end_of_table(numbered: list[tuple[int, list[Any]]], start: int) -> int:
    tail = range(min(max(start + 2, len(numbered) - TAIL_ROWS), len(numbered)), len(numbered))
    width = len(numbered[start][1])
    rows = [[*map(as_label, numbered[at][1]), *[""] * (width - len(numbered[at][1]))] for at in tail]
    after_gap = [numbered[at][0] > numbered[at - 1][0] + 1 for at in tail]
    numeric = any(looks_numeric(as_label(cell)) for _, row in numbered[start + 1 : start + 3] for cell in row)
    return tail.start + notes_below(rows, after_gap, width, numeric)


def _rows(sheet: Any, percentages: set[int]) -> Iterator[tuple[int, list[Any]]]:
    """The rows that hold anything, with their numbers. Columns shown as percentages are added to the set."""
    sheet.reset_dimensions()  # many programs declare a wrong size, which would cut the table short
    for number, cells in enumerate(islice(sheet.iter_rows(), 1 << 20), start=1):
        row = [None if isinstance(cell.value, str) and not cell.value.strip() else cell.value for cell in cells]
        for position, value in enumerate(row):
            if type(value) in (int, float) and "%" in re.sub(r'"[^"]*"|\\.', "", cells[position].number_format):
                row[position] = float(Decimal(f"{value:.15g}") * 100)
                percentages.add(position + 1)
        while row and row[-1] is None:
            row.pop()
        if row:
            yield number, row


def _choose(sheets: list[Any], origin: str, name: str, options: ReadOptions, wanted: Collection[str]) -> Any:
    titled = {header_key(sheet.title): sheet for sheet in sheets}
    stated = options.sheet.get(name) if isinstance(options.sheet, dict) else options.sheet
    if stated is not None:
        if header_key(stated) not in titled:
            raise InputError(f"{origin} has no sheet '{stated}'. {suggest(stated, (sheet.title for sheet in sheets))}")
        return titled[header_key(stated)]
    if header_key(name) in titled:
        return titled[header_key(name)]

    def fit(sheet: Any) -> tuple[int, bool, bool]:
        rows = [list(map(as_label, row)) for _, row in islice(_rows(sheet, set()), HEAD_ROWS)]
        is_table = sum(sum(map(bool, row)) > 1 for row in rows) > 1
        return max((names_found(row, wanted) for row in rows), default=0), is_table, sheet.sheet_state == "visible"

    fits = [fit(sheet) for sheet in sheets]
    best = [sheet for sheet, score in zip(sheets, fits, strict=True) if score == max(fits)]
    if len(best) > 1 and max(fits)[1]:
        cure = stating(f'sheet = {{ {name} = "{best[0].title}" }}')
        raise InputError(f"{origin}: the sheets {listed(sheet.title for sheet in best)} all fit. To choose, {cure}.")
    return best[0]
