"""Roll-call votes of any format, as one long table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.members import LEGISLATOR_ALIASES, is_president, list_members
from raysampler.models.rollcall.formats.voteview import CAST_CODES, ROLLCALLS_A_CONGRESS, first_year, is_ord, read_ord
from raysampler.readers.files import File
from raysampler.readers.ids import counted, header_key, id_key, listed, locate
from raysampler.readers.limits import check_memory
from raysampler.readers.numbers import MISSING
from raysampler.readers.options import ReadOptions, stating
from raysampler.readers.table import Table, categorical, match_ids, refuse_repeats, stack
from raysampler.readers.tables import each_source, find_table, opened

VOTES = ("yea", "nay", "present", "absent")

_BYTES_A_VOTE = 110  # to match each vote with its member and roll call, which takes more than reading it
_WORDS = {
    word: vote
    for vote, words in {
        "yea": ("yea", "aye", "yes", "y", "true"),
        "nay": ("nay", "no", "n", "false"),
        "present": ("present", "p"),
        "absent": ("absent", "not voting", "nv"),
    }.items()
    for word in words
}
_ALIASES = {"legislator": LEGISLATOR_ALIASES, "rollcall": ("roll_call", "rollcall_id", "vote_id")}
_KEYS = ("legislator", "rollcall", "year", "date", "congress", "rollnumber", "chamber")
_WANTED = (*_KEYS, "vote", "cast_code", *LEGISLATOR_ALIASES)
_DESCRIPTIONS = ("name", "party", "party_code", "state", "district", "district_id", "lon", "lat", "session")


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
    if isinstance(source, File) and is_ord(source):
        table, blank = _from_ord(source, options, calendar), "skip"
    else:
        table, blank = find_table(source, name, options, _WANTED).renamed(_ALIASES), "absent"
        if not table.has("vote") and not table.has("cast_code"):
            table, blank = _from_wide(table), "skip"
        elif not table.has("year") and table.has("congress") and members is not None:
            table = _without_president(table, list_members(members, "members", options))
    votes = _decode(table, blank)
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


def _decode(table: Table, blank: str) -> np.ndarray:
    """Each row's position in VOTES, or -1 for no seat."""
    column = "vote" if table.has("vote") else "cast_code"
    codes, labels = table.spellings(column)
    keys = [id_key(label) for label in labels]
    stated = {id_key(code): vote for code, vote in (table.options.vote_codes or {}).items()}
    blanks = dict.fromkeys(map(id_key, MISSING - {"-"}), blank)
    meanings = {**blanks, **_WORDS, **(stated or _numeric_codes(table, column, set(keys) - set(blanks)))}
    if unknown := [position for position, key in enumerate(keys) if key not in meanings]:
        cure = stating('vote_codes = { "1" = "yea", "2" = "nay", "3" = "present", "9" = "absent", "0" = "skip" }')
        raise table.error(
            int(np.argmax(codes == unknown[0])),
            f"the vote '{labels[unknown[0]][:40]}' is not a known code (the file has {listed(labels)}). Correct it "
            f"or, to say what each code means, {cure}.",
        )
    if blank == "absent" and (gaps := np.isin(codes, [-1, *(i for i, key in enumerate(keys) if key in blanks)])).any():
        table.note(f"{counted(gaps.sum(), 'empty vote')} read as {meanings['']}")
    positions = {"skip": -1, **{vote: position for position, vote in enumerate(VOTES)}}
    return np.array([positions[meanings[key]] for key in (*keys, "")], np.int8)[codes]


def _numeric_codes(table: Table, column: str, used: set[str]) -> Mapping[str, str]:
    """The customary scheme that the codes in use leave no doubt about, if there is one."""
    if column == "cast_code" or ({"1", "6"} <= used <= set(CAST_CODES)):
        table.note("votes are Voteview's codes: 1-3 yea, 4-6 nay, 7-8 present, 9 absent, 0 not a member")
        return CAST_CODES
    for nay in ("0", "-1"):
        if used == {"1", nay}:
            table.note(f"1 is read as yea, and {nay} as nay")
            return {"1": "yea", nay: "nay"}
    return {}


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


