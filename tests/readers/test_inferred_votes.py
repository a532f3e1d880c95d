"""What is inferred of votes and members, each beside a look-alike of which it must not be."""

import numpy as np
import pandas as pd
import pytest

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.members import list_members
from raysampler.models.rollcall.formats.votes import read_votes
from raysampler.readers import ReadOptions
from tests.readers.writers import PLAIN, ord_line


def matrix(*rows):
    votes = pd.DataFrame([list(row) for row in rows]).add_prefix("r")
    return votes.assign(legislator=[f"m{row}" for row in range(len(rows))], year=2007)


def tally(source, **options):
    return pd.Series(read_votes(source, "votes", ReadOptions(**options)).labels("vote")).value_counts().to_dict()


def test_voteviews_codes_need_its_proportions():
    assert tally(matrix("116629", "661150", "161617")) == {"yea": 8, "nay": 7, "present": 1, "absent": 1}
    assert tally(matrix("000016", "160000", "000061")) == {"yea": 3, "nay": 3}
    for rows in (("1212", "2161"), ("1414", "4161"), ("101010", "010161"), ("1011", "1161", "1110")):
        with pytest.raises(InputError, match="may not be in Voteview's codes.*vote_codes"):
            tally(matrix(*rows))


def test_many_paired_votes_are_voteviews_if_they_pair_off():
    assert tally(matrix("1661", "6116", "1616", "2525", "5252")) == {"yea": 10, "nay": 10}
    assert tally(matrix("166166", "611666", "161611", "333111")) == {"yea": 14, "nay": 10}
    with pytest.raises(InputError, match="2, there a rare kind of yea"):
        tally(matrix("1661", "6116", "1616", "2525", "2525"))


@pytest.mark.parametrize("rows", [("166666", "261666", "662166", "616621"), ("0106010166", "1060106610")])
def test_nor_is_6_a_nay_because_absence_is_common(rows):
    with pytest.raises(InputError, match="may not be in Voteview's codes.*vote_codes"):
        tally(matrix(*rows))


def test_a_recoded_cast_code_is_not_voteviews():
    long = pd.DataFrame({"icpsr": [1, 2, 3], "congress": 80, "rollnumber": 1})
    for nay in (0, 2):
        with pytest.raises(InputError, match="no nay among them.*vote_codes"):
            tally(long.assign(cast_code=[1, nay, 1]))
    assert tally(long.assign(cast_code=[1, 9, 1])) == {"yea": 2, "absent": 1}


def test_a_vote_id_is_a_roll_call_unless_it_numbers_the_votes():
    long = pd.DataFrame({"legislator": [1, 2, 3], "year": 2007, "vote": "yea"})
    assert tally(long.assign(vote_id=7)) == {"yea": 3}
    with pytest.raises(InputError, match="no column 'rollcall'"):
        tally(long.assign(vote_id=[7, 8, 9]))


def test_one_named_roll_call_among_numbered_ones():
    binary, coded = matrix("0110", "1011"), matrix("6116", "1611")
    between = binary.assign(budget=[1, 0])[["legislator", "year", "r0", "r1", "budget", "r2", "r3"]]
    worded = binary.replace({"0": "nay", "1": "yea"}).assign(age=["yea", "nay"])
    for votes in (between, worded, coded.assign(budget=[1, 6]), binary.assign(farm_bill=[1, 0])):
        assert tally(votes) == {"yea": 6, "nay": 4}
    calendar = pd.DataFrame({"rollcall": ["r0", "r1", "r2", "r3", "budget"], "year": 2007})
    assert len(read_votes(binary.assign(budget=[1, 0]).drop(columns="year"), "votes", PLAIN, calendar)) == 10
    for votes in (binary.assign(budget=[1, 0]), worded.assign(budget=["yes", "no"])):
        with pytest.raises(InputError, match="'budget' could hold votes"):
            tally(votes)


def test_a_justice_named_day_and_the_day_of_a_case():
    cases = pd.DataFrame({"rollcall": [1, 2], "year": 1910, "Ash": [0, 1], "Bay": [1, 1]})
    assert tally(cases.assign(Day=[1, 0])) == {"yea": 4, "nay": 2}
    assert tally(cases.assign(Day=[1, 14], passed=[0, 1])) == {"yea": 3, "nay": 1}
    members = pd.DataFrame({"legislator": ["Ash", "Bay", "South"]})
    assert len(read_votes(cases.assign(South=1), "votes", PLAIN, members=members)) == 6


def test_a_column_or_row_of_other_numbers_among_named_roll_calls():
    votes = matrix("11661", "61166", "16619").set_axis([*"abcde", "legislator", "year"], axis=1)
    assert sum(tally(votes).values()) == 15
    for column in ([1, 0, 1], [1, 12, 30]):
        with pytest.raises(InputError, match="'veteran' could hold votes, but is not coded"):
            tally(votes.assign(veteran=column))
    with pytest.raises(InputError, match="row 2: 'Result' would be a legislator"):
        tally(votes.assign(legislator=["Ash", "Bay", "Result"]))


