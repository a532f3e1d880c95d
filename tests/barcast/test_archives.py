"""LiPD bundles and NOAA's text templates, with made-up values."""

import json
import zipfile

import pytest

from raysampler.errors import InputError
from raysampler.models.barcast.formats.records import read_records
from raysampler.readers import ReadOptions

NOAA = """# A made-up ridge
# Archive: Tree
# Site_Information
#   Northernmost_Latitude: 48
#   Southernmost_Latitude: 47
#   Easternmost_Longitude: -179
#   Westernmost_Longitude: 178
# Data_Collection
#   Time_Unit: CE
## age_CE\tage,,,year Common Era,,,,,N
## trsgi\ttree ring standardized growth index,,,,,,,,N
## numsamples\tsample count,,,count,,,,,N
# Missing_Values: -999
age_CE\ttrsgi\tnumsamples
1900\t0.91\t4
1901\t-999\t4
1902\t1.12\t6
"""


def read(path, **options):
    table = read_records(path, "proxies", ReadOptions(**options))
    return {name: list(cells) for name, cells in zip(table.names, table.cells, strict=True)}


def bundle(folder, columns, rows):
    described = [{"number": number, **column} for number, column in enumerate(columns, 1)]
    table = {"filename": "reef.csv", "missingValue": "NaN", "columns": described}
    about = {"dataSetName": "Reef", "archiveType": "coral", "paleoData": [{"measurementTable": [table]}]}
    with zipfile.ZipFile(folder / "reef.lpd", "w") as archive:
        archive.writestr(
            "bag/data/metadata.jsonld", json.dumps(about | {"geo": {"geometry": {"coordinates": [34, 27, -6]}}})
        )
        archive.writestr("bag/data/reef.csv", rows)
    return folder / "reef.lpd"


def test_noaas_header_gives_the_place_and_type(tmp_path):
    (path := tmp_path / "ridge.txt").write_text(NOAA)
    found = read(path)
    assert (found["year"], found["value"], found["sample_depth"]) == ([1900, 1902], [0.91, 1.12], [4, 6])
    assert (found["lon"][0], found["lat"][0], found["proxy_type"][0]) == (179.5, 47.5, "Tree")
    path.write_text(NOAA.replace("Latitude: 47", "Latitude: -47"))
    assert "lon" not in read(path)
    path.write_text(NOAA.replace("Latitude: 47", "Latitude: 47 S"))
    with pytest.raises(InputError, match="Southernmost_Latitude is '47 S'"):
        read(path)


def test_lipd_gives_its_marked_column_by_calendar_year(tmp_path):
    columns = [
        {"variableName": "Sr_Ca", "proxy": "Sr/Ca"},
        {"variableName": "d18O", "proxy": "d18O", "useInGlobalTemperatureAnalysis": "TRUE"},
        {"variableName": "year", "units": "AD"},
    ]
    path = bundle(tmp_path, columns, '"9","-4","1995.75"\n"8","-3","1995.25"\n"7","NaN","1994.5"\n"6","-2","1993.5"\n')
    found = read(path)
    assert (found["year"], found["value"]) == ([1993, 1995], [-2, -3.5])
    assert [found[key][0] for key in ("site", "proxy_type", "lon", "lat")] == ["Reef", "d18O", 34, 27]
    assert read(path, data_columns=["Sr_Ca"])["value"] == [6, 7, 8.5]


def test_a_fill_value_in_lipd_is_not_averaged_in(tmp_path):
    columns = [{"variableName": "year", "units": "AD"}, {"variableName": "d18O"}]
    assert read(bundle(tmp_path, columns, "1995.2,-4\n1995.7,-999\n1996.2,-3\n"))["value"] == [-4, -3]


def test_lipd_leaves_nothing_to_a_guess(tmp_path):
    columns = [{"variableName": "age", "units": "BP"}, {"variableName": "a"}, {"variableName": "b"}]
    path = bundle(tmp_path, columns, "10,1,2\n20,3,x\n")
    assert read(path, data_columns=["a"], present=1950)["year"] == [1930, 1940]
    for options, words in [
        ({}, "which of its columns"),
        ({"data_columns": ["a"]}, "present = 1950"),
        ({"data_columns": ["b"], "present": 1950}, "b is 'x' in row 2"),
    ]:
        with pytest.raises(InputError, match=words):
            read(path, **options)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="cannot be read as a LiPD bundle"):
        read(path)
