from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from raysampler.errors import InputError
from raysampler.readers import ReadOptions, id_order, match_ids, read_table
from tests.readers.writers import seeded


@pytest.fixture
def column(save):
    """A file's column `x`, beside a column whose cells are all `beside`."""

    def read(cells, delimiter=";", beside="k", **options):
        text = f"x{delimiter}other\n" + "".join(f'"{cell}"{delimiter}"{beside}"\n' for cell in cells)
        return read_table(save(text), "table", ReadOptions(**options), ["x"])

    return read


@seeded(100)
@given(
    st.lists(st.floats(-1e15, 1e15), min_size=1, max_size=8),
    st.sampled_from(["", ".17e", ",.20f", ",.3f", ".40f"]),
    st.sampled_from([",.", ".,", "\u202f,", "'."]),
)
def test_numbers_are_rounded_exactly_however_they_are_written(column, values, form, marks):
    texts = [format(value, form) for value in values]
    table = column([text.translate(str.maketrans(",.", marks)) for text in texts], beside=f"0{marks[1]}5")
    assert list(table.parsed("x")) == [float(text.replace(",", "")) for text in texts]


@pytest.mark.parametrize(
    ("cells", "how", "expected"),
    [
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1.234", "0.5"], {"decimal": ","}, [1.234, 0.5]),
        (["1.234"], {"delimiter": ",", "decimal": ","}, [1.234]),
        (["1.234"], {"beside": "0,5"}, [1234]),
        (["0,123", "1,234"], {}, [0.123, 1.234]),
        (["44%", "4.5 %", "0"], {}, [44, 4.5, 0]),
        (["５", "−1", "2-", "+.5", "3.", "TRUE"], {}, [5, -1, -2, 0.5, 3, 1]),
        (["1", "NA", "#N/A", ".", " ", "NaN", "null"], {}, [1, *[np.nan] * 6]),
        (["1", "n.d.", "-7.0"], {"missing": ["N.D.", -7]}, [1, np.nan, np.nan]),
        (["1", "-7"], {"missing": {"other": [-7]}}, [1, -7]),
        (["1.5", "-999", "9990", "1e36", "-99.99"], {}, [1.5, *[np.nan] * 4]),
        (["1.5", "-999"], {"genuine": [-999]}, [1.5, -999]),
        (["-1200", "-999", "9999", "8000"], {}, [-1200, -999, 9999, 8000]),
    ],
)
def test_numbers(column, cells, how, expected):
    np.testing.assert_array_equal(column(cells, **how).numbers("x", missing=True), expected)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["7", "1,234"], "line 3: x '1,234' may have a decimal mark or a thousands separator"),
        (["1.234"], "decimal"),
        (["1,5", "2,5", "0.5"], "line 4.*another decimal mark"),
        (["44%", "45%", "0.46"], "line 4.*only some numbers have a % sign"),
        (["12,34,5"], "not a number"),
        (["<5"], "not a number"),
        (["500", "-999"], r"line 3.*fill value.*missing = \[-999\]"),
        (["-9999", "-9999"], "fill value"),
    ],
)
def test_doubtful_numbers_are_refused(column, cells, message):
    with pytest.raises(InputError, match=message):
        column(cells).numbers("x", missing=True)


def test_a_fill_value_is_noted_or_refused(column):
    table = column(["1", "-999"])
    with pytest.raises(InputError, match="line 3.*fill value"):
        table.numbers("x")
    table.numbers("x", missing=True)
    assert "fill value -999 in 1 row" in table.notes[-1]


def test_whole_numbers(column):
    assert list(column(["1,234", "-999"]).integers("x")) == [1234, -999]
    with pytest.raises(InputError, match="line 3: x is 2016.5"):
        column(["2016", "2016.5"]).integers("x")


def test_a_float32_is_the_decimal_that_it_prints_as():
    frame = pd.DataFrame({"x": np.array([0.1, 44.1], np.float32)})
    assert list(read_table(frame, "table", ReadOptions()).numbers("x")) == [0.1, 44.1]


DATE_FORMS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT23:30:00-05:00", "%d %b %Y", "%a, %B %d, %Y", "%d-%b-%y"]
DAYS = st.lists(st.dates(date(1985, 1, 1), date(2060, 1, 1)), min_size=1, max_size=4)


@seeded(80)
@given(DAYS, st.sampled_from(DATE_FORMS))
def test_dates_that_read_one_way(column, days, form):
    assert column([day.strftime(form) for day in days]).dates("x").tolist() == days


@seeded(120)
@given(DAYS, st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y 1:05 PM", "%y/%m/%d"]))
def test_other_dates_are_right_or_refused_and_never_swapped(column, days, form):
    cells = [day.strftime(form) for day in days]
    assert column(cells, date_order=form[1:8:3].lower()).dates("x").tolist() == days
    try:
        assert column(cells).dates("x").tolist() == days
    except InputError as error:
        assert "date_order" in str(error)


def test_date_order_is_proved_by_any_date_in_the_file(column):
    assert str(column(["05/06/2008"], beside="25/06/2008").dates("x")[0]) == "2008-06-05"
    assert str(column(["05/06/2008", "06/25/2008"]).dates("x")[0]) == "2008-05-06"
    assert str(column(["39604"]).dates("x")[0]) == "2008-06-05"
    for cells, message in (
        (["05/06/2008"], "2008-05-06 or 2008-06-05"),
        (["25/06/2008", "06/25/2008"], "line 3.*does not fit"),
        (["2008-02-30"], "not a date"),
        (["2008"], "not a date"),
    ):
        with pytest.raises(InputError, match=message):
            column(cells).dates("x")


@pytest.mark.parametrize("spelling", ["01001", "1001", "1001.0", " 1001", "1,001", "1.001E+03", "１００１"])
def test_one_county_under_every_spelling(column, spelling):
    assert list(match_ids(column([spelling], ","), "x", ["01003", "01001"], "areas")) == [1]


def test_ids_that_differ_only_in_spelling(column):
    twins = ["01", "1", "1.10", "1.1"]
    assert list(column(twins).labels("x")) == twins
    assert list(match_ids(column(twins[::-1]), "x", twins, "areas")) == [3, 2, 1, 0]
    for cells in (["001"], ["1", "1"]):
        with pytest.raises(InputError, match="line 2.*ambiguous.*'01' or '1'"):
            match_ids(column(cells), "x", twins, "areas")


def test_repeated_labels_are_merged_with_a_note(column):
    table = column(["gallup", "Gallup ", "Gallup", "NA", "ＧＡＬＬＵＰ"])
    assert list(table.labels("x")) == ["Gallup", "Gallup", "Gallup", "NA", "Gallup"]
    assert "'gallup' as 'Gallup'" in table.notes[-1]
    assert table.labels("x", missing=True)[3] == ""


def test_unknown_and_mangled_ids_are_refused(column):
    with pytest.raises(InputError, match="line 3: x 'TX' is not in states.csv"):
        match_ids(column(["ny", "TX"]), "x", ["NY"], "states.csv")
    with pytest.raises(InputError, match="digits a spreadsheet has cut"):
        column(["3.60610E+11"]).labels("x")


@seeded(50)
@given(st.lists(st.integers(0, 99999), unique=True))
def test_no_respelling_changes_the_order_of_ids(numbers):
    for form in ("{}", "{:05}", "{}.0"):
        assert list(id_order(map(form.format, numbers))) == list(np.argsort(numbers))
