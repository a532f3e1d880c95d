import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from raysampler.errors import InputError
from raysampler.models.barcast.formats.records import read_records
from raysampler.readers import ReadOptions
from tests.readers.writers import PLAIN, seeded, tucson


def rows(table, *more):
    numbers = (table.numbers(column, missing=True) for column in ("year", "value", *more))
    return list(zip(table.labels("site"), *numbers, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "site,year,value\nA,1900,0.5\nA,1901,1.234\nB,1900,NA\nB,1901,2\n",
        "Station;Year AD;Value\nA;1900;0,5\nA;1901;1,234\nB;1900;-999\nB;1901;2\n",
        "year,A,B,remarks\n1900,0.5,,dry\n1901,1.234,2,\n",
        '"","A","B"\n"1900",0.5,-99.99\n"1901",1.234,2\n',
        "site,1900,1901\nA,0.5,1.234\nB,,2\n",
    ],
)
def test_long_and_wide_tables(save, text):
    sites = save("site,latitude,longitude,proxy_type\nb,50,237.5,MXD\na,40,-100,TRW\n", "sites.csv")
    table = read_records(save(text), "proxies", PLAIN, sites)
    expected = [("A", 1900, 0.5, -100, 40), ("A", 1901, 1.234, -100, 40), ("B", 1901, 2, -122.5, 50)]
    assert sorted(rows(table, "lon", "lat")) == expected
    assert sorted(table.labels("proxy_type")) == ["MXD", "TRW", "TRW"]


def test_a_series_with_no_site_is_one_record(save):
    assert rows(read_records(save("year,pdsi\n1900,-1\n"), "instrumental", PLAIN)) == [("pdsi", 1900, -1)]
    assert rows(read_records(save("year,value\n1900,-1\n", "nile.csv"), "instrumental", PLAIN)) == [("nile", 1900, -1)]


def test_a_fill_value_is_found_in_a_record_of_small_scale():
    frame = pd.DataFrame({"small": [0.5, 1.5, -999], "large": [-1500, 0, 1500]}, index=[1900, 1901, 1902])
    assert ("small", 1902, -999) not in (found := rows(read_records(frame, "proxies", PLAIN))) and len(found) == 5


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("site,year,value\nA,1900,1\nA,1900,2\n", "a.csv", "line 3.*second value for 1900.*line 2"),
        ("site,year,height\nA,1900,1\n", "a.csv", "no column 'value'"),
        ("year,A,B\n1900,1,2\n1901,1,x\n", "a.csv", "line 3, under 'B': value 'x'"),
        ("site,year,value,lon,lat\nA,1900,1,45,-120\n", "a.csv", "line 2: lat is -120"),
        (tucson("ABC", 1900, [1000] * 30, [5] * 30).replace("1910", "1900"), "a.crn", "line 5: it starts at 1900"),
        (tucson("ABC", 1900, [1000] * 30, [5] * 30).replace("1910", "19100"), "a.crn", "line 5: this is not"),
        ("ABC011  1900   123   456   789\n", "a.crn", "line 1: this is not"),
    ],
)
def test_faulty_records_are_refused(save, content, name, message):
    with pytest.raises(InputError, match=message):
        read_records(save(content, name), "proxies", PLAIN)


@seeded(80)
@given(
    st.integers(-3000, 1990),
    st.lists(st.tuples(st.integers(0, 2900), st.integers(1, 98)), min_size=1, max_size=35),
    st.booleans(),
)
def test_tucson_round_trip(save, first, cells, padded):
    path = save(tucson("AB12", first, *zip(*cells, strict=True), padded=padded), "a.crn")
    expected = [("AB12", first + k, float(f"{i}e-3"), depth, -73.25, 45.5) for k, (i, depth) in enumerate(cells)]
    assert rows(read_records(path, "proxies", PLAIN), "sample_depth", "lon", "lat") == expected


