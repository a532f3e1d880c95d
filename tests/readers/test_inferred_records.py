"""What is inferred of climate records, each beside a look-alike of which it must not be."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from raysampler.errors import InputError
from raysampler.models.barcast.formats.records import read_records
from raysampler.readers import ReadOptions
from tests.readers.test_records import DAYS, STARTS, monthly
from tests.readers.writers import PLAIN

MONTHS = list(STARTS[:12].strftime("%b"))
SUMMERS = [(1950, 6), (1951, 18)]


@pytest.fixture
def read(save):
    def records(source, name="proxies", **options):
        return read_records(save(source) if isinstance(source, str) else source, name, ReadOptions(**options))

    return records


def series(table):
    return [(year, round(value, 6)) for year, value in zip(table.integers("year"), table.numbers("value"), strict=True)]


def template(archive="Tree", degrees="45"):
    edges = ("Northernmost_Latitude", "Southernmost_Latitude", "Easternmost_Longitude", "Westernmost_Longitude")
    return f"# Archive: {archive}\n" + "".join(f"# {edge}: {degrees}\n" for edge in edges) + "year\ttrsgi\n1990\t0.5\n"


def test_a_noaa_header_serves_only_where_nothing_else_places_the_records(save):
    path, sites = save(template()), pd.DataFrame({"site": ["trsgi"], "lon": 1, "lat": 2})
    assert not read_records(path, "proxies", PLAIN, placed=False).has("lon")
    assert not read_records(path, "instrumental", PLAIN).has("lon")
    for text in (template(), template(degrees="45 N")):
        table = read_records(save(text), "proxies", PLAIN, sites)
        assert table.numbers("lon") == [1] and not table.has("proxy_type")
    table = read_records([save(template(), "ash.txt"), save(template("Coral", "9"), "bay.txt")], "proxies", PLAIN)
    found = zip(*map(table.labels, ("site", "proxy_type", "lon")), strict=True)
    assert list(found) == [("ash trsgi", "Tree", "45"), ("bay trsgi", "Coral", "9")]
    assert "the type 'Coral'" in "".join(table.notes)


def test_columns_described_in_a_noaa_header(read):
    text = "## a\tring width,,,mm\n## b\t{},,,\nyear\ta\tb\n1990\t0.5\t0.1\n"
    assert len(read(text.format("latewood density"))) == 2
    with pytest.raises(InputError, match="'b' looks like an uncertainty"):
        read(text.format("standard error"))


@pytest.mark.parametrize(
    ("text", "options", "year"),
    [
        ("year,value\ncal yr BP,permil\n150,1\n", {"present": 1950}, 1800),
        ("Age (yr B.P.),value\n150,1\n", {"present": 2000}, 1850),
        ("age_calBP,d18O\n150,1\n", {"present": 1950}, 1800),
        ("## age\tage,,,calendar year before present\nage\tvalue\n150\t1\n", {"present": 1950}, 1800),
        ("age_ka,value\n0.15,1\n", {"present": 1950}, 1800),
        ("age_b2k,value\n150,1\n", {}, 1850),
        ("year,value\nyears before 1950,mm\n150,1\n", {}, 1800),
        ("year_BCE,value\n150,1\n", {}, -149),
        ("age_BP,Year (AD),d18O\n150,1800,1\n", {}, 1800),
        ("year,value\nyear BC/AD,mm\n150,1\n", {"present": 1950}, 150),
        ("# A cold spell at 8200 yr BP is seen\nyear,value\n150,1\n", {"present": 1950}, 150),
        ("# Ages were in years BP\nage_CE,value\n150,1\n", {}, 150),
        ("# A study by Luckman, B.P.\n# Few cores in years before 1950 were kept\nyear,value\n150,1\n", {}, 150),
        ("year,value\nyear CE (1950 - BP),mm\n150,1\n", {"present": 1950}, 150),
        ("year,value\nyears BP (1950 CE),mm\n150,1\n", {}, 1800),
        ("year,value\ncal 14C yr BP,mm\n150,1\n", {"present": 1950}, 1800),
        ("year,value\nyears before Common Era,mm\n150,1\n", {}, -149),
        ("Age [a AD/CE],value\n150,1\n", {}, 150),
        ("# Missing value: 999\nyear,value\n999,1\n1000,999\n", {}, 999),
        ("year,BP\n150,1\n", {}, 150),
        ('"","BC"\n"150",1\n', {}, 150),
    ],
)
def test_years_are_converted_only_as_the_file_says(read, text, options, year):
    assert series(read(text, **options)) == [(year, 1)]
    if year > 1000 and options:
        with pytest.raises(InputError, match="before present.*present = 1950"):
            read(text)


@pytest.mark.parametrize(
    "text",
    [
        "year,value\n14C yr BP,mm\n150,1\n",
        "age,value\n150,1\n",
        "# Time_Unit: cal yr BP\nyear,value\n150,1\n",
        "Ages are in years before present\nyear,value\n150,1\n",
        "year,value\nyears since 1850,mm\n150,1\n",
        "year,value\nradiocarbon years,mm\n150,1\n",
        "year,value\nyears before coring,mm\n150,1\n",
        "year,value\nAH,mm\n150,1\n",
        "# units: yr bp, permil\nyear,value\n150,1\n",
        "# time is in years before 1950\nyear,value\n150,1\n",
        "# Years are given as BP\nsite,100,200\nA,1,2\n",
        '# Years are given as BP\n"","A","B"\n"150",0.5,1\n',
        '"","A"\n"1",0.5\n"2",0.7\n',
    ],
)
def test_what_may_be_no_calendar_year_is_refused(read, text):
    with pytest.raises(InputError, match="calendar year|only counts the rows"):
        read(text, present=1950)


def by_month(names, mark=","):
    rows = [["Year", *names], *([1950 + k, *range(12 * k, 12 * k + 12)] for k in (0, 1))]
    return "".join(mark.join(map(str, row)) + "\n" for row in rows)


GISS = "Land-Ocean: Global Means\n" + by_month(MONTHS).replace("\n", ",{}\n").format("J-D,DJF", "5.5,***", "17.5,12")
GISS_TEXT = "Index in 0.01 degrees, for each year\n" + by_month(MONTHS, "  ").replace("\n", " {}\n").format(
    "Year", 1950, 1951
)
LONG = "year,month,temp\n" + "".join(f"{1950 + k // 12},{k % 12 + 1},{k}\n" for k in range(24))


@pytest.mark.parametrize(
    "text",
    [
        GISS + "1952,1,2,3,4,5,6" + ",***" * 8,
        GISS_TEXT + "\nDivide by 100 to get changes in degrees.\n",
        by_month(STARTS[:12].strftime("%B")) + "1952" + ",999.90" * 12,
        by_month([f"tmax_{month}" for month in MONTHS]),
        by_month(range(1, 13)),
        by_month(MONTHS).replace("Year", "station,Year").replace("\n1", "\nAsh,1"),
        LONG,
        LONG.replace("temp", "value").replace(",7,", ",July,"),
    ],
)
def test_monthly_tables(read, text):
    assert series(read(text, months=[6, 7, 8])) == SUMMERS
    assert series(read(text, months=[12, 1, 2]))[0] == (1951, 12)
    with pytest.raises(InputError, match="set months"):
        read(text)


def test_numbered_records_and_a_month_of_sampling_are_not_months(read):
    assert len(read(by_month(f"core{k}" for k in range(1, 13)), months=[6])) == 24
    assert len(read(by_month(range(1, 13)), data_columns=list(map(str, range(1, 13))))) == 24
    assert series(read("year,month,value\n1950,7,1\n1951,8,2\n")) == [(1950, 1), (1951, 2)]
    assert "months is not used" in "".join(read("year,value\n1950,1\n", "instrumental", months=[6]).notes)


def test_columns_are_years_under_rs_prefix_but_not_under_its_default_names(read):
    assert series(read("site,X1950,X1951,elevation\nA,1,2,300\n")) == [(1950, 1), (1951, 2)]
    with pytest.raises(InputError, match="no column 'year'"):
        read("site,X1,X2\nA,1,2\n")


def test_instruments_must_share_a_scale(read):
    assert (
        len(read("year,A,B\n,degC,°C\n1950,1,2\n", "instrumental")) == len(read("year,A,B\n,degC,mm\n1950,1,2\n")) == 2
    )
    with pytest.raises(InputError, match="A is in °C and B is in °F"):
        read("year,A,B\n,degC,deg F\n1950,1,2\n", "instrumental")


def in_calendar(calendar):
    dates = [cftime.datetime(1950 + k // 12, k % 12 + 1, 1, calendar=calendar) for k in range(24)]
    return monthly(cftime.date2num(dates, "days since 0001-01-01"), units="days since 1-1-1", calendar=calendar)


def bounded(stamps, edges, **attributes):
    dataset = monthly(stamps, units="days since 1950-01-01", **attributes)
    return dataset.assign(time_bnds=(("time", "nv"), np.column_stack([edges[:-1], edges[1:]])))


EDGES = np.append(DAYS, 730)
AXES = {
    "d": monthly(DAYS, units="d since 1950-01-01"),
    "hr, in a zone": monthly(24 * DAYS, units="Hrs since 1950-01-01T00:00:00+10:00"),
    "s": monthly(86400 * DAYS, units="s since 1950-01-01 UTC"),
    "ms": monthly(86400e3 * DAYS, units="ms since 19500101"),
    "yr": monthly(100 + np.arange(24) / 12, units="yr since 1850-01-01"),
    "common years": monthly(1950 + np.arange(24) / 12, units="common_years since 0000-01-01 0:0:0", calendar="noleap"),
    "CDO": monthly(STARTS.strftime("%Y%m%d").astype(float) + 0.5, units="day as %Y%m%d.%f"),
    "dates": monthly(STARTS.strftime("%Y%m%d").astype(int)).rename(time="date"),
    "year AD": monthly(1950 + np.arange(24) / 12, units="year A.D."),
    "ERA5": monthly(86400 * (DAYS - 7305), units="seconds since 1970-01-01").rename(time="valid_time", anomaly="t"),
    "t for time": monthly(DAYS, units="days since 1950-01-01").rename(time="t"),
    **{calendar: in_calendar(calendar) for calendar in ("julian", "all_leap", "standard", "proleptic_gregorian")},
    "stamped at the end": bounded(EDGES[1:], EDGES, bounds="time_bnds"),
    "and decoded": xr.decode_cf(bounded(EDGES[1:], EDGES, bounds="time_bnds")),
    "and in cftime": xr.decode_cf(bounded(EDGES[1:], EDGES, bounds="time_bnds", calendar="noleap")),
    "stamped at the start": bounded(EDGES[:-1], EDGES),
    "bounds of another axis": bounded(EDGES[:-1], EDGES + 36500),
}


@pytest.mark.parametrize("form", AXES)
def test_time_axes(read, form):
    assert series(read(AXES[form], months=[6, 7, 8])) == SUMMERS


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (monthly(DAYS, units="days"), "no calendar year"),
        (monthly(1000 + np.arange(24), units="months"), "no calendar year"),
        (monthly(np.arange(24)), "no calendar year"),
        (monthly(np.arange(24), units="years"), "no calendar year"),
        (monthly(np.arange(24), units="years since start of run"), "no calendar year"),
        (monthly(np.arange(24), units="fortnights since 1950-1-1"), "no calendar year"),
        (monthly(1000 + np.arange(24), units="years before present"), "present = 1950"),
        (monthly(1000 + np.arange(24), units="years", long_name="age BP"), "present = 1950"),
        (monthly(DAYS, units="days since 1950-1-1", calendar="none"), "calendar 'none'"),
        (monthly(DAYS, units="days since 1950-1-1", climatology="c"), "climatology"),
        (bounded(EDGES[1:], EDGES, bounds="time_bnds")["anomaly"], "lacks its time bounds"),
    ],
)
def test_a_time_axis_that_gives_no_year_is_refused(read, dataset, message):
    with pytest.raises(InputError, match=message):
        read(dataset, months=[6])


def test_steps_of_many_years_are_warned_of(read):
    for days, warned in ((365, False), (3650, True)):
        edges = days * np.arange(25)
        assert ("mean of 10 years" in "".join(read(bounded(edges[1:], edges, calendar="noleap")).notes)) == warned


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [(-32767, {}, 23), (-999, {}, 24), (1250, {"FillValue": 1250}, 23), (1250, {"missing_count": 1250}, 24)],
)
def test_fill_values_that_unpacking_disguises(read, tmp_path, stored, attributes, expected):
    dataset = monthly(1900 + np.arange(24)).isel(longitude=[0])
    dataset["anomaly"] = (100 * dataset["anomaly"]).astype("i2")
    dataset["anomaly"][5], dataset["anomaly"].attrs = stored, {"scale_factor": 0.1, "add_offset": 300.0, **attributes}
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert len(read(tmp_path / "a.nc")) == expected


def test_early_years_that_say_so_are_read(read):
    for dataset in (monthly(np.arange(24), units="year CE"), monthly(np.arange(24)).rename(time="year")):
        assert series(read(dataset))[:2] == [(0, 0), (1, 1)]
    assert series(read(monthly(np.arange(24), units="yr BP"), present=1950))[-1] == (1950, 0)


@pytest.mark.parametrize(
    ("attributes", "packed", "expected"),
    [
        ({"valid_range": [0.0, 22.0]}, False, 23),
        ({"valid_min": 1.0}, False, 23),
        ({"valid_max": np.int16(1200)}, True, 23),
        ({"valid_range": np.float32([0, 22])}, True, 23),
        ({"valid_range": np.int16([-1000, 1300])}, True, 24),
        ({"valid_range": [150.0, 400.0]}, False, 24),
        ({"actual_range": [0.0, 22.0]}, False, 24),
        ({"valid_min": 12.0}, False, None),
    ],
)
def test_valid_ranges(read, tmp_path, attributes, packed, expected):
    dataset = monthly(1900 + np.arange(24))
    dataset["anomaly"].attrs = attributes
    encoding = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 10, "_FillValue": -32767} if packed else {}
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"anomaly": encoding})
    if expected is None:
        with pytest.raises(InputError, match="12 values outside its valid range"):
            read(tmp_path / "a.nc")
    else:
        assert len(read(tmp_path / "a.nc")) == expected
