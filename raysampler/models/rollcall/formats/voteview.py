"""Voteview's codes, and its fixed-width .ord files."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.readers.files import File
from raysampler.readers.limits import check_cells
from raysampler.readers.options import ReadOptions
from raysampler.readers.table import Table, categorical

CAST_CODES: Mapping[str, str] = dict(
    zip("0123456789", ["skip", *["yea"] * 3, *["nay"] * 3, *["present"] * 2, "absent"], strict=True)
)
ROLLCALLS_A_CONGRESS = 10_000
PRESIDENT = 99  # as a state's code

# Congress, ICPSR id, ICPSR state, district, state name, party, occupancy and means of taking office, name, votes.
# A party of four digits takes the last column of the state's name or, in some files, moves the rest of the line on.
_ORD_LINE = re.compile(
    r"([ \d]{2}\d)([ \d]{4}\d)([ \d]\d)([ \d]{2}).{7}(?:(?=\d{4})|\D)(\d{4}(?<=^.{23})|[ \d]{3}|\d{4}).{2}(.{11})(\d+)",
    re.ASCII,
)
_STATES = {
    first + offset: state
    for first, states in {
        1: "CT ME MA NH RI VT",
        11: "DE NJ NY PA",
        21: "IL IN MI OH WI",
        31: "IA KS MN MO NE ND SD",
        40: "VA AL AR FL GA LA MS NC SC TX",
        51: "KY MD OK TN DC WV",
        61: "AZ CO ID MT NV NM UT WY",
        71: "CA OR WA",
        81: "AK HI",
    }.items()
    for offset, state in enumerate(states.split())
}
_PARTIES = {"100": "D", "200": "R", "328": "I"}


def first_year(congress: np.ndarray) -> np.ndarray:
    return 1787 + 2 * congress


def party_names(codes: np.ndarray) -> np.ndarray:
    return np.array([_PARTIES.get(code, code) for code in codes], dtype=object)


def district_ids(states: np.ndarray, districts: np.ndarray) -> np.ndarray:
    return np.array([f"{state}{district:0>2}" for state, district in zip(states, districts, strict=True)], dtype=object)


def is_ord(file: File) -> bool:
    return (
        file.suffix == ".ord" or _ORD_LINE.fullmatch(file.head().lstrip("\n").partition("\n")[0].rstrip()) is not None
    )


def read_ord(file: File, options: ReadOptions) -> tuple[Table, list[str]]:
    """A row for each member, and the members' strings of cast codes."""
    check_cells(file.origin, 4 * len(file.utf8))
    rows, numbers = [], []
    lengths: dict[int, int] = {}
    for number, line in enumerate(file.fixed_lines(), start=1):
        if not line.strip():
            continue
        if (fields := _ORD_LINE.fullmatch(line.rstrip())) is None or any(" " in fields[i].strip() for i in range(1, 6)):
            raise InputError(
                f"{file.origin}, line {number}: this is not a line of a .ord file, which has 36 characters on the "
                "member and then a digit for each roll call. Mend the line, or download the file again."
            )
        if (length := lengths.setdefault(int(fields[1]), len(fields[7]))) != len(fields[7]):
            raise InputError(
                f"{file.origin}, line {number}: it has {len(fields[7]):,} votes, but the lines above have {length:,}. "
                "Download the file again."
            )
        if int(fields[3]) != PRESIDENT:
            rows.append([part.strip() for part in fields.groups()])
            numbers.append(number)
    if not rows:
        raise InputError(f"{file.origin} has no legislators. Check that it is the right file.")
    congress, legislator, state, district, party, name, votes = np.array(rows, dtype=object).T
    state = np.array([_STATES.get(int(code), code) for code in state], dtype=object)
    columns = {
        "legislator": categorical(*pd.factorize(np.array([str(int(id_)) for id_ in legislator], dtype=object))),
        "congress": congress.astype(np.int64),
        "name": name,
        "party": party_names(party),
        "party_code": party,
        "state": state,
        "district_id": district_ids(state, district),
    }
    origin, cells = file.origin, [pd.Series(column) for column in columns.values()]
    table = Table(cells, list(columns), origin, options, lambda row: f"{origin}, line {numbers[row]}")
    table.note(f"read as a .ord file of {len(rows):,} legislators, without any President")
    for note in file.notes:
        table.note(note)
    return table, list(votes)
