"""What is inferred of any table or graph, each beside a look-alike of which it must not be."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from raysampler.errors import InputError
from raysampler.readers import ReadOptions, graph_from_table, match_ids, read_graph, read_outlines, read_table
from tests.readers.writers import PLAIN, pairs_of, workbook

TABLE = "area,year,mass\nA,2016,1.5\nB,2017,2.5\n"
PROSE = "This file gives the mass of each area and year, as it was measured in the field\n"
ACS = "GEO_ID,NAME,mass\nGeography,Area Name,Estimate!!Mass\n0500000US01001,Autauga,1.5\n0500000US01003,Lee,N\n"


@pytest.fixture
def read(save):
    return lambda content, *columns, **options: read_table(save(content), "t", ReadOptions(**options), columns)


def noted(table, words):
    return any(words in note for note in table.notes)


NOTES = {
    "a sentence": TABLE + "Figures for 2017 are provisional\n",
    "with commas": TABLE + "\nCompiled by the survey, with help from others, in the spring, from returns\n",
    "padded": TABLE + ",,\nLegend / Footnotes:,,\n(D) Not shown,,\nLast updated: 16 November 2023,,\n",
    "after a gap": TABLE + "\nForest Service\nApril 16, 2021\n",
    "under a rule": TABLE + '"---"\n"Dataset: Mass, 2016-2017"\n"Query Date: Jan 1, 2020"\n',
    "many": TABLE + "Total,,4\n" + PROSE * 40,
    "a long preface": PROSE * 150 + TABLE + "C,2018,\n" * 5,
    "names in a note": "area, year and mass of the plots\nyear,2016\n\n" + TABLE,
    "spaces": PROSE + TABLE.replace(",", "  ") + "\nDivide by 100 to get the mass in tonnes.\n",
    "header again": TABLE.replace("\nB", "\narea,year,mass\nB"),
    "units over text too": TABLE.replace("mass\n", "mass\nname,year CE,t/ha\n"),
    "units in thousands": TABLE.replace("mass\n", "mass\n,year,1000 t\n"),
    "labels": TABLE.replace("mass\n", "mass\nArea name,,Biomass\n"),
    "tags": TABLE.replace("mass\n", "mass\n#adm1,#date+year,#indicator+num\n"),
    "NumPy's header": "# Plots\n# " + TABLE.replace(",", " "),
    "sheet": workbook(A=[*(line.split(",") for line in TABLE.split()), [], ["Forest Service"], [PROSE]]),
}


@pytest.mark.parametrize("form", NOTES)
def test_notes_round_a_table_are_skipped_and_counted(read, form):
    table = read(NOTES[form], "area", "year")
    assert list(table.numbers("mass", missing=True)[:2]) == [1.5, 2.5] and noted(table, "skipped")
    assert set(table.labels("area")) <= set("ABC")


@pytest.mark.parametrize(
    ("text", "areas"),
    [
        (TABLE + "Land east of the old river,2018,3\n", 3),
        (TABLE + "\n*C,2018,3\n", 3),
        (TABLE + "Land east of the old river,NA,NA\n", 3),
        ("area,mass\nTotal,1\nB,2\nTotal,3\n", 3),
        ("area,note\nA,wet\nB,dry\n\nC,as it was in the spring.\n", 3),
        ('area,mass,note\nA,1,x\nB,2,x\nC,3,"seen\nonce in the late spring"\n', 3),
        ("area\nDC\n11\n12\n", 3),
        ("area,mass\nDC,NA\n11,1\n12,2\n", 3),
        ("area,low,high\nA,(D),(S)\nB,1,2\n", 2),
        ("area,mass\nCape Cod,not measured\nB,1\n", 2),
        ("# area mass\n1 A 1.5\n2 B 2.5\n", 2),
        ("area,mass\nGeography,1\narea,2\n", 2),
    ],
)
def test_rows_that_only_look_like_notes_totals_or_units_are_data(read, text, areas):
    assert len(read(text, "area")) == areas


@pytest.mark.parametrize("last", ["C,2018", "C", "\nC,2018", "C,2018\nSource: a survey"])
def test_a_row_that_is_cut_short_is_no_note(read, last):
    with pytest.raises(InputError, match="the row has"):
        read(TABLE + last, "area")


def test_the_census_bureaus_downloads(read):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, text in (("T-Column-Metadata.csv", "a,b"), ("T-Data.csv", ACS), ("T-Table-Notes.txt", "x")):
            archive.writestr(name, text)
    api = json.dumps([["GEO_ID", "mass"], ["0500000US01001", "1.5"], ["0500000US01003", "-666666666"]])
    for content in (ACS, packed.getvalue(), api):
        table = read(content, "GEO_ID")
        np.testing.assert_array_equal(table.numbers("mass", missing=True), [1.5, np.nan])
        assert list(match_ids(table, "GEO_ID", ["01003", "01001"], "areas")) == [1, 0] and noted(table, "as '01001'")
    for table in (read(ACS, "GEO_ID"), read_table(pd.read_csv(io.StringIO(ACS)), "t", PLAIN)):
        assert (len(table), table.unit("mass")) == (2, "Estimate!!Mass")
    with pytest.raises(InputError, match="'N' is not a number"):
        read(TABLE + "C,2018,N\n", "area").numbers("mass", missing=True)


def numbers(read, cells, above="", **options):
    text = above + "x,other\n" + "".join(f'"{cell}",0.5\n' for cell in cells)
    return read(text, "x", **options).numbers("x", missing=True)


@pytest.mark.parametrize(
    ("cells", "above", "expected"),
    [
        *((["51200", code], "", [51200, np.nan]) for code in ("-222222222", "-999999999", "-6.67E+08", "(X)", "***")),
        (["-667000000", "-512345678"], "", [-667e6, -512345678]),
        (["5", "-8888"], "", [5, np.nan]),
        (["-9000", "-8888"], "", [-9000, -8888]),
        (["5", "-9"], "# Missing_Value: -9\n", [5, np.nan]),
        (["5", "-1", "nd"], "-1 = no data; missing values are coded as nd\n", [5, np.nan, np.nan]),
        (["5", "3", "0"], "# Missing values: 3\n# Missing data: 0\n", [5, 3, 0]),
        (["5", "3", "0"], "# missing_value = 3\n# Missing values are coded as 0\n", [5, np.nan, np.nan]),
        (["5", "99", "0"], "# Missing data: 99 cases; missing values were replaced by 0\n", [5, 99, 0]),
        (["5", "-7", "-8", "-1"], "# Missing values: -7 or -8\n# -1 = not applicable\n", [5, np.nan, np.nan, np.nan]),
        *((["0.1", "-0.3", "0.4", code], "", [0.1, -0.3, 0.4, np.nan]) for code in ("-99.9", "-999.900024", "8888")),
        (["-95", "-104", "-101", "-99.9"], "", [-95, -104, -101, -99.9]),
        (["1200", "9100", "8888"], "", [1200, 9100, 8888]),
        (["2", "0", "7", "4", "-1"], "", [2, 0, 7, 4, -1]),
        (["12", "-14", "20", "31", "-9", "99"], "", [12, -14, 20, 31, -9, 99]),
        (["0.4", "1.5-", "0.1-"], "", [0.4, -1.5, -0.1]),
        (["110-", "105-"], "", [-110, -105]),
        (["7", "1.5-", "0.1-"], "", [7, -1.5, -0.1]),
        (["7", "(2)", "(12)"], "", [7, -2, -12]),
    ],
)
def test_codes_for_no_value_and_negatives(read, cells, above, expected):
    np.testing.assert_array_equal(numbers(read, cells, above), expected)


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        ([38900, 45000, 51200, 69000], -1),
        ([20.5, 61, 44, 12], -9),
        ([0.7, 1.2, 0.9, 1.3], -8),
        ([0.3, -0.2, 0.1, 0.5], -9),
        ([0.3, -0.2, 0.1, 0.5], 99),
        ([0, 0, 0, 12.5, 80.1, 3.2], -1),
        ([5, 6, 2, 7], 255),
        ([15, 20, 31], -77),
        ([310, 280, 400], -99),
        ([1.5, 2.5, 3.5], 999),
    ],
)
def test_a_small_code_that_stands_apart_is_refused_with_a_cure_for_its_column(read, cells, code):
    with pytest.raises(InputError, match=rf'fill value.*missing = {{ "x" = \[{code}\] }}'):
        numbers(read, [*cells, code])
    np.testing.assert_array_equal(numbers(read, [*cells, code], missing={"x": [code]}), [*cells, np.nan])
    assert list(numbers(read, [*cells, code], genuine=[code])) == [*cells, code]


def test_a_coordinate_is_no_small_code_and_the_censuss_top_code_is_warned_of(read):
    table = read("lon,a,b\n11,5,5\n12,6,6\n13,7,7\n14,8,8\n-1,250001,250000\n")
    assert [table.numbers(name)[-1] for name in ("lon", "a", "b")] == [-1, 250001, 250000]
    assert noted(table, "warning: 'a' ends at 250001") and not noted(table, "'b'")
    assert read("lat,n\n61,1\n65,1\n70,1\n-77,1\n").numbers("lat")[-1] == -77


def test_counts_take_the_files_code_for_no_value_and_no_era_from_their_label(read):
    labels = "name,Entered before 1990,Moved from BC,years before 1990"
    table = read(f"# Missing value: 999\narea,n,m,t\n{labels}\nA,12,5,5\nB,999,6,6\n", "area", "n")
    np.testing.assert_array_equal(table.parsed("n", whole=True), [12, np.nan])
    assert [table.integers(name)[0] for name in "nmt"] == [12, 5, 1985]


@pytest.mark.parametrize("options", [{}, {"decimal": "."}, {"decimal": ","}])
@pytest.mark.parametrize("cell", ["2,500-", "100-", "250,000+", "<5", "90 or more", "10-19", "trace", "(1)"])
def test_a_bound_or_a_footnotes_mark_is_never_a_number(read, cell, options):
    with pytest.raises(InputError, match="line 3.*(bound|footnote)") as refusal:
        numbers(read, ["45,000", cell, "-666666666", "2,500"], **options)
    assert "missing =" not in str(refusal.value) or cell == "(1)"


def test_a_census_code_where_a_value_is_needed_is_named(read):
    with pytest.raises(InputError, match="line 4.*'-666666666' stands for none"):
        read(TABLE + "C,2018,-666666666\n", "area").numbers("mass")
    assert numbers(read, ["-666666666"], genuine=[-666666666]) == [-666666666]


def test_only_a_spreadsheets_day_numbers_are_dates(read):
    assert noted(table := read("day,n\n39604,1\n"), "1 row") and str(table.dates("day")[0]) == "2008-06-05"
    with pytest.raises(InputError, match="not a date"):
        read("day,n\n17688,1\n").dates("day")  # the same day, as Stata counts


def test_ids_are_undressed_only_if_all_are_whole_numbers(read):
    table = read('a,b\n"53,001",1.100\n1E+03,1.200\n')
    assert list(table.labels("a")) == ["53001", "1000"] and noted(table, "'53,001' are read as '53001'")
    assert list(table.labels("b")) == ["1.100", "1.200"]


def test_another_name_serves_only_where_the_column_is_absent(read):
    aliases = {"site": ["station"]}
    assert noted(table := read("station,n\nA,1\n").renamed(aliases), "read as 'site'") and table.labels("site") == ["A"]
    assert read("station,site\nA,B\n").renamed(aliases).labels("site") == ["B"]


def test_degrees_west_and_south(read):
    table = read("site,lon,lat,wind\n,°W,degrees south,W\nA,120,33,5\n", "site")
    assert [table.numbers(name)[0] for name in ("lon", "lat", "wind")] == [-120, -33, 5] and noted(table, "sign")
    table = read("site,lon,lat\n,°W,°N\nA,-120,33\n", "site")
    assert [table.numbers(name)[0] for name in ("lon", "lat")] == [-120, 33]


def test_names_that_r_has_dotted(read):
    table = read("who,mass..t.ha.,X2016\nO.Connor,1,2\nSt..Louis,3,4\nX7,5,6\n", "who", "mass (t/ha)", "2016")
    assert list(match_ids(table, "who", ["7", "St. Louis", "O'Connor"], "list")) == [2, 1, 0]
    assert noted(table, "'O.Connor' as 'O'Connor'") and noted(table, "as R would write it")
    for ids, known, message in (
        ("A.B", ["A B", "A-B"], "ambiguous"),
        ("A-B", ["A B"], "not in"),
        ("X1\n2", ["1", "2"], "not in"),
        ("A.B\nA B", ["A B"], "not in"),
        ("0500000US01001\n8600000US01001", ["01001"], "ambiguous"),
        ("US01001", ["01001"], "not in"),
    ):
        with pytest.raises(InputError, match=message):
            match_ids(read(f"who\n{ids}\n", "who"), "who", known, "list")


LINKS = "1 2 1.5\n2 1 1.5\n2 3 1\n3 2 1\n"
CHAIN = {frozenset("12"), frozenset("23")}


@pytest.mark.parametrize(
    "header", ["3", "0 3 map.shp CODE", "1 3 map CODE", '0 3 "my 2 maps.shp" CODE', "0 3 10740.shp CODE", "map.shp 3"]
)
def test_gwt_headers(save, header):
    assert pairs_of(read_graph(save(f"{header}\n{LINKS}", "a.gwt"), "w", PLAIN, list("123"))) == CHAIN


def test_a_file_name_in_a_header_is_no_variable_of_ids(save):
    assert pairs_of(read_graph(save(f"0 3 map.shp CODE\n{LINKS}", "a.gwt"), "w", PLAIN, list("213"))) == CHAIN
    with pytest.raises(InputError, match="graph_ids"):
        read_graph(save(f"0 3 map.shp\n{LINKS}", "a.gwt"), "w", PLAIN, list("213"))


@pytest.mark.parametrize(
    "body",
    ["coordinate real general\n% made\n3 3 3\n1 2 .5\n3 2 1\n1 3 0", "array integer symmetric\n3 3\n0\n1\n0\n0\n1\n0"],
)
def test_matrix_market(save, body):
    path = save(f"%%MatrixMarket matrix {body}", "w.txt")
    assert pairs_of(read_graph(path, "w", PLAIN)) == CHAIN
    with pytest.raises(InputError, match="graph_ids"):
        read_graph(path, "w", PLAIN, list("abc"))


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("Var1,Var2,value\n1,2,1\n2,3,1\n1,3,0\n", 2),
        ("1,2,1\n2,3,1\n1,3,0\n3,4,1\n", 3),
        ("from,to,same_state\n1,2,1\n2,3,0\n", 2),
        ("from,to,length\n1,2,5\n2,3,0\n1,3,2\n", 3),
        ("from,to\n1,2\n2,3\n\nPairs share a border or a corner.\n", 2),
    ],
)
def test_a_column_of_ones_and_zeros_tells_the_links_only_by_its_name_or_place(save, text, links):
    assert len(pairs_of(read_graph(save(text), "w", PLAIN))) == links


STAR = {frozenset(pair) for pair in ("12", "13", "14", "34")}


@pytest.mark.parametrize(
    "text",
    [
        "area,touches\n1,2;3;4\n2,1\n3,1;4\n4,1;3\n5,\n",
        'area,name,with\n1,Ash,"[2, 3, 4]"\n2,Bay,[1]\n3,Cob,"c(1, 4)"\n4,Dale,1 3\n5,Elm,[]\n',
        "id,count,n1,n2,n3\n1,3,2,3,4\n2,1,1,0,0\n3,2,1,4,0\n4,2,1,3,0\n5,0,0,0,0\n",
        "id,neighbour1,neighbour2\n1,2,3\n2,1,NA\n3,1,4\n4,1,3\n5,NA,NA\n",
        "id,neighbours,,\n1,2,3,4\n2,1,,\n3,1,4,\n4,1,3,\n5,,,\n",
        "1,2,3,4\n2,1\n3,1,4\n4,1,3\n5\n",
        "neighbours,area\n2;3;4,1\n1,2\n1;4,3\n1;3,4\n",
        "id,neighbour1,neighbour2\n1,1,2\n2,1,3\n3,1,4\n4,3,4\n",
        '"",from,to\n1,1,2\n2,1,3\n3,1,4\n4,3,4\n',
        "from;to;length\n2;1;2,4\n3;4;1,2\n4;1;3,4\n1;3;1,4\n",
    ],
)
def test_lists_of_neighbours_and_tables_of_pairs_that_look_like_them(save, text):
    for ids in (None, list("12345")):
        assert pairs_of(read_graph(save(text), "w", PLAIN, ids)) == STAR


def test_a_weight_of_zero_is_no_link_but_a_distance_of_zero_is(save, read):
    for weights, links in (("110", 2), ("230", 3)):
        text = "3\n1 2 {}\n2 3 {}\n1 3 {}\n".format(*weights)
        assert len(pairs_of(read_graph(save(text, "a.gwt"), "w", PLAIN))) == links
    every = "6\n" + "".join(f"{a} {b} {a + b}\n" for a in range(1, 7) for b in range(1, a))
    with pytest.raises(InputError, match="every area with every other"):
        read_graph(save(every, "a.gwt"), "w", PLAIN)
    table = read("year,a,b,weight\n2007,1,2,1\n2007,2,3,1\n2007,1,3,0\n2007,3,3,1\n")
    assert pairs_of(graph_from_table(table, "a", "b")) == CHAIN and noted(table, "self-links are dropped")


def test_the_field_of_ids_is_the_one_that_matches_most_areas():
    notes = []

    def outlines(codes, ids):
        square = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 0]]]}
        features = [{"id": row, "properties": {"code": code}, "geometry": square} for row, code in enumerate(codes, 1)]
        return read_outlines({"type": "FeatureCollection", "features": features}, "w", PLAIN, ids, notes)

    assert list(outlines([2, 7, 7], ["2", "7"])) == ["2", "7"]
    assert notes == ["w: 2 outlines, named by 'code'", "w: features with one id are joined: 7"]
    with pytest.raises(InputError, match="outline_id"):
        outlines([2, 1], ["1", "2"])


def test_an_island_under_the_pairs_is_no_note(save):
    assert len(read_graph(save("from,to\nA,B\nB,C\n\nIsle of Man\n"), "w", PLAIN)) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,near\nAsh,Bay,1\nBay,Cob,1\nAsh,Cob,0\n", "every area with every other"),
        (",Ash,Bay,Cob,Dale End\nAsh,0,1,2,3\nBay,1,0,1,2\nCob,2,1,0,1\nDale End,3,2,1,0\n", "every other"),
        ("from,to\nAsh,Bay\nCob,Dale Ends\n", r"lacks 'Dale End': spell it alike in both\.$"),
        (",Ash,Bay,Cob,Dale End\nAsh,0,1,0,0\nBay,1,0,1,0\n", "looks like a matrix"),
    ],
)
def test_no_advice_on_a_graph_leads_to_a_misread(save, text, message):
    with pytest.raises(InputError, match=message):
        read_graph(save(text), "w", PLAIN, ["Ash", "Bay", "Cob", "Dale End"])


@pytest.mark.parametrize(
    ("corner", "options", "linked", "note"),
    [
        ((1000.001, 0), {}, True, "snapped 1 gap of up to 0.001"),
        ((1000.001, 0), {"contiguity": "rook"}, True, "snapped"),
        ((1000.001, 1000), {}, True, "snapped"),
        ((1000.001, 1000), {"contiguity": "rook"}, False, "2 islands"),
        ((1000.001, 0), {"snap": 0}, False, "2 islands"),
        ((1000.5, 0), {}, False, "not linked across 1 gap of up to 0.5"),
        ((1020, 0), {}, False, "2 islands"),
        ((1020, 0), {"snap": 25}, True, "within 25 map units"),
    ],
)
def test_hairline_gaps_are_snapped_and_streets_are_not(corner, options, linked, note):
    features = [
        {
            "id": name,
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[x, y], [x + 1000, y], [x + 1000, y + 1000], [x, y + 1000]]],
            },
        }
        for name, (x, y) in (("A", (0, 0)), ("B", corner))
    ]
    graph = read_graph({"type": "FeatureCollection", "features": features}, "w", ReadOptions(**options))
    assert bool(pairs_of(graph)) == linked and noted(graph, note)
