"""Roll-call votes of any format, as one long table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.codes import VOTES, decode
from raysampler.models.rollcall.formats.members import LEGISLATOR_ALIASES, is_president, list_members
from raysampler.models.rollcall.formats.pscl import find_rollcall, pscl_votes
from raysampler.models.rollcall.formats.voteview import ROLLCALLS_A_CONGRESS, first_year, is_ord, read_ord
from raysampler.models.rollcall.formats.wide import KEYS, from_wide
from raysampler.readers.files import File
from raysampler.readers.ids import counted, listed
from raysampler.readers.limits import check_memory
from raysampler.readers.options import ReadOptions
from raysampler.readers.table import Table, categorical, match_ids, refuse_repeats, stack
from raysampler.readers.tables import each_source, find_table, opened

_BYTES_A_VOTE = 110  # to match each vote with its member and roll call, which takes more than reading it
_LAST_CONGRESS = 150
_ALIASES = {"legislator": LEGISLATOR_ALIASES, "rollcall": ("roll_call", "rollcall_id", "vote_id")}
_WANTED = (*KEYS, "vote", "cast_code", *LEGISLATOR_ALIASES)


def read_votes(source: Any, name: str, options: ReadOptions, rollcalls: Any = None, members: Any = None) -> Table:
    """Columns legislator, year, rollcall and vote (one of VOTES), and congress where the input has it.

    `rollcalls` dates the votes of formats that have no year, and `members` tells who is the President. Each of the
    three may be a list.
    """
    calendar = None
    if rollcalls is not None:
        calendar = stack([_read_calendar(each, options) for each in each_source(rollcalls, "rollcalls")])
    table = stack([_read_one(each, name, options, calendar, members) for each in each_source(source, name)])
    if calendar is not None:
        table.notes.extend(calendar.notes)

    check_memory(table.origin, _BYTES_A_VOTE * len(table))
    legislators, calls = (table.cells[table.position(column)].array for column in ("legislator", "rollcall"))
    year_codes, years = pd.factorize(table.cells[table.position("year")].to_numpy())
    refuse_repeats(
        table,
        (year_codes * len(calls.categories) + calls.codes) * len(legislators.categories) + legislators.codes,
        lambda row: f"{legislators[row]} votes a second time on roll call {calls[row]} of {years[year_codes[row]]}.",
    )
    return table


def _read_one(source: Any, name: str, options: ReadOptions, calendar: Table | None, members: Any) -> Table:
    source = opened(source, name, options)
    icpsr = False
    if isinstance(source, File) and is_ord(source):
        table, blank = _from_ord(source, options, calendar), "skip"
    elif rollcall := find_rollcall(source, name, options):
        table, blank = pscl_votes(rollcall, source, options), "absent"
    else:
        table, blank = find_table(source, name, options, _WANTED), "absent"
        icpsr = table.has("icpsr")
        table = _with_roles(table)
        if not table.has("vote") and not table.has("cast_code"):
            table, blank = from_wide(table, lambda key: _listed(key, calendar, members, options)), "skip"
        elif not table.has("year") and table.has("congress") and members is not None:
            table = _without_president(table, list_members(members, "members", options))
    votes = decode(table, blank, lambda: icpsr or _are_voteviews(members, options))
    if (votes < 0).all():
        raise InputError(f"{table.origin} has no votes. Check that it is the right file, and is complete.")
    if (votes < 0).any():
        table.note(f"{counted(np.count_nonzero(votes < 0), 'cell')} skipped, where the legislator was not a member")
        table, votes = table.take(votes >= 0), votes[votes >= 0]
    chamber = _chamber(table)
    calls = _rollcalls(table) if calendar is None else _unprefixed(_rollcalls(table), calendar)
    columns = {"legislator": table.categories("legislator"), "rollcall": calls, "vote": categorical(votes, VOTES)}
    columns["year"] = _years(table, calls, calendar, chamber)
    if table.has("congress"):
        columns["congress"] = table.integers("congress").astype(np.int32)
    return table.holding(columns)


def _with_roles(table: Table) -> Table:
    """`vote_id` names the roll call, unless it numbers the single votes."""
    numbering = table.has("vote") and table.has("vote_id") and 2 < len(table) == len(table.spellings("vote_id")[1])
    return table.renamed(_ALIASES | {"rollcall": _ALIASES["rollcall"][:-1]} if numbering else _ALIASES)


def _listed(key: str, calendar: Table | None, members: Any, options: ReadOptions) -> list[str]:
    """The roll calls or the legislators that the other tables list."""
    other = calendar if key == "rollcall" or members is None else list_members(members, "members", options)
    return list(other.spellings(key)[1]) if other is not None and other.has(key) else []


def _are_voteviews(members: Any, options: ReadOptions) -> bool:
    return members is not None and all(map(list_members(members, "members", options).has, ("congress", "party_code")))


def _from_ord(file: File, options: ReadOptions, calendar: Table | None) -> Table:
    members, votes = read_ord(file, options)
    lengths, congresses, place = np.array(list(map(len, votes))), members.integers("congress"), members.place
    if calendar is not None and calendar.has("congress"):
        sittings = pd.DataFrame(
            {"congress": calendar.integers("congress"), "chamber": calendar.labels("chamber", True)}
        )
        counts = sittings.value_counts()
        for congress, length in set(zip(congresses, lengths, strict=True)):
            chambers = [chamber for (number, chamber), n in counts.items() if (number, n) == (congress, length)]
            if len(chambers) != 1:
                raise InputError(
                    f"{file.origin} has {length:,} roll calls of Congress {congress}, but {calendar.origin} has "
                    f"{np.sum(sittings['congress'] == congress):,}, so their dates would not line up. Download both "
                    "from one release, for one chamber."
                )
    else:
        chambers = [""]
    rows = np.repeat(np.arange(len(votes), dtype=np.int32), lengths)
    columns = {
        "legislator": members.categories("legislator").take(rows),
        "congress": congresses[rows],
        "rollnumber": np.concatenate([np.arange(1, length + 1) for length in lengths]),
        "cast_code": np.frombuffer("".join(votes).encode(), np.uint8) - ord("0"),
        "chamber": categorical(np.zeros(len(rows), np.int8), chambers),
    }
    return replace(members.holding(columns), place=lambda row: place(rows[row]))


def _without_president(table: Table, members: Table) -> Table:
    presidents = members.labels("legislator")[is_president(members)]
    his = match_ids(table, "legislator", presidents, "the members", unknown=True) >= 0
    if not his.any():
        return table
    table.note(f"{counted(his.sum(), 'position')} of the President skipped")
    return table.take(~his)


def _chamber(table: Table) -> str:
    if not table.has("chamber"):
        return ""
    chambers = table.factor("chamber", missing=True)[1]
    if len(chambers) > 1:
        raise InputError(f"{table.origin} has votes of {listed(chambers)}. Give the file of one chamber.")
    return chambers[0] if len(chambers) else ""


def _rollcalls(table: Table) -> pd.Categorical:
    """Voteview numbers roll calls afresh in each Congress, so the 110th's seventh becomes 1100007."""
    if table.has("rollcall") or not table.has("rollnumber"):
        return table.categories("rollcall")
    numbers = table.integers("rollnumber")
    if table.has("congress"):
        numbers += ROLLCALLS_A_CONGRESS * table.integers("congress")
    codes, distinct = pd.factorize(numbers)
    return categorical(codes, [str(number) for number in distinct])


