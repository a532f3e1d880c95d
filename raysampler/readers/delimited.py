"""Delimited text as a page of cells. Arrow reads regular files, and the csv module the irregular rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from raysampler.errors import InputError
from raysampler.readers.declarations import from_remarks
from raysampler.readers.files import File
from raysampler.readers.ids import counted
from raysampler.readers.layout import (
    FOOTNOTE,
    HEAD_ROWS,
    TAIL_ROWS,
    first_row,
    is_prose,
    looks_numeric,
    names_found,
    notes_below,
)
from raysampler.readers.limits import MAX_COLUMNS, check_cells, check_count, check_memory, decoding
from raysampler.readers.options import ReadOptions
from raysampler.readers.table import Table

_DELIMITERS = "\t;|, "  # on a tie the earlier wins: commas and spaces also turn up inside cells
_SEPARATED = {"\t": "tabs", ";": "semicolons", " ": "spaces"}
_LONGEST_LINE = 1 << 22
_LONGEST_PREFACE = 1000  # lines
_BATCH_CELLS = 500_000


def read_page(file: File, options: ReadOptions, wanted: Collection[str], ragged: bool = False) -> Table:
    """The cells as text, from the header down. With `ragged`, a row may end early."""
    text = file.utf8
    head = _head(text, file.origin, HEAD_ROWS)
    if len(head) == HEAD_ROWS and wanted and not ragged and _first_run([line for _, _, line in head]) is None:
        head = _past_preface(_head(text, file.origin, _LONGEST_PREFACE), wanted)
    declared = re.fullmatch(r'"?sep=([\t -~])"?\s*', head[0][2])
    if declared and len(head) > 1:
        head = head[1:]
    lines = [line for _, _, line in head]
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda candidate: _fit(lines, candidate, wanted))
    rows = [_split(line, delimiter) for line in lines]
    start = first_row(rows, wanted)
    first_line, offset, _ = head[start]
    width = len(rows[start])
    if delimiter == " " and rows[start][:1] == ["#"] and [width - 1] == list(map(len, rows[start + 1 : start + 2])):
        text, width = text[:offset] + text[offset:].replace(b"#", b" ", 1), width - 1  # as NumPy writes a header
    check_count(file.origin, width, MAX_COLUMNS, "columns")
    if width < 2 and delimiter == " ":
        delimiter = "\t"

    numeric = any(looks_numeric(cell.strip()) for row in rows[start + 1 : start + 3] for cell in row)
    body, footnotes = _without_footnotes(text[offset:], delimiter, width, numeric, ragged)
    if _has_row_names(lines[start : start + 2], delimiter):
        body, width = b'""' + delimiter.encode() + body, width + 1
    line_count = body.count(b"\n") + (not body.endswith(b"\n"))
    check_cells(file.origin, line_count * width)
    check_memory(file.origin, 2 * len(body) + 8 * line_count * width)
    with decoding(file.origin, "a table"):
        columns = _read_regular(body, delimiter, width, line_count)
        numbers: range | np.ndarray = range(first_line, first_line + line_count)
        remarks: list[str] = []
        if columns is None:
            columns, numbers = _read_irregular(body, delimiter, width, first_line, file.origin, ragged, remarks)

    origin = file.origin
    cells = [pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in columns]
    page = Table(cells, [""] * width, origin, options, lambda row: f"{origin}, line {numbers[row]}", [], delimiter)
    for note in file.notes:
        page.note(note)
    if delimiter != "," and width > 1:
        page.note(f"cells are separated by {_SEPARATED.get(delimiter, repr(delimiter))}")
    if text[:offset].strip():
        page.note(f"{counted(first_line - 1, 'line')} above the table skipped")
    for where, skipped in (("within", remarks), ("below", footnotes)):
        if skipped:
            page.note(f"{counted(len(skipped), 'line')} of notes {where} the table skipped, from '{skipped[0][:40]}'")
    page.declared = from_remarks([*text[:offset].decode().split("\n"), *remarks, *footnotes])
    return page


def _first_run(lines: list[str]) -> int | None:
    """Where five lines in a row first look like data: as many tabs or the like in each, or mostly numbers."""

    def shape(line: str) -> tuple[str, int] | None:
        words = line[:2000].split()
        if 2 * sum(map(looks_numeric, words)) > len(words) > 1:
            return " ", 0
        return next(((mark, line.count(mark)) for mark in _DELIMITERS[:-1] if mark in line), None)

    shapes = [None if is_prose(line[:2000]) else shape(line) for line in lines]
    return next((at for at in range(len(lines) - 4) if shapes[at] and len(set(shapes[at : at + 5])) == 1), None)


def _past_preface(head: list[tuple[int, int, str]], wanted: Collection[str]) -> list[tuple[int, int, str]]:
    """The lines round the table's start, if they name more of the wanted columns than the first lines do."""

    def named(lines: list[tuple[int, int, str]]) -> int:
        rows = (_split(line, mark) for _, _, line in lines for mark in _DELIMITERS if not is_prose(line[:2000]))
        return max((names_found(row[:500], wanted) for row in rows), default=0)

    start = max((_first_run([line for _, _, line in head]) or 0) - 5, 0)
    first, later = head[:HEAD_ROWS], head[start : start + HEAD_ROWS]
    return later if start and named(later[:10]) > named(first[:1]) and named(later[:10]) >= named(first) else first


