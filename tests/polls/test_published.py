"""Polls as they are published: each inference beside a look-alike that must not trigger it, and the new keys."""

import io
import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from raysampler.contract.capabilities import Inputs
from raysampler.errors import InputError
from raysampler.models.polls import Polls
from tests.polls.cases import one_series, party_keys, small_keys, with_everything

UNITS = {"units": pd.DataFrame({"unit": ["N", "S", "W"], "lean": [0.4, 0.6, 0.5], "voters": [100, 150, 80]})}
UNITS |= {"space": "lean", "weight": "voters"}


@pytest.fixture
def read(tmp_path):
    def model(text, units=UNITS, **keys):
        (tmp_path / "polls.csv").write_text(text.replace("|", "\n"))
        return Polls(polls=tmp_path / "polls.csv", **units, **keys)

    return model


def said(model):
    return "\n".join(model.describe())


def sizes(model):
    return model.inputs.tables["polls"]["n"].tolist()


def two_rows_a_poll(column, labels, results):
    rows = [
        f"{unit},Acme,2020-10-1{day},800,{label},{result}"
        for day, (unit, pair) in enumerate(zip("NSWNSW", results, strict=True))
        for label, result in zip(labels, pair, strict=True)
    ]
    return "|".join([f"unit,pollster,date,n,{column},support", *rows])


CLOSE = [(47, 45), (46, 47), (48, 46), (45, 47), (47, 47), (46, 45)]
APART = [(47, 45), (55, 38), (50, 44), (46, 47), (59, 36), (51, 42)]


@pytest.mark.parametrize("column, results", [("answer", APART), ("candidate_name", CLOSE), ("wer", APART)])
def test_a_row_for_each_candidate_is_refused(read, column, results):
    with pytest.raises(InputError, match=rf"line 2.*differ in '{column}' \(Red, Blue\).*a column for each candidate"):
        read(two_rows_a_poll(column, ("Red", "Blue"), results))


@pytest.mark.parametrize("column, results", [("mode", CLOSE), ("party", [(90, 30)] * 6)])
def test_two_versions_of_a_poll_are_no_candidates_but_get_a_warning(read, column, results):
    model = read(two_rows_a_poll(column, ("a", "b"), results))
    assert len(model.observed()) == 12 and "likely duplicates, each fitted as a poll: 6 rows" in said(model)


def test_a_sponsors_party_is_no_candidate(read):
    model = read("unit,pollster,date,n,party,support|N,A,2020-10-14,800,Red,47|N,B,2020-10-14,800,Blue,45")
    assert len(model.observed()) == 2 and "duplicates" not in said(model)


BLANK = "unit,date,n,support|N,2020-10-14,800,47|S,2020-10-15,800,55|{0},2020-10-16,1500,51|{0},2020-10-18,1200,50"


@pytest.mark.parametrize("blank", ["", "NA"])
def test_a_blank_unit_is_national_when_the_run_file_says_so(read, blank):
    model, labelled = read(BLANK.format(blank), national=""), read(BLANK.format("US"), national="US")
    assert all(map(np.array_equal, model._data.polls, labelled._data.polls))
    assert "2 rows with no 'unit' read as national" in said(model)
    assert "(2 national)" in said(Polls.from_inputs(model.inputs))


@pytest.mark.parametrize("keys", [{}, {"national": "US"}])
def test_a_blank_unit_is_otherwise_refused(read, keys):
    with pytest.raises(InputError, match='line 4.*national = ""'):
        read(BLANK.format(""), **keys)


def test_a_unit_named_na_is_not_blank(read):
    units = UNITS | {"units": UNITS["units"].assign(unit=["N", "S", "NA"])}
    assert "(0 national)" in said(read(BLANK.format("NA"), units, national=""))


@pytest.mark.parametrize(
    "text, expected",
    [
        ('unit,date,n,support|N,2020-10-12,"1,502",47%|S,2020-10-13,987,55%', [1502, 987]),
        ("unit;date;n;support|N;2020-10-12;1.502;47|S;2020-10-13;987;55", [1502, 987]),
        ("unit;date;n;support|N;2020-10-12;812,5;47|S;2020-10-13;987;55", [812.5, 987]),
        ("unit,date,n,support|N,2020-10-12,812.437,47|S,2020-10-13,56.1,55", [812.437, 56.1]),
    ],
)
def test_a_sample_size_is_a_count_unless_it_shows_decimals(read, text, expected):
    model = read(text)
    assert sizes(model) == expected and ("thousands separators" in said(model)) == (expected[0] == 1502)


