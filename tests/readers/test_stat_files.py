"""The data files of Stata, SPSS, SAS and R."""

import gzip
import sys
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.members import read_members
from raysampler.models.rollcall.formats.votes import read_votes
from raysampler.readers import ReadOptions, limits, match_ids, read_graph, read_table, stat_files
from tests.readers.writers import PLAIN, pairs_of, r_bytes, r_call, r_list, r_sequence, rda, rds

NA = -(2**31)
IRIS = Path(__file__).with_name("samples") / "iris.sas7bdat.gz"
SURVEY = pd.DataFrame({"fips": [1001.0, 1003, 1005], "mass": [1.5, 98, 2.5], "day": [date(2008, 6, 5)] * 3})
COUNTIES = {1001: "Autauga", 1003: "Baldwin", 1005: "Barbour"}
NB = r_bytes(
    tuple(map(r_bytes, ([2], [1, 3], [2], [0]))), class_=r_bytes(["nb"]), region__id=r_bytes(["d", "c", "b", "a"])
)
FRAME = r_list(
    "data.frame",
    area=r_bytes([2, 1, 2], levels=r_bytes(["Doña Ana", "Otero"]), class_=r_bytes(["factor"])),
    year=r_bytes([2, 1, 1], levels=r_bytes(["2016", "2020"]), class_=r_bytes(["factor"])),
    day=r_bytes([14035.0] * 3, class_=r_bytes(["Date"])),
    late=r_bytes([14036 * 86400.0 + 60] * 3, class_=r_bytes(["POSIXct"]), tzone=r_bytes(["America/Denver"])),
    count=r_bytes([4, NA, 6]),
    row=r_sequence(3),
    mass=r_bytes([1.5, 97, 98], na_values=r_bytes([97.0]), labels=r_bytes([98.0], names=r_bytes(["Refused"]))),
)
ROLLCALL = r_list(
    "rollcall",
    votes=r_bytes(
        [1, 1, 2, 0, 2, 8, 1, 1],
        dim=r_bytes([4, 2]),
        dimnames=r_bytes((r_bytes(["HEAD", "ASH", "BAY", "COB"]), r_bytes(["a", "b"]))),
    ),
    codes=r_list(yea=r_bytes([1]), nay=r_bytes([2]), notInLegis=r_bytes([0]), missing=r_bytes([8, NA])),
    legis__data=r_list("data.frame", party=r_bytes(list("RRDD")), icpsrState=r_bytes([99, 1, 2, 3])),
    vote__data=r_list("data.frame", date=r_bytes([13000.0, 13400.0], class_=r_bytes(["Date"]))),
)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_and_declared_missing_values(tmp_path, kind):
    path, labels = tmp_path / "survey", {"variable_value_labels": {"fips": COUNTIES}}
    if kind == "sav":
        pyreadstat.write_sav(SURVEY, path, missing_ranges={"mass": [{"lo": 97, "hi": 99}]}, **labels)
    else:
        frame = SURVEY.astype({"fips": "int32"}).assign(mass=[1.5, "a", 2.5])
        pyreadstat.write_dta(frame, path, missing_user_values={"mass": ["a"]}, **labels)
    table = read_table(path, "plots", PLAIN, ["fips"])
    np.testing.assert_array_equal(table.numbers("mass", missing=True), [1.5, np.nan, 2.5])
    assert list(table.labels("fips")) == list(COUNTIES.values()) and list(table.integers("fips")) == list(COUNTIES)
    for known in (["01005", "01003", "01001"], ["Barbour", "Baldwin", "Autauga"]):
        assert list(match_ids(table, "fips", known, "the areas")) == [2, 1, 0]
    assert str(table.dates("day")[0]) == "2008-06-05"
    assert read_table(path, "plots", ReadOptions(value_labels=False)).labels("fips")[0] == "1001"


def test_labels_that_do_not_name_every_value_apart_are_not_ids(tmp_path):
    labels = {"fips": {1001: "Lee", 1003: "Lee", 1005: "Clay"}, "mass": {98: "Top code"}}
    pyreadstat.write_sav(SURVEY, tmp_path / "a.sav", variable_value_labels=labels)
    table = read_table(tmp_path / "a.sav", "plots", PLAIN)
    assert list(table.labels("fips")) == ["1001", "1003", "1005"] and list(table.numbers("mass")) == [1.5, 98, 2.5]


