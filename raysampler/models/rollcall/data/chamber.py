"""The members and their votes, read and checked, in an order that no file format or spelling of ids changes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.rollcall.data.design import Votes
from raysampler.models.rollcall.formats.members import read_members
from raysampler.models.rollcall.formats.votes import VOTES, read_votes
from raysampler.models.rollcall.labels import UNDATED
from raysampler.models.rollcall.settings import ON_GRAPH, ON_POINTS, RollcallSettings
from raysampler.readers import Table, match_ids, read_table
from raysampler.readers.ids import counted, header_key, id_key
from raysampler.readers.layout import looks_numeric

_LONGEST_GAP = 50


@dataclass(frozen=True, eq=False)
class Chamber:
    """`members` has a row for each member, by year and legislator. `table` is the same rows as they were read."""

    votes: Votes
    members: pd.DataFrame
    table: Table
    rollcalls: np.ndarray
    covariates: pd.DataFrame
    district: str | None
    parent: np.ndarray
    vote_rows: pd.DataFrame
    notes: list[str]


def read_chamber(settings: RollcallSettings) -> Chamber:
    ballots = read_votes(settings.votes, "votes", settings.reading, settings.rollcalls, settings.members)
    ballot_year = ballots.integers("year")
    _check_years(ballots, ballot_year)
    if settings.members is not None:
        table = read_members(settings.members, "members", settings.reading, votes=ballots)
    else:
        codes, labels = ballots.factor("legislator")
        pairs = pd.DataFrame({"legislator": codes, "year": ballot_year}).drop_duplicates()
        table = read_table(pairs.assign(legislator=labels[pairs["legislator"]]), "members", settings.reading)
    (legislator, legislators), year = table.factor("legislator", sort=True), table.integers("year")
    if (ballot_year == UNDATED).all() and not (year == UNDATED).any():
        text = f"{ballots.origin} has no column 'year', but {table.origin} has one. Add it to the votes, give"
        raise InputError(f"{text} `rollcalls` (a table of each rollcall and its year), or drop it from the members.")
    _check_years(table, year)
    order = np.lexsort((legislator, year))
    table, legislator, year = table.take(order), legislator[order], year[order]
    keys = year * len(legislators) + legislator
    if (np.diff(keys) == 0).any():
        row = int(np.argmin(np.diff(keys))) + 1
        text = f"legislator '{legislators[legislator[row]]}' has a second row for {year[row]}."
        raise table.error(row, f"{text} Keep one.")

    voter = match_ids(ballots, "legislator", legislators, table.origin)
    ballot_keys = ballot_year * len(legislators) + voter
    member = np.searchsorted(keys, ballot_keys).clip(max=len(keys) - 1)
    if (keys[member] != ballot_keys).any():
        row = int(np.argmax(keys[member] != ballot_keys))
        text = f"legislator '{legislators[voter[row]]}' has no row for {ballot_year[row]} in {table.origin}."
        raise ballots.error(row, f"{text} Add that row, or correct the vote's year.")
    rollcall, rollcalls, rollcall_year = _rollcalls(ballots, ballot_year)
    code = match_ids(ballots, "vote", VOTES, f"the votes ({', '.join(VOTES)})")
    starts = [np.append(np.searchsorted(column, np.unique(year)), len(column)) for column in (year, rollcall_year)]
    votes = Votes(starts[0], starts[1], np.zeros((np.diff(starts[0]) * np.diff(starts[1])).sum(), np.int8))
    cell = votes.cell(member, rollcall)
    if np.bincount(cell).max() > 1:
        row = int(pd.Series(cell).duplicated().to_numpy().argmax())
        text = f"legislator '{legislators[voter[row]]}' votes a second time on roll call '{rollcalls[rollcall[row]]}'."
        raise ballots.error(row, f"{text} Keep one of the rows.")
    votes.signs[cell] = np.array([1, -1, -(settings.present == "nay"), 0], np.int8)[code]
    if not votes.signs.any():
        raise InputError(f"{ballots.origin} has no yea or nay. Check how its votes are coded.")

    members = pd.DataFrame({"legislator": legislators[legislator], "year": year})
    district = _describe_members(members, table, settings)
    covariates = _covariates(members, table, settings.covariates)
    seat = table.factor(district, missing=True)[0] if district else np.full(len(members), -1)
    columns = {
        "legislator": pd.Categorical.from_codes(voter, pd.Index(legislators)),
        "year": ballot_year.astype(np.int32),
        "rollcall": pd.Categorical.from_codes(rollcall, pd.Index(rollcalls)),
        "vote": pd.Categorical.from_codes(code, pd.Index(VOTES)),
    }
    vote_rows = pd.DataFrame(columns).iloc[np.argsort(cell, kind="stable")].reset_index(drop=True)
    tally = ", ".join(f"{count:,} {name}" for name, count in zip(VOTES, np.bincount(code, minlength=4), strict=True))
    notes = [f"{len(code):,} votes read: {tally}; present counts as {settings.present}", *ballots.notes, *table.notes]
    parent = _predecessors(legislator, year, seat)
    return Chamber(votes, members, table, rollcalls, covariates, district, parent, vote_rows, notes)


def _check_years(table: Table, year: np.ndarray) -> None:
    if not len(year):
        raise InputError(f"{table.origin} has no rows.")
    years = np.sort(pd.unique(year))
    if len(years) > 1 and np.diff(years).max() > _LONGEST_GAP:
        gap = int(np.diff(years).argmax())
        stray = years[gap] if (year <= years[gap]).mean() < 0.5 else years[gap + 1]
        text = f"the year {stray} is {years[gap + 1] - years[gap]} years from the rest. Correct it, or fit it apart."
        raise table.error(int(np.argmax(year == stray)), text)


def _rollcalls(ballots: Table, year: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each vote's roll call, and the roll calls' labels and years, by year and label."""
    codes, labels = ballots.factor("rollcall", sort=True)
    first = np.zeros(len(labels), np.int64)
    first[codes[::-1]] = year[::-1]
    if (first[codes] != year).any():
        row = int(np.argmax(first[codes] != year))
        text = f"roll call '{labels[codes[row]]}' is in both {first[codes[row]]} and {year[row]}."
        raise ballots.error(row, f"{text} Correct the year, or give each roll call an id of its own, such as 2007-15.")
    order = np.argsort(first, kind="stable")
    return np.argsort(order)[codes], labels[order], first[order]