def _unprefixed(calls: pd.Categorical, calendar: Table) -> pd.Categorical:
    """Without the letter that R or Stata puts before a name that starts with a digit, if the calendar has none."""
    names, known = list(calls.categories), calendar.factor("rollcall")[1]
    prefixed = names[0][0].isalpha() and all(name[0] == names[0][0] and name[1:2].isdigit() for name in names)
    if prefixed and not any(label[:1].isalpha() for label in known):
        calendar.note(f"the votes' roll call '{names[0]}' is read as '{names[0][1:]}', and so on")
        return categorical(calls.codes, [name[1:] for name in names])
    return calls


def _own_years(table: Table) -> np.ndarray:
    if table.has("year") or not table.has("date"):
        return table.integers("year")
    table.note("the years are those of 'date'")
    return table.dates("date").astype("datetime64[Y]").astype(np.int64) + 1970


def _years(table: Table, calls: pd.Categorical, calendar: Table | None, chamber: str) -> np.ndarray:
    if table.has("year") or table.has("date"):
        return _own_years(table)
    if calendar is None:
        if not table.has("congress"):
            cure = "add one, or give `rollcalls`, to follow members over time"
            table.note(f"no 'year' column, so all votes count as one period; {cure}")
            return np.zeros(len(table), np.int64)
        congress = table.integers("congress")
        for row in np.flatnonzero((congress < 1) | (congress > _LAST_CONGRESS))[:1]:
            cure = "Add a column 'year', or give `rollcalls`."
            raise table.error(row, f"congress {congress[row]} is none of the United States', so gives no year. {cure}")
        table.note("no dates, so all of a Congress's votes count in its first year; give `rollcalls` to date them")
        return first_year(congress)
    if chamber:
        calendar = calendar.take(np.isin([c.lower() for c in calendar.labels("chamber", True)], [chamber.lower(), ""]))
    codes, labels = calendar.factor("rollcall")
    refuse_repeats(calendar, codes, lambda row: f"roll call {labels[codes[row]]} is listed again.")
    rows = match_ids(table.holding({"rollcall": calls}), "rollcall", labels, calendar.origin)
    return calendar.integers("year")[rows]


def _read_calendar(source: Any, options: ReadOptions) -> Table:
    table = find_table(source, "rollcalls", options, KEYS).renamed(_ALIASES)
    columns = {"rollcall": _rollcalls(table), "year": _own_years(table)}
    unstated = categorical(np.full(len(table), -1), [])
    columns["chamber"] = table.categories("chamber", missing=True) if table.has("chamber") else unstated
    if table.has("congress"):
        columns["congress"] = table.integers("congress")
    return table.holding(columns)
