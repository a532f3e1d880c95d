import bz2
import csv
import gzip
import io
import lzma
import tomllib
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from raysampler.errors import InputError
from raysampler.readers import ReadOptions, read_table, read_text
from tests.readers.writers import PLAIN, seeded, workbook

CLEAN = "area,year,mass\nDoña Ana,2016,1234.5\nNA,2017,-0.25\n"
ROWS = [["area", "year", "mass"], ["Doña Ana", 2016, 1234.5], ["NA", 2017, -0.25]]


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("inner.csv", content)
    return packed.getvalue()


FORMS = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{packer.__module__: packer(CLEAN.encode()) for packer in (gzip.compress, bz2.compress, lzma.compress, zipped)},
    **{f"ends {end!r}": CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", ",\n", "\n \n", "\n,,\n")},
    **{f"between {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")},
    "decomposed": CLEAN.replace("ñ", "n\u0303"),
    "continental": "area;year;mass\nDoña Ana;2016;1.234,5\nNA;2017;-0,25\n",
    "accounts": 'area,year,mass\nDoña Ana, 2016.0, "1,234.5" \nNA,2017,(0.25)\n',
    "spaces": 'area  year mass\n"Doña Ana" 2016 1234.5\n  NA\t2017 −0.25 \n',
    "R": '"area" "year" "mass"\n"1" "Doña Ana" 2016 1234.5\n"2" "NA" 2017 -0.25\n',
    "title": "Mass by area, in tonnes\n\n" + CLEAN,
    "comments": "# one, two, three\n" * 200 + CLEAN,
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "headers": CLEAN.replace("area,year,mass", " Area,YEAR ,Mass"),
    "units": CLEAN.replace("mass\n", "mass\n,,t/ha\n"),
    "totals": CLEAN + "Total,,1234.25\n\nSource: a survey,,\n",
    "workbook": workbook(Notes=[["Read me"]], Data=[["A title"], [], *([None, *row] for row in ROWS)]),
    "parquet": pd.DataFrame(ROWS[1:], columns=ROWS[0]).set_index("area").to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(save, form):
    table = read_table(save(FORMS[form]), "plots", PLAIN, ["area", "year"])
    assert list(table.labels("area")) == ["Doña Ana", "NA"]
    assert list(table.integers("year")) == [2016, 2017]
    assert list(table.numbers("mass")) == [1234.5, -0.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("area,mass\n", "no rows of data"),
        ("area,mas\nA,1\n", "no column 'mass'. Did you mean 'mas'"),
        ("area,mass,Mass \nA,1,2\nB,x,3\n", "line 3: mass 'x' is not a number"),
        ("area,mass,mass\nA,1,2\n", "2 columns named 'mass'"),
        ("area,mass\nA,1\nB,1,5\n", "line 3: the row has 3 cells, but line 1 has 2"),
        ("area,mass\nA,1,5\nB,1,5\n", "line 2: the row has 3 cells"),
        ("area,year,mass\nA,1,2\nB,2", "line 3: the row has 2 cells"),
        ('area,mass\nA,1\n"B,2\nC,3\n', "line 3: a quotation mark"),
        ('area,mass\nA,"1\nB,2\n', "line 2: a quotation mark"),
        ("Title\n\narea,mass\nA,1\n\n,\nB,x\n", "line 7: mass 'x'"),
        ('area,mass\n"two\nlines",1\nB,\n', "line 4: 'mass' has no value"),
        ("area,mass\nA,n/a\nB,1\n", "line 2: 'mass' has no value"),
        ("area,mass\nA,,\nB,1,\n", "line 2: 'mass' has no value"),
        ("area,mass\nA,#DIV/0!\n", "is not a number"),
        ("area,mass\nA,1e999\n", "line 2: mass is infinite"),
        ("area,mass\nA,1\nМосква,2\n".encode("cp1251"), "line 3: the text is not UTF-8.*encoding"),
        (gzip.compress(CLEAN.encode())[:-12], "cannot be read as a compressed file"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "Save it as .xlsx"),
        ("<!DOCTYPE html><p>Not found", "web page"),
        (workbook(A=ROWS, B=ROWS), "sheets A, B all fit"),
        (workbook(A=[ROWS[0], ["A", 1, "=1+1"]]), "cell C2: the formula has never been computed"),
        (workbook(A=[[], ROWS[0], [], ["A", 1, "x"]]), "sheet 'A', row 4: mass 'x'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_fault_is_named_with_its_own_line(save, content, message):
    with pytest.raises(InputError, match=message):
        read_table(save(content), "plots", PLAIN, ["area", "mass"]).numbers("mass")


def test_a_stated_encoding_serves_only_the_files_that_are_not_unicode(save):
    for encoding in ("cp1251", "utf-8", "utf-16"):
        path = save("area,mass\nМосква,2\n".encode(encoding))
        assert read_table(path, "plots", ReadOptions(encoding="cp1251")).labels("area")[0] == "Москва"


def test_what_was_skipped_or_assumed_is_noted(save):
    table = read_table(save(("Title\n" + CLEAN + ",,\nTotal,,9\n").encode("cp1252")), "plots", PLAIN, ["area"])
    for note in ("2 rows read", "cp1252", "1 line above", "1 empty row", "line 6 is skipped as totals"):
        assert note in "\n".join(table.notes)


def test_sheets_dates_and_percentages(save):
    book = openpyxl.load_workbook(io.BytesIO(workbook(A=ROWS, B=[["day", "share"], [datetime(2008, 6, 5, 23), 0.441]])))
    book["B"]["B2"].number_format = "0.0%"
    book.save(path := save(b"", "book.xlsx"))
    table = read_table(path, "polls", ReadOptions(sheet={"polls": "b"}))
    assert (str(table.dates("day")[0]), table.numbers("share")[0]) == ("2008-06-05", 44.1)


def test_a_frame_is_left_untouched_and_its_rows_keep_their_labels():
    frame = pd.DataFrame({"mass": [0.1 + 0.2, -9999.0, 2.0], "area": ["01", "02", None]}, index=[7, 8, 9])
    before = frame.copy()
    table = read_table(frame, "plots", PLAIN)
    np.testing.assert_array_equal(table.numbers("mass", missing=True), [0.1 + 0.2, np.nan, 2])
    assert table.columns == ["mass", "area"]
    with pytest.raises(InputError, match="plots, row 9: 'area' has no value"):
        table.take(np.array([0, 2])).labels("area")
    pd.testing.assert_frame_equal(frame, before)


def test_a_wrong_path_gets_a_cure(save):
    path = save(CLEAN, "plots.csv")
    for source, cure in (
        (path.with_name("plot.csv"), "Did you mean 'plots.csv'"),
        (path.parent, "is a folder"),
        ("data\new.csv", "forward slashes"),
        (3, "or a pandas DataFrame"),
    ):
        with pytest.raises(InputError, match=cure):
            read_table(source, "plots", PLAIN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_run_files_from_windows_editors(save, encoding):
    path = save('[model]\r\narea\xa0= "région\xa0x"\r\n'.encode(encoding), "run.toml")
    assert tomllib.loads(read_text(path)) == {"model": {"area": "région\xa0x"}}


LABELS = st.text("abcXYZé北 ,;|\t\n\"'", min_size=0, max_size=8).map(lambda text: f"k{text}z")


@seeded(120)
@given(
    rows=st.lists(st.tuples(LABELS, st.floats(-9, 9)), min_size=1, max_size=8),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "A title\n", "Made on 1 May, 2020; draft\n\n"]),
)
def test_any_table_survives_a_round_trip(save, rows, delimiter, quoting, encoding, title):
    rows = [(f"{index}{label}", value) for index, (label, value) in enumerate(rows)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("area", "mass"), *rows])
    path = save((title + text.getvalue()).encode(encoding))
    table = read_table(path, "plots", ReadOptions(decimal="."), ["area", "mass"])
    assert list(table.labels("area")) == [" ".join(label.split()) for label, _ in rows]
    assert list(table.numbers("mass")) == [value for _, value in rows]


@pytest.mark.parametrize("held_as", ["objects", "arrow", "parquet"])
def test_a_column_of_lists_is_refused_by_name(tmp_path, held_as):
    source = pd.DataFrame({"area": ["a", "b"], "mass": [[1.0, 2.0], [3.0]]})
    if held_as == "arrow":
        source = source.astype({"mass": pd.ArrowDtype(pa.list_(pa.float64()))})
    elif held_as == "parquet":
        source.to_parquet(tmp_path / "plots.parquet")
        source = tmp_path / "plots.parquet"
    with pytest.raises(InputError, match="'mass' holds lists"):
        read_table(source, "data", ReadOptions()).numbers("mass")
