"""The legislators, with a row for each year in which they sit."""

from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.pscl import find_rollcall, pscl_members
from raysampler.models.rollcall.formats.voteview import district_ids, first_year, is_ord, party_names, read_ord
from raysampler.readers.files import File
from raysampler.readers.ids import counted, locate
from raysampler.readers.options import ReadOptions
from raysampler.readers.table import Table, refuse_repeats, stack
from raysampler.readers.tables import each_source, find_table, opened

LEGISLATOR_ALIASES = ("icpsr", "legislator_id", "member", "member_id")

_ALIASES = {
    "legislator": LEGISLATOR_ALIASES,
    "name": ("bioname",),
    "state": ("state_abbrev",),
    "lon": ("longitude",),
    "lat": ("latitude",),
}


def read_members(source: Any, name: str, options: ReadOptions, votes: Table | None = None) -> Table:
    """Columns legislator and year, and whatever else the source has. `source` may be a list.

    A table by Congress, or with no time at all, is spread over the years in which `votes` has each member vote.
    """
    table = list_members(source, name, options)
    if (presidents := is_president(table)).any():
        table.note(f"{counted(presidents.sum(), 'row')} of the President skipped")
        table = table.take(~presidents)
    if table.has("year") or votes is None:
        table.require("year")
        return table
    return _spread(table, votes)


def list_members(source: Any, name: str, options: ReadOptions) -> Table:
    """The members as their source lists them."""
    return stack([_read_one(each, name, options) for each in each_source(source, name)])


def is_president(members: Table) -> np.ndarray:
    if not members.has("chamber"):
        return np.zeros(len(members), bool)
    return np.array([chamber.lower() == "president" for chamber in members.labels("chamber", missing=True)])


def _read_one(source: Any, name: str, options: ReadOptions) -> Table:
    source = opened(source, name, options)
    if isinstance(source, File) and is_ord(source):
        return read_ord(source, options)[0]
    if rollcall := find_rollcall(source, name, options):
        return pscl_members(rollcall, source, options)
    table = find_table(source, name, options, ("legislator", "year", "congress", *LEGISLATOR_ALIASES))
    voteview = any(map(table.has, ("icpsr", "congress", "bioname", "state_abbrev", "district_code")))
    table = table.renamed(_ALIASES)
    table.require("legislator")
    if table.has("party_code") and not table.has("party"):
        codes = table.labels("party_code", missing=True)
        voteview |= set(party_names(codes)) <= {"D", "R", "I", ""}
        table.note("'party_code' is read as 'party'" + ", with Voteview's 100 as D, 200 as R and 328 as I" * voteview)
        table = table.with_column("party", party_names(codes) if voteview else codes)
    if table.has("state") and table.has("district_code") and not table.has("district_id"):
        table = table.with_column("district_id", district_ids(table.labels("state"), table.labels("district_code")))
        table.note(f"'state' and 'district_code' make the districts' ids, such as {table.row(0)[-1]}")
    return table


def _spread(members: Table, votes: Table) -> Table:
    codes, labels = members.factor("legislator")
    voters, voter_labels = votes.factor("legislator")
    terms = pd.DataFrame({"code": locate(voter_labels, labels)[voters], "year": votes.integers("year")})
    listing = pd.DataFrame({"code": codes})
    if members.has("congress"):
        listing["congress"] = members.integers("congress")
        implied = (terms["year"] - first_year(np.array(0))) // 2
        terms["congress"] = votes.integers("congress") if votes.has("congress") else implied
    refuse_repeats(
        members,
        listing.groupby(list(listing)).ngroup().to_numpy(),
        lambda row: f"legislator {labels[codes[row]]} is listed again, with no 'year' to tell the rows apart.",
    )
    # A Congress can vote in the first days of the next one's year, and then the later one speaks for that year.
    rows = listing.reset_index().merge(terms.drop_duplicates()).sort_values([*listing, "year"])
    rows = rows.drop_duplicates(["code", "year"], keep="last").sort_values(["index", "year"])
    if len(rows) == 0:
        raise InputError(f"{members.origin} lists none of the legislators in {votes.origin}. Give the matching files.")
    members.note(f"no 'year' column, so spread over the years of the votes: {counted(len(rows), 'row')}")
    if idle := len(members) - rows["index"].nunique():
        members.note(f"{counted(idle, 'row')} with no votes skipped")
    return members.take(rows["index"].to_numpy()).with_column("year", rows["year"].to_numpy())
