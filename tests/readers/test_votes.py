import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.members import read_members
from raysampler.models.rollcall.formats.votes import read_votes
from raysampler.readers import ReadOptions
from tests.readers.writers import PLAIN, ord_line, seeded

MEANINGS = [None, "yea", "yea", "yea", "nay", "nay", "nay", "present", "present", "absent"]
MEMBERS = """congress,chamber,icpsr,district_code,state_abbrev,party_code,bioname
110,President,99910,0,USA,200,"HEAD, A"
110,House,101,3.0,AL,200,"MUÑOZ, B"
110,House,102,12.0,NY,100,"SMITH, C"
110,House,103,1.0,VT,328,"JONES, D"
"""
ROLLCALLS = "congress,chamber,rollnumber,date\n" + "".join(
    f"110,{chamber},{number},{day}\n"
    for chamber, days in (("Senate", ["2008-01-01"] * 4), ("House", ["2007-01-04", "2007-12-19", "2008-01-15"]))
    for number, day in enumerate(days, start=1)
)
SEATS = [(99910, 99, 0, 200, "HEAD"), (101, 41, 3, 200, "MUÑOZ"), (102, 13, 12, 100, "SMITH"), (103, 6, 1, 328, "J")]


def cast(votes):
    columns = votes.labels("legislator"), votes.integers("year"), votes.labels("rollcall"), votes.labels("vote")
    return sorted(zip(*columns, strict=True))


def as_ord(codes):
    return "".join(ord_line(110, *seat, row) for seat, row in zip(SEATS, codes, strict=True)).rstrip()


@seeded(20)
@given(st.integers(0, 999))
def test_every_format_gives_the_same_votes_and_members(save, seed):
    codes = np.random.default_rng(seed).integers(0, 10, (4, 3))
    codes[1, :2] = 1, 6
    cells = [(SEATS[i][0], j + 1, code) for (i, j), code in np.ndenumerate(codes)]
    expected = [(str(who), 2007 + j // 3, f"110000{j}", MEANINGS[c]) for who, j, c in cells if c and who != 99910]
    long = pd.DataFrame(expected, columns=["legislator", "year", "rollcall", "vote"])
    triple = "congress,chamber,rollnumber,icpsr,cast_code\n" + "".join(f"110,House,{j},{w},{c}\n" for w, j, c in cells)
    members, fixed = save(MEMBERS, "members.csv"), save(as_ord(codes), "votes")
    calendar, dated = save(ROLLCALLS, "rollcalls.csv"), long[["rollcall", "year"]].drop_duplicates()
    wide = pd.DataFrame(codes[1:], [101, 102, 103], [1100001, 1100002, 1100003])
    for source, rollcalls, roster in (
        ([long[:1], long[1:]], None, members),
        (save(triple), calendar, members),
        (fixed, calendar, fixed),
        (wide, dated, members),
        (save(wide.add_prefix("X").assign(name="A. B.").to_csv(), "r.csv"), dated, members),
        (long.pivot(index=["legislator", "year"], columns="rollcall", values="vote"), None, members),
        (long.pivot(index=["rollcall", "year"], columns="legislator", values="vote"), None, members),
    ):
        votes = read_votes(source, "votes", PLAIN, rollcalls, roster)
        assert cast(votes) == expected
        table = read_members(roster, "members", PLAIN, votes)
        seats = {"101": ("R", "AL03"), "102": ("D", "NY12"), "103": ("I", "VT01")}
        found = zip(*map(table.labels, ("legislator", "year", "party", "district_id")), strict=True)
        assert sorted(found) == sorted({(who, str(year), *seats[who]) for who, year, _, _ in expected})


def table_of(*votes):
    return pd.DataFrame({"legislator": range(len(votes)), "year": 2007, "rollcall": 1, "vote": votes})


@pytest.mark.parametrize(
    ("written", "codes", "expected"),
    [
        (["Aye", "NO ", "Not Voting", None], None, ["yea", "nay", "absent", "absent"]),
        ([1, 0, np.nan], None, ["yea", "nay", "absent"]),
        ([1, -1], None, ["yea", "nay"]),
        ([1, 6, 9, 0], None, ["yea", "nay", "absent"]),
        ([1, 2, 3], {"1": "nay", "2": "yea", "3": "skip"}, ["nay", "yea"]),
    ],
)
def test_vote_codes(written, codes, expected):
    assert list(read_votes(table_of(*written), "votes", ReadOptions(vote_codes=codes)).labels("vote")) == expected


@pytest.mark.parametrize("written", [["yea", "maybe"], [1, 2], [1, 0, -1], [1, 0, 9], [1, 6, 11]])
def test_unknown_codes_are_refused(written):
    with pytest.raises(InputError, match="not a known code.*vote_codes"):
        read_votes(table_of(*written), "votes", PLAIN)


def test_faulty_votes_are_refused(save):
    good, calendar = table_of("yea", "nay"), save(ROLLCALLS, "rollcalls.csv")
    for source, rollcalls, message in (
        (good.assign(legislator=7), None, "row 1: 7 votes a second time.*row 0"),
        (good.drop(columns="vote"), None, "no column 'vote'"),
        (good.drop(columns="year"), calendar, "is listed again"),
        (good.assign(chamber=["House", "Senate"]), None, "one chamber"),
        (save(as_ord(np.ones((4, 2), int)), "a.ord"), calendar, "would not line up"),
        (save(as_ord(np.ones((4, 3), int))[:-1], "b.ord"), None, "line 4: it has 2 votes"),
    ):
        with pytest.raises(InputError, match=message):
            read_votes(source, "votes", PLAIN, rollcalls)


def test_votes_with_no_time_at_all_are_one_period():
    votes = read_votes(table_of("yea", "nay").drop(columns="year"), "votes", PLAIN)
    assert set(votes.integers("year")) == {0} and "one period" in votes.notes[-1]


def test_undated_votes_count_in_their_congress_first_year(save):
    votes = read_votes(save(as_ord(np.ones((4, 3), int)), "a.ord"), "votes", PLAIN)
    assert set(votes.integers("year")) == {2007} and "no dates" in votes.notes[-1]