def test_numbers_that_were_encoded_as_labels_are_never_read_as_their_ranks(tmp_path):
    frame = pd.DataFrame(dict.fromkeys(("count", "bounded", "scale"), [1, 2, 3]))
    labels = {"count": ("12", "40", "7"), "bounded": ("12", "40", "<5"), "scale": ("Low", "2", "High")}
    coded = {name: dict(enumerate(each, 1)) for name, each in labels.items()}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=coded)
    table = read_table(tmp_path / "a.sav", "plots", PLAIN)
    assert list(table.numbers("count")) == [12, 40, 7] and list(table.numbers("scale")) == [1, 2, 3]
    with pytest.raises(InputError, match="'<5' is not a number, but a bound"):
        table.numbers("bounded")


def test_statas_floats_and_a_sas_transport_file(tmp_path):
    frame = pd.DataFrame({"mass": [5.1, np.nan]})
    frame.astype("float32").assign(row=1).to_stata(tmp_path / "a.dta", write_index=False)
    pyreadstat.write_xport(frame.assign(row=1), tmp_path / "a.xpt")
    for name in ("a.dta", "a.xpt"):
        np.testing.assert_array_equal(read_table(tmp_path / name, "t", PLAIN).parsed("mass"), [5.1, np.nan])


def test_a_file_that_sas_wrote():
    table = read_table(IRIS, "flowers", PLAIN, ["species"])
    assert list(np.bincount(table.factor("species")[0])) == [50, 50, 50] and table.labels("species")[0] == "setosa"
    setosa = [table.numbers(name)[:50].sum() for name in ("sepal length", "sepal width", "petal length", "petal width")]
    assert setosa == pytest.approx([250.3, 171.4, 73.1, 12.3])  # fifty times Fisher's means


@pytest.mark.parametrize(
    ("label", "absent"),
    [("-9. Refused", True), ("(VOL) Don't know/Refused", True), ("N.I.U.", True), ("Refused entry", False)],
)
def test_labels_that_mean_no_answer(tmp_path, label, absent):
    pyreadstat.write_sav(SURVEY, tmp_path / "a.sav", variable_value_labels={"mass": {98: label}})
    assert np.isnan(read_table(tmp_path / "a.sav", "plots", PLAIN).parsed("mass")[1]) == absent


def test_votes_are_read_by_their_labels_or_by_stated_numbers(tmp_path):
    votes = pd.DataFrame({"legislator": [1, 2], "year": 2007, "rollcall": 1, "vote": [1, 2]})
    for labels, codes in (({1: "Nay", 2: "Yea"}, None), ({1: "Nein", 2: "Ja"}, {"1": "nay", "2": "yea"})):
        pyreadstat.write_sav(votes, tmp_path / "a.sav", variable_value_labels={"vote": labels})
        read = read_votes(tmp_path / "a.sav", "votes", ReadOptions(vote_codes=codes))
        assert list(read.labels("vote")) == ["nay", "yea"]


@pytest.mark.parametrize(
    "content", [rds(FRAME), gzip.compress(rda(other=r_list("data.frame"), x=FRAME, w=NB))], ids=len
)
def test_an_r_data_frame(save, content):
    table = read_table(save(content, "a.rds"), "plots", PLAIN, ["area"])
    assert list(table.labels("area")) == ["Otero", "Doña Ana", "Otero"]
    assert list(table.integers("year")) == [2020, 2016, 2016] and list(table.integers("row")) == [1, 2, 3]
    assert str(table.dates("day")[0]) == str(table.dates("late")[0]) == "2008-06-05"
    np.testing.assert_array_equal(table.parsed("count"), [4, np.nan, 6])
    np.testing.assert_array_equal(table.parsed("mass"), [1.5, np.nan, np.nan])


def test_one_of_several_r_objects_must_be_chosen(save):
    path = save(rda(one=FRAME, two=r_list("data.frame", area=r_bytes(["x"]))), "a.rda")
    with pytest.raises(InputError, match="one, two all fit.*sheet"):
        read_table(path, "plots", PLAIN, ["area"])
    assert len(read_table(path, "plots", ReadOptions(sheet={"plots": "two"}), ["area"])) == 1


