"""The `rollcall` objects of R's pscl package."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.voteview import PRESIDENT, district_ids
from raysampler.readers.files import File
from raysampler.readers.ids import as_label, counted, listed
from raysampler.readers.limits import check_cells, decoding
from raysampler.readers.links import numbered
from raysampler.readers.options import ReadOptions
from raysampler.readers.r_files import TABLES, RValue, as_frame, is_r_file, read_r_object
from raysampler.readers.table import Table, categorical

_MEANINGS = {"missing": "absent", "notInLegis": "skip", "yea": "yea", "nay": "nay"}


def find_rollcall(source: Any, name: str, options: ReadOptions) -> RValue | None:
    if not is_r_file(source):
        return None
    value = read_r_object(source, name, options, ("rollcall", *TABLES), ("legislator", "vote" * (name == "votes")))
    return value if value.is_a("rollcall") else None


def pscl_members(value: RValue, file: File, options: ReadOptions) -> Table:
    """A row for each row of the votes, with `legis.data`. A President's has that for its chamber."""
    with decoding(file.origin, "a pscl rollcall object"):
        parts = value.items()
        votes = as_frame(parts["votes"], file.origin)[0]
        members = _described(parts.get("legis.data"), len(votes), file.origin)
        members["legislator"] = _names(votes.index)
        if "icpsrState" in members:
            members["chamber"] = np.where(members["icpsrState"] == PRESIDENT, "President", "")
        if {"state", "cd"} <= set(members) and "district_id" not in members:
            members["district_id"] = district_ids(*(members[key].map(as_label).to_numpy() for key in ("state", "cd")))
    cells, names = [column for _, column in members.items()], list(members["legislator"])
    table = Table(cells, list(members), file.origin, options, lambda row: f"{file.origin}, legislator '{names[row]}'")
    for note in file.notes:
        table.note(note)
    return table


def pscl_votes(value: RValue, file: File, options: ReadOptions) -> Table:
    """A row for each cell, with the object's own codes as the table's `vote_codes`, under any that the user states."""
    members = pscl_members(value, file, options)
    with decoding(file.origin, "a pscl rollcall object"):
        parts = value.items()
        votes = as_frame(parts["votes"], file.origin)[0]
        calls = _described(parts.get("vote.data"), votes.shape[1], file.origin)
        codes = {key: each.data for key, each in parts["codes"].items().items() if each.data is not None}
        meanings = {
            "" if pd.isna(code) else as_label(code): meaning
            for key, meaning in _MEANINGS.items()
            for code in codes.get(key, ())
        }
    if not {"yea", "nay"} <= set(meanings.values()):
        raise InputError(f"{file.origin}: the rollcall object's codes lack yea or nay. Make it again with both.")
    check_cells(file.origin, 4 * votes.size)
    names, rollcalls = members.labels("legislator"), _names(votes.columns)
    if len(set(names)) < len(names) or len(set(rollcalls)) < len(rollcalls):
        raise InputError(f"{file.origin}: two legislators or roll calls have one name. Give each its own.")
    rows, columns = np.divmod(np.arange(votes.size), votes.shape[1])
    cells = {"legislator": categorical(rows, names), "rollcall": categorical(columns, rollcalls)}
    cells["vote"] = votes.to_numpy().ravel()
    if when := next((key for role in ("year", "date") for key in calls if str(key).lower() == role), None):
        cells[when.lower()] = calls[when].array.take(columns)
    members.note(f"votes have the object's own codes: {listed((f'{k or None} {v}' for k, v in meanings.items()), 12)}")
    table = replace(
        members.holding(cells),
        options=options.model_copy(update={"vote_codes": meanings | (options.vote_codes or {})}),
        place=lambda row: f"{members.place(rows[row])}, roll call '{rollcalls[columns[row]]}'",
    )
    if members.has("chamber") and (presidents := members.labels("chamber", missing=True) == "President").any():
        table.note(f"{counted(presidents.sum() * len(rollcalls), 'position')} of the President skipped")
        return table.take(~presidents[rows])
    return table


def _described(value: RValue | None, count: int, origin: str) -> pd.DataFrame:
    if value is None or not value.is_a(*TABLES):
        return pd.DataFrame(index=range(count))
    frame = as_frame(value, origin)[0].reset_index(drop=True).rename(columns=str)
    if len(frame) != count:
        raise InputError(f"{origin}: legis.data or vote.data does not fit the votes. Make the rollcall object again.")
    return frame


def _names(index: pd.Index) -> list[str]:
    return numbered(len(index)) if isinstance(index, pd.RangeIndex) else list(map(as_label, index))