@pytest.mark.parametrize("size", ["1.502", "12.345", "3.5", "-1"])
def test_a_size_that_cannot_be_a_count_is_refused(read, size):
    with pytest.raises(InputError, match="line 2.*no sample size"):
        read(f"unit,date,n,support|N,2020-10-12,{size},47|S,2020-10-13,987,55")


def sized(*pairs):
    return "date,n,support" + "".join(f"|2020-10-1{day},{n},{result}" for day, (n, result) in enumerate(pairs))


@pytest.mark.parametrize(
    "pairs",
    [
        [(7, 47), (987, 55), (640, 51)],
        [(3, 67), (8, 37.5), (5, 40)],
        [(3.5, 47), (56.123, 55), (812.4, 51)],
        [(3.5, 47), (12.5, 55), (40, 51)],
    ],
)
def test_a_tiny_sample_is_read_and_reported(read, pairs):
    model = read(sized(*pairs), {})
    assert sizes(Polls.from_inputs(model.inputs)) == [n for n, _ in pairs] and "is under 10" in said(model)


@pytest.mark.parametrize("column", [(3, 4, 3), (3.1, 2.5, 4), (3.0987, 2.5311, 11.5402), (1.502, 12.5, 987)])
def test_margins_of_error_and_thousands_are_no_tiny_samples(read, column):
    with pytest.raises(InputError, match="line 2.*no sample size"):
        read(sized(*zip(column, (47, 55, 45), strict=True)), {})


def test_a_tiny_sample_stays_one_when_the_other_polls_are_left_out(read):
    model = read(sized((3.5, 47), (812.4, 55), (640, 51)), {})
    assert sizes(model.as_of(pd.Timestamp("2020-10-10").date())) == [3.5]


@pytest.mark.parametrize("name, count, total", [("Total", 3, True), ("USA", 12, True), ("Capital", 3, False)])
def test_a_row_of_totals_is_no_unit(read, name, count, total):
    units = pd.DataFrame({"unit": [name, *"ABCDEFGHIJKL"[:count]], "seats": [2 * count, *[2] * count]})
    with pytest.raises(InputError, match=f"row 0.*'{name}'.*is a total") if total else nullcontext():
        model = read("unit,date,n,support|A,2020-10-01,900,47", {"units": units}, seats="seats", kernel="none")
        assert model._data.units.seats.sum() == 4 * count


def test_a_mean_of_tiny_samples_is_read_again(read):
    rows = "2020-10-01,A,LV,3,67|2020-10-01,A,LV,4,50|2020-10-02,A,LV,900,47"
    model = read(f"date,pollster,who,n,support|{rows}", {}, **CHOICE)
    assert sizes(Polls.from_inputs(model.inputs)) == [3.5, 900]


@pytest.mark.parametrize("sign, share, why", [("%", 0.008, "the file marks them"), ("", 0.8, "none exceeds 1")])
def test_small_percentages_are_known_by_their_sign(read, sign, share, why):
    model = read(f"date,n,support|2020-10-12,900,0.8{sign}|2020-10-13,900,0.7{sign}", {})
    assert model.observed()["value"][0] == pytest.approx(share) and why in said(model)


PUBLISHED = """unit,pollster,from,to,who,n,a,b
N,Acme,2020-10-01,2020-10-04,RV,1000,40,40
N,Acme,2020-10-01,2020-10-04,LV,800,50,40
N,Acme,2020-10-01,2020-10-04,LV,800,46,40
N,Acme,2020-10-01,2020-10-04,LV - Democrat,300,90,5
N,Best,2020-10-01,2020-10-04,RV,,30,60
S,Acme,2020-09-20,2020-09-25,LV,500,50,40
S,Acme,,2020-10-06,LV,600,45,45
S,Acme,2020-09-28,2020-10-02,LV,400,45,45"""
COLUMNS = {"date": ["from", "to"], "support": "a", "opponent": "b", "start": "2020-10-01"}
CHOICE = {"population": "who", "prefer": ["LV", "RV"]}


def test_one_row_a_poll(read):
    model = read(PUBLISHED, **COLUMNS, **CHOICE)
    polls = model._data.polls
    assert polls.first_day.tolist() == [0, 0, 0, 5] and polls.day.tolist() == [1, 3, 3, 5]
    assert polls.share == pytest.approx([0.5, 48 / 88, 1 / 3, 0.5]) and sizes(model) == [400, 800, 600, 600]
    for line in (
        "6 rows make 4 polls. Dropped 1 row of a less preferred population",
        "averaged 2 tied rows into 1.",
        "Dropped 1 row whose 'who' is not in `prefer` (LV - Democrat).",
        "Dropped 1 row before start",
        "Sample size 600 for 1 poll with no 'n': the median",
        "1 row with only one of the two dates",
        "counted from there: 1 poll",
    ):
        assert line in said(model)
    assert "duplicates" not in said(model) and "likely duplicates" in said(read(PUBLISHED, **COLUMNS))
    assert sizes(read(PUBLISHED, **COLUMNS, **CHOICE, default_n=250))[2] == 250


