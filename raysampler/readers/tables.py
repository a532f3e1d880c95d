"""Any table, from a file or a DataFrame."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from raysampler.readers.options import ReadOptions
from raysampler.readers.table import Table


def read_text(path: Any) -> str:
    return Path(path).read_text(encoding="utf-8-sig")


def read_table(source: Any, name: str, options: ReadOptions, columns: Sequence[str] = ()) -> Table:
    if isinstance(source, pd.DataFrame):
        table = Table(source, name, options, lambda row: f"{name}, row {row}")
    else:
        parquet = str(source).endswith(".parquet")
        frame = pd.read_parquet(source) if parquet else pd.read_csv(source, dtype=str, na_values=[""], keep_default_na=False)
        table = Table(frame, str(source), options, lambda row: f"{source}, line {row + 2}")
    table.require(*columns)
    table.notes.append(f"{name}: {len(table):,} rows")
    return table


def read_records(source: Any, name: str, options: ReadOptions, sites: Any = None) -> Table:
    return read_table(source, name, options, ["site", "year", "value"])


VOTES = ("yea", "nay", "present", "absent")


def read_votes(source: Any, name: str, options: ReadOptions, rollcalls: Any = None, members: Any = None) -> Table:
    return read_table(source, name, options, ["legislator", "year", "rollcall", "vote"])


def read_members(source: Any, name: str, options: ReadOptions, votes: Table | None = None) -> Table:
    return read_table(source, name, options, ["legislator", "year"])
