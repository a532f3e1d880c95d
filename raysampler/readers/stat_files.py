"""The data files of Stata, SPSS and SAS, read by ReadStat."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

from raysampler.errors import InputError
from raysampler.readers.files import File
from raysampler.readers.limits import MAX_COLUMNS, check_cells, check_count, check_memory, decoding

_FORMATS = {
    "dta": ("a Stata file", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00"),
    "sav": ("an SPSS file", rb"\$FL[23]@\(#\)"),
    "sas7bdat": ("a SAS file", rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": ("a SAS transport file", rb"HEADER RECORD\*{7}LIB"),
}
_BYTES_A_CELL = 48  # each passes through a Python object
_FIRST_ROWS, _FIRST_BATCH = 20, 32_000_000  # the second is in bytes


def stat_format(file: File) -> str | None:
    return next((name for name, (_, magic) in _FORMATS.items() if re.match(magic, file.content)), None)


def read_stat_file(file: File) -> tuple[pd.DataFrame, dict[str, dict[Any, str]], dict[str, str]]:
    """The data with NaN for all declared missing values, and each column's value labels and description."""
    kind = str(stat_format(file))
    form = _FORMATS[kind][0]
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f"{file.origin} is {form}. Install 'raysampler[stats]', or save it as CSV.") from None
    read = getattr(pyreadstat, f"read_{kind}")
    with decoding(file.origin, form), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame, about = _read_within_limits(
            lambda **keys: read(io.BytesIO(file.content), encoding=file.encoding, **keys), file.origin
        )
        # Stata's floats have single precision, and are to be read as the decimals that Stata shows.
        frame = frame.astype(
            {
                name: "float32"
                for name, held in about.readstat_variable_types.items()
                if held == "float" and frame[name].dtype.kind == "f"
            }
        )
    file.notes.append(f"read as {form}, with its declared missing values as no value")
    descriptions = {name: label for name, label in about.column_names_to_labels.items() if label}
    return frame, about.variable_value_labels, descriptions


def _read_within_limits(read: Callable[..., tuple[pd.DataFrame, Any]], origin: str) -> tuple[pd.DataFrame, Any]:
    """These formats pack their own rows and share long texts, so a file's size says little of its table's."""
    about = read(metadataonly=True)[1]
    check_count(origin, about.number_columns, MAX_COLUMNS, "columns")
    check_cells(origin, (about.number_rows or 0) * about.number_columns)
    first = read(row_limit=_FIRST_ROWS)[0]
    texts = sum(len(cell) for cell in first.to_numpy().ravel() if isinstance(cell, str))
    bytes_a_row = _BYTES_A_CELL * about.number_columns + 2 * texts // max(len(first), 1)
    rows = about.number_rows or _FIRST_BATCH // bytes_a_row + 1
    while True:  # where the file does not count its rows, ever more of them are tried
        check_memory(origin, bytes_a_row * rows)
        frame, whole = read(row_limit=0 if about.number_rows else rows)
        check_cells(origin, frame.size)
        if about.number_rows or len(frame) < rows:
            return frame, whole
        del frame
        rows *= 2