def _without_footnotes(body: bytes, delimiter: str, width: int, numeric: bool, ragged: bool) -> tuple[bytes, list[str]]:
    """The text down to the table's last row, and the lines of notes below it."""
    lines = body[-(1 << 18) :].split(b"\n")[1:][-TAIL_ROWS:]  # the first is the header, or is cut short
    texts = [line.decode() for line in lines]
    blank = [not text.strip(delimiter + ' \t"') for text in texts]
    kept = [at for at in range(len(lines)) if not blank[at]][1:]
    rows = [_split(texts[at], delimiter) for at in kept]
    if delimiter == " ":
        rows = [
            [texts[at]] if len(row) != width and is_prose(texts[at]) else row
            for at, row in zip(kept, rows, strict=True)
        ]
    start = notes_below(rows, [blank[at - 1] for at in kept], width, numeric, ragged)
    if start == len(kept):
        return body, []
    table = body[: len(body) - len(b"\n".join(lines[kept[start] :]))]
    if table.count(b'"') % 2:  # the lines are the rest of a quoted cell
        return body, []
    return table, [texts[at].strip(delimiter + ' \t"') for at in kept[start:]]


def _head(text: bytes, origin: str, most: int) -> list[tuple[int, int, str]]:
    """The number, offset and text of the first lines that hold anything. Of a run of comments, only the last."""
    head: list[tuple[int, int, str]] = []
    number, previous = 1, 0
    for line in islice(re.finditer(rb"[^\n]+", text), 5000):
        check_count(origin, line.end() - line.start(), _LONGEST_LINE, "bytes on one line")
        number, previous = number + text.count(b"\n", previous, line.start()), line.start()
        if line[0].startswith(b"#") and head and head[-1][2].startswith("#"):
            head.pop()
        if line[0].strip():
            head.append((number, line.start(), line[0].decode()))
        if len(head) == most:
            break
    if not head:
        raise InputError(f"{origin} starts with thousands of blank lines. Check that it is the right file.")
    return head


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _fit(lines: list[str], delimiter: str, wanted: Collection[str]) -> tuple[bool, float]:
    """Whether the delimiter uncovers a wanted name, and the share of lines that it splits into equally many cells."""
    rows = [_split(line, delimiter) for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    share = max(widths.values(), default=0) / len(rows)
    if delimiter == " ":  # spaces are the last resort, since "a, b" splits on them too, and so does a note
        share = min(share, 0.3)
        rows = [row for row, below in pairwise(rows) if abs(len(row) - len(below)) < 2 <= len(below)] or [[]]
    named = max(names_found(row[:500], wanted) for row in rows) >= min(len(wanted), 2)
    return named and share > 0, share


def _has_row_names(lines: list[str], delimiter: str) -> bool:
    """R's write.table quotes every name, and writes none above the row names."""
    if len(lines) < 2 or not all(line.startswith('"') for line in lines):
        return False
    header, row = (_split(line, delimiter) for line in lines)
    quoted = lines[0].count('"') == 2 * len(header) and lines[1].count('"') < 2 * len(row)
    return quoted and len(row) == len(header) + 1 and row[-1] != ""


def _read_regular(body: bytes, delimiter: str, width: int, line_count: int) -> list[pa.ChunkedArray] | None:
    """The columns, if every line is one row of `width` cells."""
    if delimiter == " " or (b'"' in body and f'{delimiter} "'.encode() in body):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2 * _LONGEST_LINE),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=b'"' in body),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return table.columns if len(table) == line_count else None


def _read_irregular(
    body: bytes, delimiter: str, width: int, first_line: int, origin: str, ragged: bool, remarks: list[str]
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """The columns and each row's line. Comments among the rows are added to `remarks`."""
    if delimiter == " ":
        body = re.sub(rb"(?m) +$", b"", body.replace(b"\t", b" "))
    else:
        body = re.sub(rb'" +(?=$|' + re.escape(delimiter.encode()) + rb")", b'"', body, flags=re.MULTILINE)
    lines = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)

    def rows() -> Iterator[tuple[int, list[str]]]:
        line = first_line
        try:
            for row in reader:
                if len(row) == width:
                    yield line, row
                elif row and (row[0].startswith("#") or FOOTNOTE.match(row[0])):
                    remarks.append(delimiter.join(row))
                elif any(map(str.strip, row)):
                    if any(map(str.strip, row[width:])) or (len(row) < width and not ragged):
                        raise InputError(
                            f"{origin}, line {line}: the row has {counted(len(row), 'cell')}, but line {first_line} "
                            f"has {width}. Give every row all its cells, and put quotes round any that holds "
                            f"{delimiter!r}."
                        )
                    yield line, (row + [""] * width)[:width]
                line = first_line + reader.line_num
        except csv.Error:
            raise InputError(
                f"{origin}, line {line}: a quotation mark is not closed at the end of its cell, or a cell is "
                "far too long. Close or remove the mark."
            ) from None

    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    numbers, source = [np.empty(0, np.int64)], rows()
    while batch := list(islice(source, _BATCH_CELLS // width)):
        numbers.append(np.array([line for line, _ in batch]))
        for chunk, cells in zip(chunks, zip(*(row for _, row in batch), strict=True), strict=True):
            chunk.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks], np.concatenate(numbers)
