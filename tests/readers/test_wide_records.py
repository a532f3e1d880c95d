"""Which columns of a wide table are records or months, each rule beside a look-alike that it must leave alone."""

import numpy as np
import pandas as pd
import pytest

from raysampler.errors import InputError
from raysampler.models.barcast.formats.records import read_records
from raysampler.readers import ReadOptions

ASH, BAY, COB, NOISE = np.random.default_rng(0).normal(1, 0.2, (4, 40)).round(3)
SMALL = (NOISE / 10).round(3)
SAMPLES = np.minimum(np.arange(40) // 2 + 1, 15)


def wide(**columns):
    return pd.DataFrame({"year": range(1960, 2000), "Ash": ASH, **columns})


def records(frame, name="proxies", sites=None, **options):
    return list(read_records(frame, name, ReadOptions(**options), sites).factor("site")[1])


OTHERS = {
    "n": SAMPLES,
    "No. of trees": np.rint(10 * NOISE),
    "cores": SAMPLES,
    "k": SAMPLES,
    "index": np.arange(40),
    "m": np.rint(10 * NOISE),
    "Ash F": (1.8 * ASH + 32).round(1),
    "D-J-F": NOISE,
    "SD": SMALL,
    "Ash_se": SMALL,
    "error": NOISE,
    "Ash upper": ASH + SMALL,
    "97.5%": ASH + SMALL,
    "q05": ASH - SMALL,
    "Lower confidence limit (2.5%)": ASH - SMALL,
    "depth_m": np.arange(40) / 7,
    "top": np.arange(40) ** 1.1,
    "day": np.rint(6 * NOISE),
    "estimated": 1 * (NOISE > 1),
    "EPS": NOISE,
    "Mean": (ASH + SMALL) / 2,
    "Ash_std": (ASH - 1) * 5,
    "5-yr mean": pd.Series(ASH).rolling(5).mean(),
    "smoothed": NOISE,
    "JJA": NOISE,
    "annual": NOISE,
}


@pytest.mark.parametrize("name", OTHERS)
def test_a_column_of_another_role_is_no_record_unasked(name):
    frame = wide(**{name: OTHERS[name]})
    with pytest.raises(InputError, match="looks like.*ignore_columns.*data_columns.*variable") as refusal:
        records(frame)
    assert f"'{name}' looks like" in str(refusal.value)
    assert records(frame, ignore_columns=[name]) == ["Ash"] and len(records(frame, variable="Ash")) == 1
    assert records(frame, data_columns=[name]) == ["Ash", name] and records(frame.drop(columns="Ash")) == [name]


@pytest.mark.parametrize(
    "names",
    [
        ["Mean"],
        ["Composite"],
        ["N", "S"],
        ["SD", "ND"],
        ["Upper Ash"],
        ["Upper Lake", "Lower Lake"],
        ["SE Ridge", "Bald Ridge"],
        ["Flag Lake", "Running Creek"],
        ["Snow depth", "Sigma"],
        ["Sample A", "Three Cores"],
        ["Winter", "Rock Creek"],
        ["x", "z"],
        ["P1", "P5"],
        ["May", "Mar"],
        ["Flores"],
    ],
    ids=" ".join,
)
def test_records_with_such_names_are_known_by_their_values(names):
    assert records(wide(**dict(zip(names, (BAY, COB), strict=False)))) == ["Ash", *names]


def test_so_are_regions_and_records_that_all_had_one_treatment():
    regions = wide(NE=BAY + 9, SE=COB + 18)
    treated = wide(Bay=BAY).rename(columns=lambda name: name if name == "year" else f"{name}_detrended")
    assert records(regions, "instrumental") == ["Ash", "NE", "SE"] and len(records(treated)) == 2
    assert len(records(wide(rain=np.rint(300 * BAY), harshness=np.rint(10 * COB) - 10))) == 3
    assert len(records(wide(Ash=np.rint(10 * ASH), Bay=np.rint(50 * BAY)))) == 2


def test_what_stands_beside_a_column_named_for_the_record_describes_it():
    assert len(records(wide(**{"Bay index": BAY}))) == len(records(wide(Q1=BAY, Q2=COB))) - 1 == 2
    with pytest.raises(InputError, match="'Ash' looks like a detail of 'index'"):
        records(wide(index=BAY))
    with pytest.raises(InputError, match="'Q1' looks like one quarter"):
        records(wide(Q1=BAY, Q2=COB, Q3=NOISE, Q4=ASH).drop(columns="Ash"))


@pytest.mark.parametrize(("made", "role"), [((ASH + BAY + COB) / 3, "mean"), (ASH + BAY + COB, "sum")])
def test_the_mean_or_sum_of_the_others_is_known_under_any_name(made, role):
    with pytest.raises(InputError, match=f"'Region' looks like the {role} of the others"):
        records(wide(Bay=BAY, Cob=COB, Region=made.round(3)))
    assert len(records(wide(Bay=ASH + 1, Cob=ASH + 2))) == 3


def test_series_names_the_records_unless_it_may_count_them():
    long = pd.DataFrame({"year": [1990, 1991, 1992], "value": ASH[:3], "series": [3, 4, 7]})
    assert records(long.assign(year=1990)) == ["3", "4", "7"] and len(records(long, ignore_columns=["series"])) == 1
    with pytest.raises(InputError, match="'series' may count cores"):
        records(long)


def test_a_second_version_of_a_chronology():
    with pytest.raises(InputError, match="'ABCres' looks like another version"):
        records(wide(ABCstd=BAY, ABCres=COB))


def test_a_table_of_sites_confirms_the_records_that_it_lists():
    frame = wide(annual=BAY, June=COB, July=NOISE, August=SMALL)
    sites = pd.DataFrame({"site": frame.columns[1:], "lon": 1, "lat": 2})
    assert records(frame, sites=sites) == list(sites.site)
    with pytest.raises(InputError, match="'annual' looks like"):
        records(frame, sites=sites[sites.site != "annual"])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"temp": BAY, "precip": COB}, "'precip' looks like precipitation, beside temperature"),
        ({"wmo": 72503}, "'wmo' looks like a station's number"),
        ({"Bay (°C)": BAY, "Cob (deg F)": COB}, r"Bay \(°C\) is in °C and Cob \(deg F\) is in °F"),
    ],
)
def test_instruments_measure_one_field(columns, message):
    with pytest.raises(InputError, match=message):
        records(wide(**columns), "instrumental")
    assert len(records(wide(**columns))) == len(columns) + 1