def _describe_members(members: pd.DataFrame, table: Table, settings: RollcallSettings) -> str | None:
    """Add the optional columns to `members`, and return the name of the district's."""
    district = settings.district or ("district_id" if table.has("district_id") else None)
    if settings.prior in ON_GRAPH and district is None:
        text = f'{table.origin} has no column district_id, which prior = "{settings.prior}" needs.'
        raise InputError(f"{text} Add it, or name the districts' column with the key district.")
    if district:
        members[district] = table.labels(district, missing=settings.prior not in ON_GRAPH)
    for name in ("name", "party"):
        if table.has(name):
            members[name] = table.labels(name, missing=True)
    needed = settings.prior in ON_POINTS
    if not (table.has("lon") and table.has("lat")):
        if needed:
            text = f'prior = "{settings.prior}" needs the columns lon and lat in {table.origin}.'
            raise InputError(f'{text} Add them, or set prior = "dynamic" or "independent", which need no map.')
        return district
    for name, low, high in (("lon", -180, 360), ("lat", -90, 90)):
        members[name] = values = table.numbers(name, missing=not needed)
        if ((values < low) | (values > high)).any():
            row = int(np.argmax((values < low) | (values > high)))
            cure = f"Give degrees from {low} to {high}; are lon and lat swapped?"
            raise table.error(row, f"{name} is {values[row]:g}. {cure}")
    return district


def _covariates(members: pd.DataFrame, table: Table, names: list[str]) -> pd.DataFrame:
    """Numbers as they are, and text as indicators of all levels but the first. `members` gains the columns."""
    columns = {}
    for name in names:
        codes, levels = table.factor(name, sort=True)
        if np.mean([looks_numeric(id_key(level)) for level in levels]) > 0.5:
            columns[name] = table.numbers(name)
            values = columns[name]
            coded = header_key(name) in ("party", "party_code") and (len(levels) > 2 or np.abs(values).max() > 2)
            doubt = "; warning: if these are codes, write them as text, such as p100, to give each its own mean"
            table.note(f"the covariate {name} is read as numbers, with one slope{doubt * bool(coded)}")
        else:
            columns |= {f"{name}={level}": 1.0 * (codes == code) for code, level in enumerate(levels) if code}
            values = levels[codes]
            table.note(f"the covariate {name} is read as {counted(len(levels), 'level')}, against {levels[0]}")
        if name not in ("legislator", "year"):
            members[name] = values
    return pd.DataFrame(columns, index=members.index, dtype=float)


def previous_terms(legislator: pd.Series, among: np.ndarray | bool = True) -> np.ndarray:
    """The same legislator's last earlier row of those `among`, however long before, or -1."""
    rows = pd.Series(np.where(among, np.arange(len(legislator)), -1))
    people = legislator.to_numpy()
    return rows.groupby(people).cummax().groupby(people).shift(fill_value=-1).to_numpy(np.int64, copy=True)


def _predecessors(legislator: np.ndarray, year: np.ndarray, seat: np.ndarray) -> np.ndarray:
    """The same legislator the year before; else the first of last year's holders of the seat whom nobody follows."""
    rows = {key: row for row, key in enumerate(zip(legislator.tolist(), year.tolist(), strict=True))}
    parent = np.array([rows.get((who, when - 1), -1) for who, when in rows], np.int64)
    vacated: dict[tuple[int, int], list[int]] = {}
    for row in np.setdiff1d(np.flatnonzero(seat >= 0), parent):
        vacated.setdefault((seat[row], year[row] + 1), []).append(int(row))
    for row in np.flatnonzero(parent < 0):
        if holders := vacated.get((seat[row], year[row])):
            parent[row] = holders.pop(0)
    return parent