def _from_wide(table: Table) -> Table:
    """A row for each legislator and a column for each roll call, or the other way round."""
    by_rollcall = table.has("rollcall") or table.has("rollnumber")
    if by_rollcall and table.has("legislator"):
        table.require("vote")
    if not by_rollcall:
        table = table.renamed({"legislator": ["id", "", "name"]})
        table.require("legislator")
    stated = set(map(id_key, table.options.vote_codes or ()))
    positions: list[int] = []
    unread: list[int] = []
    for position, column in enumerate(table.names):
        if column and header_key(column) not in _KEYS:
            keys = set(map(id_key, table.spellings(position)[1])) - MISSING
            coded = [key in _WORDS or key in stated or key in CAST_CODES or key == "-1" for key in keys]
            is_votes = header_key(column) not in _DESCRIPTIONS and (any(coded) or not coded)
            (positions if is_votes else unread).append(position)
    if not positions:
        table.require("vote")
    across = "legislator" if by_rollcall else "rollcall"
    names = [table.names[table.position(table.names[position])] for position in positions]
    table.note(f"read as one column a {across}: {listed(names, 4)}")
    if unread:
        table.note(f"not read as votes: {listed(table.names[position] for position in unread)}")
    long = table.melted(positions, "vote")
    rows = np.tile(np.arange(len(table)), len(positions))
    columns = {key: table.categories(key).take(rows) for key in _KEYS if table.has(key)}
    columns[across] = categorical(np.repeat(np.arange(len(names)), len(table)), names)
    return long.holding({**columns, "vote": long.cells[0]})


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
    """Without the letter that R puts before a name that starts with a digit, if the calendar has none."""
    names, known = list(calls.categories), calendar.factor("rollcall")[1]
    prefixed = names[0][0].isalpha() and all(name[0] == names[0][0] and name[1:2].isdigit() for name in names)
    if prefixed and not (locate(names, known) >= 0).any():
        return categorical(calls.codes, [name[1:] for name in names])
    return calls


def _own_years(table: Table) -> np.ndarray:
    if table.has("year") or not table.has("date"):
        return table.integers("year")
    return table.dates("date").astype("datetime64[Y]").astype(np.int64) + 1970


def _years(table: Table, calls: pd.Categorical, calendar: Table | None, chamber: str) -> np.ndarray:
    if table.has("year") or table.has("date"):
        return _own_years(table)
    if calendar is None:
        if not table.has("congress"):
            raise InputError(
                f"{table.origin} has no column 'year'. Add one, or give `rollcalls`: a table of each rollcall and its "
                "year or date."
            )
        table.note("no dates, so all of a Congress's votes count in its first year; give `rollcalls` to date them")
        return first_year(table.integers("congress"))
    if chamber:
        calendar = calendar.take(np.isin([c.lower() for c in calendar.labels("chamber", True)], [chamber.lower(), ""]))
    codes, labels = calendar.factor("rollcall")
    refuse_repeats(calendar, codes, lambda row: f"roll call {labels[codes[row]]} is listed again.")
    rows = match_ids(table.holding({"rollcall": calls}), "rollcall", labels, calendar.origin)
    return calendar.integers("year")[rows]


def _read_calendar(source: Any, options: ReadOptions) -> Table:
    table = find_table(source, "rollcalls", options, _KEYS).renamed(_ALIASES)
    columns = {"rollcall": _rollcalls(table), "year": _own_years(table)}
    unstated = categorical(np.full(len(table), -1), [])
    columns["chamber"] = table.categories("chamber", missing=True) if table.has("chamber") else unstated
    if table.has("congress"):
        columns["congress"] = table.integers("congress")
    return table.holding(columns)