def test_voteviews_members_are_evidence_unless_2_is_the_common_code():
    members = pd.DataFrame({"icpsr": ["m0", "m1"], "congress": 110, "party_code": 100})
    assert len(read_votes(matrix("1236", "1312"), "votes", PLAIN, members=members)) == 8
    for votes, roster in ((matrix("1226", "2212"), members), (matrix("1236", "1312"), members[["icpsr"]])):
        with pytest.raises(InputError, match="vote_codes"):
            read_votes(votes, "votes", PLAIN, members=roster)


def test_voteviews_own_columns_are_evidence():
    long = pd.DataFrame({"icpsr": [1, 2, 3], "congress": 80, "rollnumber": 1, "vote": [1, 2, 6]})
    assert tally(long) == tally(long.rename(columns={"vote": "cast_code"})) == {"yea": 2, "nay": 1}
    with pytest.raises(InputError, match="vote_codes"):
        tally(long.rename(columns={"icpsr": "legislator", "rollnumber": "rollcall"}))
    with pytest.raises(InputError, match="congress 2007 is none of the United States'"):
        tally(long.assign(congress=2007))


@pytest.mark.parametrize(
    ("rows", "blamed"),
    [
        (("0110", "1016"), None),
        (("0110", "1012"), "row 1, under 'r3': the vote '2'"),
        (("1616", "611x"), "row 1, under 'r3': the vote 'x'"),
        (("0110", "101y"), "row 1, under 'r3': the vote 'y'"),
        (("ynny", "nyy1"), "row 1, under 'r3': the vote '1'"),
        (("011a", "101b"), "row 0, under 'r3': the vote 'a'"),
    ],
)
def test_a_refusal_blames_the_stray_code(rows, blamed):
    with pytest.raises(InputError, match=blamed or "vote_codes"):
        tally(matrix(*rows))


def test_a_spare_column_is_no_roll_call():
    votes, right = matrix("0110", "1011"), {"yea": 5, "nay": 3}
    assert tally(votes.assign(female=[0, 1], terms=[1, 3], town="Ash")) == right
    with pytest.raises(InputError, match="'veteran' could hold votes.*ignore_columns.*data_columns"):
        tally(votes.assign(veteran=1))
    assert tally(votes.assign(veteran=1), ignore_columns=["Veteran"]) == right
    assert tally(votes.assign(veteran=1, age=0), data_columns=["veteran", "age"]) == {"yea": 7, "nay": 5}
    named = pd.DataFrame({"legislator": ["Ash", "Bay"], "budget": ["y", "n"], "treaty": "y", "hr1": "n"})
    assert tally(named) == {"yea": 3, "nay": 3}
    with pytest.raises(InputError, match="'veteran' could hold votes, but is not coded"):
        tally(named.assign(veteran=1))


def test_rows_under_a_bare_id_are_legislators_only_if_they_could_not_be_cases():
    assert tally(matrix("01", "10").rename(columns={"legislator": "id"})) == {"yea": 2, "nay": 2}
    cases = pd.DataFrame({"id": [1, 2], "Ash": [0, 1], "Bay": [1, 1], "year": 1994})
    with pytest.raises(InputError, match="rows may be roll calls"):
        tally(cases)
    assert list(read_votes(cases.rename(columns={"id": "rollcall"}), "v", PLAIN).factor("legislator")[1]) == [
        "Ash",
        "Bay",
    ]


def test_a_prefix_is_dropped_only_if_the_calendar_has_none():
    votes = read_votes(
        matrix("01", "10").drop(columns="year"), "v", PLAIN, pd.DataFrame({"rollcall": [0, 1], "year": 5})
    )
    assert "'r0' is read as '0'" in "\n".join(votes.notes)
    with pytest.raises(InputError, match="'r0' is not in"):
        read_votes(
            matrix("01", "10").drop(columns="year"), "v", PLAIN, pd.DataFrame({"rollcall": ["0", "1", "s0"], "year": 5})
        )


@pytest.mark.parametrize("state", ["VERMONT", "VERMONT "])
def test_parties_of_four_digits(save, state):
    early = f"  1  379 6 1{state}500001{'ABCDEFGHIJK':11}1669\n  1  380 6 2{state}400001{'BAY':11}6110\n"
    path = save(
        early + ord_line(1, 381, 6, 3, 100, "COB", "1111") + ord_line(1, 382, 6, 4, 29, "DALE", "6666"), "a.ord"
    )
    members = list_members(path, "members", PLAIN)
    assert list(members.labels("party")) == ["5000", "4000", "D", "29"] and members.labels("name")[1] == "BAY"
    assert tally(path) == {"yea": 7, "nay": 7, "absent": 1}


def test_party_codes_are_voteviews_only_beside_its_columns_or_its_parties():
    members = pd.DataFrame({"legislator": [1, 2, 3], "party_code": [100, 200, 300]})
    for source, parties in (
        (members, ["100", "200", "300"]),
        (members.rename(columns={"legislator": "icpsr"}), ["D", "R", "300"]),
        (members[:2], ["D", "R"]),
    ):
        np.testing.assert_array_equal(list_members(source, "members", PLAIN).labels("party"), parties)
