"""Tables for people: CSV that is safe to open in a spreadsheet, and text for the screen."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from raysampler.errors import InputError

_FORMULA = r"\s*[=+\-@]|[\t\r]"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: str | Path) -> None:
    """Write a table, or its parts in turn, with its index if that is named.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for position, part in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            flat = part.reset_index(drop=not any(part.index.names))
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


def check_destination(path: str | Path) -> Path:
    """Refuse a file that cannot be written, before any work is spent on it."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")
    return path


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once it is complete."""
    path = check_destination(path)
    if path.is_symlink() or (path.exists() and not path.is_file()):  # such as a pipe, which must stay what it is
        yield path
        return
    temporary = path.with_name(f".{path.stem}-{os.getpid()}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def as_text(table: pd.DataFrame) -> str:
    """Aligned columns of four significant digits, with labels on the left."""
    flat = table.reset_index(drop=not any(table.index.names))
    columns = []
    for name, column in flat.items():
        cells = [str(name), *(_cell(str(name), value) for value in column)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if column.dtype.kind in "iuf" else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def _cell(column: str, value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return "-"
    if not isinstance(value, float):
        return "".join(letter if letter.isprintable() else "?" for letter in str(value))
    if column == "r_hat":
        return f"{value:.3f}"
    if column in ("ess_bulk", "ess_tail") or 1000 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:.2g}" if column.startswith("mcse") else f"{value:.4g}"
