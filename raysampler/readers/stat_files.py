"""The data files of Stata, SPSS and SAS, read by ReadStat."""

import io
import re
import warnings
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
        about = read(io.BytesIO(file.content), metadataonly=True, encoding=file.encoding)[1]
        check_count(file.origin, about.number_columns, MAX_COLUMNS, "columns")
        rows = about.number_rows or len(file.content) // max(about.number_columns, 1)  # some files do not say
        check_cells(file.origin, rows * about.number_columns)
        check_memory(file.origin, _BYTES_A_CELL * rows * about.number_columns)
        frame, about = read(io.BytesIO(file.content), encoding=file.encoding)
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