def test_nor_do_their_names_or_rows_mix_scales():
    assert len(records(wide(**{"Wind River temp": BAY, "Cob (F) temp": COB, "Dale (C)": NOISE}), "instrumental")) == 4
    long = pd.DataFrame({"site": ["A", "B"], "year": 1990, "value": [10, 50], "units": ["degC", "degF"]})
    with pytest.raises(InputError, match="row 0 is in °C and .*row 1 is in °F"):
        records(long, "instrumental")
    assert records(long.assign(units=["degC", "C"]), "instrumental") == ["A", "B"]


def monthly(names):
    return pd.DataFrame([[1950, *range(len(names))]], columns=["year", *names])


@pytest.mark.parametrize(
    "names",
    [
        "J F M A M J J A S O N D",
        "Enero Febrero Marzo Abril Mayo Junio Julio Agosto Septiembre Octubre Noviembre Diciembre",
        "Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez Jahresmittel",
        " ".join(f"{month}Temp" for month in pd.date_range("2000", periods=12, freq="MS").strftime("%b")),
        " ".join(f"tmean{month:02}" for month in range(1, 13)),
    ],
    ids=lambda names: names[:12],
)
def test_months_under_other_names(names):
    table = read_records(monthly(names.split()), "instrumental", ReadOptions(months=[3, 5, 10]))
    assert list(table.numbers("value")) == [5]


def test_twelve_columns_that_may_be_months_or_records():
    lettered, numbered = monthly(list("ABCDEFGHIJKL")), monthly([f"V{k}" for k in range(2, 14)])
    assert len(records(lettered, "instrumental")) == len(records(numbered, months=[6])) == 12
    with pytest.raises(InputError, match="twelve columns.*name them Jan to Dec"):
        records(numbered, "instrumental", months=[6])
    with pytest.raises(InputError, match="months of several series"):
        records(monthly([f"{name}{k}" for name in ("tmin", "tmax") for k in range(1, 13)]), months=[6])
    with pytest.raises(InputError, match="year holds dates"):
        records(pd.DataFrame({"year": [195001, 195002], "value": [1, 2]}))


def test_a_code_that_is_listed_for_one_column_is_left_in_the_others(save):
    path = save("year;A;B\n1990;-7,5;-7,5\n1991;1;trace\n")
    table = read_records(path, "proxies", ReadOptions(missing={"a": [-7.5], "B": ["Trace"]}))
    assert list(zip(table.labels("site"), table.numbers("value"), strict=True)) == [("A", 1), ("B", -7.5)]
    table = read_records(path, "proxies", ReadOptions(missing={"A": [-7.5]}, variable="A"))
    assert list(table.numbers("value")) == [1]