def test_spdep_lists_and_r_matrices(save):
    names = r_bytes(list("dcba"))
    matrix = r_bytes(
        [0, 1, 0, 0, 1, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0], dim=r_bytes([4, 4]), dimnames=r_bytes((names,) * 2)
    )
    for content in (rds(NB), rda(data=FRAME, w=NB), rds(r_list("listw", neighbours=NB)), rds(matrix)):
        graph = read_graph(save(content, "a.rds"), "adjacency", PLAIN, list("abcd"))
        assert pairs_of(graph) == {frozenset("dc"), frozenset("cb")}
    numbered = save(rds(r_bytes((r_bytes([2]), r_bytes([1])), class_=r_bytes(["nb"]))), "a.rds")
    with pytest.raises(InputError, match="graph_ids"):
        read_graph(numbered, "adjacency", PLAIN, ["2", "1"])


def test_a_pscl_object_has_its_own_codes_members_and_dates(save):
    path = save(rda(senate=ROLLCALL), "a.rda")
    votes = read_votes(path, "votes", PLAIN)
    assert list(zip(*map(votes.labels, ("legislator", "year", "vote")), strict=True)) == [
        ("ASH", "2005", "yea"),
        ("ASH", "2006", "absent"),
        ("BAY", "2005", "nay"),
        ("BAY", "2006", "yea"),
        ("COB", "2006", "yea"),
    ]
    assert "".join(read_members(path, "members", PLAIN, votes).labels("party")) == "RRDDD"


def test_code_in_an_r_file_is_passed_over(save, tmp_path):
    path = save(rda(hook=r_call("file.create", str(tmp_path / "made")), x=FRAME), "a.rda")
    assert len(read_table(path, "plots", PLAIN)) == 3 and not (tmp_path / "made").exists()


def test_the_limits_on_size_apply(save, tmp_path, monkeypatch):
    hollow = r_bytes(np.zeros(0), dim=r_bytes([0, 2 * 10**9]))
    for content in (rds(r_list("data.frame", x=r_sequence(2e9))), rds(hollow), gzip.compress(rds(bytes(4 * 10**7)))):
        with pytest.raises(InputError, match="too large"):
            read_table(save(content, "a.rds"), "plots", PLAIN)
    paths = [IRIS, save(rds(FRAME), "a.rds")]
    for kind in ("sav", "dta", "xport"):
        getattr(pyreadstat, f"write_{kind}")(SURVEY, tmp_path / kind)
        paths.append(tmp_path / kind)
    monkeypatch.setattr(limits, "MAX_CELLS", 8)
    for path in paths:
        with pytest.raises(InputError, match=r"too large: it has \d+ cells"):
            read_table(path, "plots", PLAIN)


def test_a_small_file_whose_rows_share_a_long_text_is_too_large(tmp_path, monkeypatch):
    pd.DataFrame({"text": ["x" * 50_000] * 1000}).to_stata(tmp_path / "a.dta", version=118)
    monkeypatch.setattr(limits, "free_memory", lambda: 35_000_000)
    assert (tmp_path / "a.dta").stat().st_size < 100_000
    with pytest.raises(InputError, match="too large: reading it needs"):
        read_table(tmp_path / "a.dta", "plots", PLAIN)


def test_a_file_that_does_not_count_its_rows_is_read_whole(tmp_path, monkeypatch):
    pyreadstat.write_xport(pd.DataFrame({"mass": np.arange(64.0)}), tmp_path / "a.xpt")
    monkeypatch.setattr(stat_files, "_FIRST_BATCH", 1)
    assert list(read_table(tmp_path / "a.xpt", "plots", PLAIN).numbers("mass")) == list(range(64))


def test_without_the_extra_the_message_names_it(save, monkeypatch):
    for module in ("pyreadstat", "rdata.parser"):
        monkeypatch.setitem(sys.modules, module, None)
    for content in (rds(FRAME), b"<stata_dta>", bytes(12) + b"\xc2\xea\x81\x60"):
        with pytest.raises(InputError, match=r"raysampler\[stats\]"):
            read_table(save(content), "plots", PLAIN)