@pytest.mark.parametrize("unasked", ["", 0])
def test_questions_with_different_parties_are_not_averaged(read, unasked):
    rows = "|".join(f"2020-10-01,Acme,LV,900,{shares}" for shares in (f"52,48,{unasked}", "46,43,9", "44,43,11"))
    model = read(f"date,pollster,who,n,A,B,C|{rows}", {}, support=["A", "B", "C"], **CHOICE)
    assert Polls.from_inputs(model.inputs)._data.polls.share[0] == pytest.approx([0.45, 0.43, 0.1, 0.02])


@pytest.mark.parametrize("other, share", [(44, 0.44), (1, 0.005)])
def test_a_tied_zero_is_averaged_only_where_rounding_explains_it(read, other, share):
    model = read(f"date,pollster,who,n,support|2020-10-01,A,LV,900,0%|2020-10-01,A,LV,900,{other}%", {}, **CHOICE)
    assert model._data.polls.share == pytest.approx([share]) and ("not asked" in said(model)) == (other == 44)


def test_a_party_that_is_large_elsewhere_may_be_zero_in_a_unit(read):
    text = "unit,date,n,A,B|N,2020-10-01,900,40,30|N,2020-10-02,900,41,30|S,2020-10-02,900,0,50"
    assert read(text, support=["A", "B"])._data.polls.share[2].tolist() == [0, 0.5, 0.5]


def test_duplicates_with_no_pollster_get_a_warning_among_named_polls(read):
    named = "".join(f"|2020-10-0{day},Acme,900,47" for day in range(1, 5))
    assert "likely duplicates" in said(
        read(f"date,pollster,n,support{named}|2020-10-05,,800,47|2020-10-05,,800,48", {})
    )


@pytest.mark.parametrize(
    "second, keys, part", [("Acme", {}, 0.75), ("Best", {}, 1), ("", {}, 1), ("Acme", {"shared_samples": False}, 1)]
)
def test_a_tracking_polls_interviews_count_once(read, second, keys, part):
    rows = f"2020-10-01,2020-10-04,{second and 'Acme'},1000,40,30|2020-10-03,2020-10-06,{second},1000,40,30"
    model = read(f"from,to,pollster,n,A,B|{rows}", {}, date=["from", "to"], support=["A", "B"], **keys)
    assert Polls.from_inputs(model.inputs)._data.polls.variance[:, 0] == pytest.approx(0.4 / (1000 * part))
    assert ("interviews once" in said(model)) == (part < 1)


def test_a_poll_is_known_from_the_day_it_is_published(read):
    text = "date,out,n,support|2020-10-01,2020-10-09,900,47|2020-10-03,,900,48|2020-10-04,2020-10-05,900,49"
    model = read(text, {}, published="out").as_of(pd.Timestamp("2020-10-06").date())
    assert model.observed()["value"].tolist() == [0.48, 0.49]


def test_a_zero_among_small_shares_takes_their_variance(read):
    model = read("date,n,support|2020-10-01,1000,3|2020-10-02,1000,0|2020-10-03,1000,3", {})
    assert model._data.polls.variance[1] == pytest.approx(0.02 * 0.98 / 1000) and "share of 0 or 1" in said(model)


def test_a_partys_zero_is_a_result_unless_the_party_is_large(read):
    text = "date,n,A,B|2020-10-01,1000,40,3|2020-10-02,1000,0,3|2020-10-03,1000,40,0|2020-10-04,1000,40,2"
    model = read(text, {}, support=["A", "B"])
    polls = model._data.polls
    assert np.isnan(polls.share[1, 0]) and polls.share[1, 2] == 0.97 and "1 zero read as not reported" in said(model)
    assert polls.share[2, 1] == 0 and polls.variance[2, 1] == pytest.approx(0.02 / 1000)


@pytest.mark.parametrize("size, reported", [(2000, False), (60, True)])
def test_a_middling_partys_zero_is_a_result_only_in_a_small_sample(read, size, reported):
    text = f"date,n,A,B|2020-10-01,1000,40,7|2020-10-02,{size},40,0|2020-10-03,1000,40,8"
    assert (read(text, {}, support=["A", "B"])._data.polls.share[1, 1] == 0) == reported


