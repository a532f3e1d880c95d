"""Any table, from a file or a DataFrame."""

import io
import json
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from raysampler.errors import InputError
from raysampler.readers.declarations import Declarations
from raysampler.readers.delimited import read_page
from raysampler.readers.files import File, is_path, open_file
from raysampler.readers.ids import as_label, counted, header_key
from raysampler.readers.layout import (
    is_census_labels,
    require_rows,
    under_header,
    without_blanks,
    without_second_header,
)
from raysampler.readers.limits import check_cells, check_memory, check_unpacked, decoding
from raysampler.readers.options import ReadOptions
from raysampler.readers.r_files import TABLES, as_frame, is_r_file, read_r_object
from raysampler.readers.stat_files import read_stat_file, stat_format
from raysampler.readers.table import Table
from raysampler.readers.value_labels import with_value_labels
from raysampler.readers.workbooks import read_sheet

_CHECKED = "raysampler_checked"


def read_table(source: Any, name: str, options: ReadOptions, columns: Sequence[str] = ()) -> Table:
    """Read a path or a DataFrame that was given for the key `name`, and that must have these columns."""
    table = find_table(source, name, options, columns)
    table.require(*columns)
    return table


def find_table(source: Any, name: str, options: ReadOptions, wanted: Collection[str]) -> Table:
    """As `read_table`, but the `wanted` columns only help to find the header."""
    page = open_page(source, name, options, wanted)
    if not page.delimiter and page.has("geo_id") and is_census_labels(page.names, page.row(0)):
        page = without_second_header(page)  # as pandas reads such a file
    table = require_rows(under_header(page) if page.delimiter else page)
    table.note(f"{counted(len(table), 'row')} read")
    table.notes.insert(0, table.notes.pop())
    return table


def as_checked(frame: pd.DataFrame) -> pd.DataFrame:
    """A model's clean table, marked so that reading it again changes no number, whichever release first read it."""
    frame = frame.copy(deep=False)
    frame.attrs = {_CHECKED: True}
    return frame


def opened(source: Any, name: str, options: ReadOptions) -> Any:
    """A File if the source is a path, and otherwise the source."""
    return open_file(source, name, options.encoding) if is_path(source) else source


def each_source(source: Any, name: str) -> list[Any]:
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError(f"{name} is an empty list. Give at least one file.")
    return sources


def open_page(source: Any, name: str, options: ReadOptions, wanted: Collection[str], ragged: bool = False) -> Table:
    """The source's cells. Text and sheets, which have a `delimiter`, still hold any header as their first row."""
    source = opened(source, name, options)
    if isinstance(source, pd.DataFrame):
        index = source.index
        page = _from_frame(source, name, options)
        page.place, page.checked = lambda row: f"{name}, row {index[row]}", _CHECKED in source.attrs
    elif not isinstance(source, File):
        raise InputError(f"{name} is of type {type(source).__name__}. Give the path of a file, or a pandas DataFrame.")
    elif source.content.startswith(b"PAR1"):
        page = _from_frame(_read_parquet(source), source.origin, options)
    elif is_r_file(source):
        frame, labels = as_frame(read_r_object(source, name, options, TABLES, wanted), source.origin)
        page = _from_labelled(source, options, frame, labels, {})
    elif stat_format(source):
        page = _from_labelled(source, options, *read_stat_file(source))
    elif re.match(r'\s*\[\s*\[\s*"', source.head()):
        page = _from_frame(_read_json_rows(source), source.origin, options)
    elif source.content.startswith(b"PK\x03\x04"):
        page = read_sheet(source, name, options, wanted)
    elif source.content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source.origin} is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    elif re.match(r"\s*(<!doctype|<html|<\?xml|version https://git-lfs)", source.head(), re.IGNORECASE):
        raise InputError(f"{source.origin} is a web page or a pointer to a file, and not the data. Download it again.")
    else:
        page = read_page(source, options, wanted, ragged)
    return require_rows(without_blanks(page))


def _from_frame(frame: pd.DataFrame, origin: str, options: ReadOptions) -> Table:
    """An index that says more than 0, 1, 2... becomes columns, as it would in the frame's CSV."""
    names = [re.sub(r"^Unnamed: \d+$", "", as_label(name)) for name in frame.columns]
    cells = [column for _, column in frame.items()]
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        for level in reversed(range(frame.index.nlevels)):
            if (name := as_label(frame.index.names[level])) not in names:
                names.insert(0, name)
                cells.insert(0, pd.Series(frame.index.get_level_values(level)))
    return Table(cells, names, origin, options, lambda row: f"{origin}, row {row + 1}")


def _from_labelled(
    file: File, options: ReadOptions, frame: pd.DataFrame, labels: Mapping[str, Any], descriptions: Mapping[str, str]
) -> Table:
    page = _from_frame(frame, file.origin, options)
    page.declared = Declarations(descriptions={header_key(name): text for name, text in descriptions.items()})
    for note in file.notes:
        page.note(note)
    return with_value_labels(page, labels)


def _read_json_rows(file: File) -> pd.DataFrame:
    """The Census Bureau's API answers with a list of rows, the first of which is the header."""
    check_memory(file.origin, 12 * len(file.utf8))
    with decoding(file.origin, "JSON rows"):
        header, *rows = json.loads(file.utf8)
        if any(len(row) != len(header) for row in rows):
            raise ValueError("the rows differ in length")
        return pd.DataFrame(rows, columns=header, dtype=object)


def _read_parquet(file: File) -> pd.DataFrame:
    from pyarrow import parquet

    with decoding(file.origin, "Parquet"):
        described = parquet.ParquetFile(io.BytesIO(file.content))
        size = described.metadata
        check_cells(file.origin, size.num_rows * size.num_columns)
        unpacked = sum(size.row_group(group).total_byte_size for group in range(size.num_row_groups))
        check_unpacked(file.origin, unpacked, unpacked)
        texts = [column.name for column in described.schema_arrow if column.type in (pa.string(), pa.large_string())]
        table = parquet.ParquetFile(pa.BufferReader(file.content), read_dictionary=texts).read(use_threads=False)
        table.validate(full=True)
        return table.to_pandas(use_threads=False, split_blocks=True)