def test_several_chronologies_in_several_files(save):
    versions = "".join(tucson("ABC", 1895, [900] * 20, [3] * 20, kind=kind) for kind in ("std", "res"))
    statistics = "XYZ     20  .512  .204  .188  1.000   20.000   21.500         3\n"
    files = [save(versions, "versions"), save(tucson("XYZ", 1900, [800] * 20, [3] * 20, "") + statistics, "b.crn")]
    table = read_records(files, "proxies", PLAIN, sites=pd.DataFrame({"site": ["XYZ"], "lon": [1], "lat": [2]}))
    assert set(zip(table.labels("site"), table.numbers("lon"), strict=True)) == {
        ("ABC_std", -73.25),
        ("ABC_res", -73.25),
        ("XYZ", 1),
    }
    assert len(table) == 60 and "keep only one" in "\n".join(table.notes)


def monthly(time, **attributes):
    """Two years on two cells. The first cell holds the month's index, and the second is empty."""
    values = np.stack([np.arange(24.0), np.full(24, np.nan)], axis=1)[:, None]
    coordinates = {"time": ("time", time, attributes), "latitude": [42.5], "longitude": [237.5, 242.5]}
    return xr.Dataset({"anomaly": (list(coordinates), values)}, coordinates)


STARTS = pd.date_range("1950-01-01", periods=24, freq="MS")
DAYS = np.asarray((STARTS - STARTS[0]).days)


@pytest.mark.parametrize(
    "dataset",
    [
        monthly(STARTS),
        monthly(DAYS, units="days since 1950-01-01 00:00:00"),
        monthly(24.0 * (DAYS + STARTS[0].toordinal() + 1), units="hours since 1-1-1 00:00:0.0"),
        monthly(DAYS + 100 * 365, units="days since 1850-1-1", calendar="noleap"),
        monthly(30 * np.arange(24) + 29, units="days since 1950-1-1", calendar="360_day"),
        monthly(np.arange(24) + 0.5, units="months since 1950-1-1"),
        monthly(np.round(1950 + np.arange(24) / 12, 4)),
    ],
)
@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", None])
def test_monthly_grids_on_any_calendar(tmp_path, dataset, engine):
    source = tmp_path / "grid.nc" if engine else dataset["anomaly"]
    if engine:
        dataset.to_netcdf(source, engine=engine, encoding={"anomaly": {"dtype": "i2", "_FillValue": -1}})
    summer = read_records(source, "instrumental", ReadOptions(months=[6, 7, 8]))
    assert rows(summer, "lon", "lat") == [("42.5N_122.5W", 1950 + k, 6 + 12 * k, -122.5, 42.5) for k in (0, 1)]
    assert rows(read_records(source, "instrumental", ReadOptions(months=[12, 1, 2]))) == [("42.5N_122.5W", 1951, 12)]


def test_a_grid_leaves_nothing_to_chance():
    grid, summer = monthly(STARTS), ReadOptions(months=[6, 7, 8])
    for source, options, message in (
        (grid, PLAIN, "months"),
        (grid.assign(error=grid["anomaly"]), summer, "anomaly, error.*variable"),
        (grid.expand_dims(member=2), summer, "varies over 'member'"),
        (monthly(pd.date_range("1950-01-01", periods=24)), summer, "several steps in one month"),
    ):
        with pytest.raises(InputError, match=message):
            read_records(source, "instrumental", options)
    grid["anomaly"][6, 0, 0] = -999
    assert rows(read_records(grid, "instrumental", summer)) == [("42.5N_122.5W", 1951, 18)]


@seeded(20)
@given(st.integers(0, 999), st.permutations(["year", "lat", "lon"]))
def test_a_yearly_grid_round_trip(tmp_path, seed, dims):
    values = np.random.default_rng(seed).normal(size=(3, 2, 2))
    grid = xr.DataArray(values, {"year": [1902, 1900, 1901], "lat": [10, -5], "lon": [3, -3]}, name="value")
    grid.where(grid < 1).transpose(*dims).to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    table = read_records(tmp_path / "grid.nc", "instrumental", PLAIN)
    expected = {(value, *key) for key, value in grid.to_series().items() if value < 1}
    assert set(zip(*(table.numbers(column) for column in ("value", "year", "lat", "lon")), strict=True)) == expected