def test_several_units_are_not_taken_for_one_series(read):
    with pytest.raises(InputError, match="'unit' holds N, S.*one series"):
        read(BLANK.format("N"), {})
    assert len(read("unit,date,n,support|UK,2020-10-01,900,47|UK,2020-10-02,900,48", {}).observed()) == 2


def test_an_unstated_start_goes_back_to_the_last_known_result(read):
    known = pd.DataFrame({"date": ["2012-09-01", "2016-09-01"], "support": [40, 45]})
    model = read("date,n,support|2020-10-01,900,47", {}, known=known)
    assert model.inputs.settings["start"] == "2016-09-01" and model._data.anchors.share.tolist() == [0.45]
    assert "left out 1 result" in said(model)


@pytest.mark.parametrize(
    "keys", [with_everything(small_keys()), with_everything(party_keys()), one_series(party_keys())]
)
def test_the_stored_inputs_and_shuffled_rows_give_the_same_arrays(keys):
    model = Polls(**keys)
    shuffled = {name: table[::-1] for name, table in keys.items() if isinstance(table, pd.DataFrame)}
    stored = Inputs(json.loads(json.dumps(model.inputs.settings)), model.inputs.tables)
    for twin in (Polls(**keys | shuffled), Polls.from_inputs(stored)):
        np.testing.assert_equal(twin._data[:3], model._data[:3])


def table(text):
    return pd.read_csv(io.StringIO(text.replace("|", "\n")))


SIDES = {"polls": table(PUBLISHED), **UNITS, **COLUMNS}
PARTIES = {"polls": table("date,n,A,B,C|2020-10-01,900,40,30,|2020-10-05,900,42,31,"), "support": ["A", "B"]}
EXPECTING = {"fundamentals": "f", "fundamentals_sd": "sd"}


@pytest.mark.parametrize(
    "keys, message",
    [
        (SIDES | {"population": "who"}, "'who' holds RV, LV, LV - Democrat.*`prefer`"),
        (SIDES | {"prefer": "LV"}, "needs `population`"),
        (SIDES | CHOICE | {"polls": table(PUBLISHED).drop(columns="pollster")}, "no column 'pollster'"),
        (SIDES | {"date": ["to", "from"]}, "row 0.*ends before it starts"),
        (SIDES | {"polls": table(PUBLISHED.replace("2020-09-28", "2019-09-28"))}, "row 7.*too long"),
        (SIDES | {"seats": 5}, "names a column"),
        (SIDES | {"fundamentals": "lean"}, "Give both"),
        (SIDES | EXPECTING | {"units": UNITS["units"].assign(f=0.5, sd=0.03)}, "polls are in percent"),
        (SIDES | EXPECTING | {"units": UNITS["units"].assign(f=50, sd=[3, None, 3])}, "row 1.*above 0"),
        (SIDES | EXPECTING | {"units": UNITS["units"].assign(f=50, sd=0.03)}, "percentage points"),
        (SIDES | EXPECTING | {"units": UNITS["units"].assign(f=50, sd=300)}, "too wide"),
        (SIDES | {"known": table("date,a,b|2020-10-01,50,50")}, "no column 'unit'"),
        (SIDES | {"known": table("date,unit,a,b|2016-10-01,N,50,50")}, "Set start = 2016-10-01"),
        (SIDES | {"known": table("date,unit,a,b|2020-10-01,N,50,50|2020-10-01,N,51,49")}, "row 1.*already"),
        (SIDES | {"coalitions": {"x": "a"}}, "needs several parties"),
        (PARTIES | {"known": table("date,A,B|2020-10-01,0.4,0.3")}, "polls are in percent"),
        (PARTIES | {"known": table("date,A,B|2020-10-01,40,")}, "'B' has no value"),
        (PARTIES | {"polls": PARTIES["polls"].assign(B=[30, 70])}, "row 1.*add up to 112"),
        (PARTIES | {"polls": PARTIES["polls"].assign(n=None)}, "`default_n`"),
        (PARTIES | {"support": ["A", "C"]}, "no poll that is fitted reports 'C'"),
        (PARTIES | {"support": ["A", "Other"]}, "leave out 'other'"),
        (PARTIES | {"opponent": "C"}, "for two sides"),
        (PARTIES | {"space": "x"}, "needs `units`"),
        (PARTIES | {"seats": 100}, "set `allocation`"),
        (PARTIES | {"seats": 100, "allocation": "dhondt", "first_divisor": 1.2}, "sainte_lague"),
        (PARTIES | {"coalitions": {"left": ["A", "Z"]}}, "'left' has no such party as 'Z'"),
        (PARTIES | {"threshold": 4}, "threshold"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Polls(**keys)
