"""What word processors, web pages, spreadsheets and editing by hand leave in a file."""

import json
import tomllib

import pandas as pd
import pytest

from raysampler.errors import InputError
from raysampler.models.barcast.formats.records import read_records
from raysampler.readers import match_ids, read_graph, read_outlines, read_table, read_text
from tests.readers.writers import PLAIN, pairs_of

MATRIX = "id,A,B,C\nA,0,1,0\nB,1,0,1\nC,0,1,0\n"


def test_typographic_quotes_and_dashes_are_spellings_of_one_id(save):
    table = read_table(save("who,n\nO’Brien–Lee,1\nO'Brien-Lee,2\nKay,3\nKay,4\n"), "polls", PLAIN)
    assert list(table.labels("who")) == ["O'Brien-Lee", "O'Brien-Lee", "Kay", "Kay"]
    assert list(match_ids(table, "who", ["Kay", "O'Brien-Lee"], "the units")) == [1, 1, 0, 0]


@pytest.mark.parametrize(("words", "encoding"), [("Сибирь", "cp1251"), ("日本", "cp932"), ("森林", "gbk")])
def test_a_run_files_comments_may_be_in_any_code_page(save, words, encoding):
    text = f"""# it's {words}\r\na = "x # y" # "{words}\r\nb = '''\r\n# kept'''\r\n"""
    assert tomllib.loads(read_text(save(text.encode(encoding), "run.toml"))) == {"a": "x # y", "b": "# kept"}
    with pytest.raises(InputError, match="line 2: the text is not UTF-8"):
        read_text(save(f'# note\na = "{words * 3}"\n'.encode(encoding), "run.toml"))


def test_no_break_spaces_keep_a_chronologys_position(save):
    header = "ABC    2 NOWHERE      SOME FIR".ljust(46) + "+3330-10815          1900 1901"
    text = f"{header}\nABC0011900 950  21050  39990  0\n"
    table = read_records(save(text.replace(" ", "\xa0"), "a.crn"), "proxies", PLAIN)
    assert list(table.numbers("value")) == [0.95, 1.05]
    assert (table.numbers("lon")[0], table.numbers("lat")[0]) == (-108.25, 33.5)


def test_geojson_with_a_comment_and_a_trailing_comma(save):
    square = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]]}
    text = json.dumps({"type": "FeatureCollection", "features": [{"id": "a//b,]", "geometry": square}]})
    shapes = read_outlines(save(f"// exported\n{text[:-1]}, // end\n}}", "a.geojson"), "outlines", PLAIN)
    assert {label: shape.area for label, shape in shapes.items()} == {"a//b,]": 1}


@pytest.mark.parametrize(
    "text",
    [
        MATRIX + "Total,1,2,1\n",
        "id,A,B,C,Total\nA,0,1,0,1\nB,1,0,1,2\nC,0,1,0,1\nTotal,1,2,1,4\n",
        MATRIX.replace("C\n", "C\n,-,-,-\n"),
        "C,B,A,id\n0,1,0,A\n1,0,1,B\n0,1,0,C\n",
        "name,id,A,B,C,remarks\nAsh,A,0,1,0,seen\nBay,B,1,0,1,\nCob,C,0,1,0,seen\n",
    ],
)
def test_a_matrix_with_margins(save, text):
    for source in (save(text), *[pd.read_csv(save(text))] * ("Total" not in text and "-" not in text)):
        graph = read_graph(source, "adjacency", PLAIN)
        assert list(graph.ids) == ["A", "B", "C"] and pairs_of(graph) == {frozenset("AB"), frozenset("BC")}


@pytest.mark.parametrize(("entry", "gap"), [("NA", True), ("-999", True), ("-1", False)])
def test_a_matrix_reports_its_gaps(save, entry, gap):
    graph = read_graph(save(MATRIX.replace("A,0,1,0", f"A,0,1,{entry}")), "adjacency", PLAIN)
    assert any("1 cell with no value" in note for note in graph.notes) == gap == (len(pairs_of(graph)) == 2)


@pytest.mark.parametrize(
    "text",
    ["id,A,B,C,D\nA,0,1,0,0\nB,1,0,1,0\nC,0,1,0,1\n", "County Name|County GEOID|Neighbor Name|Neighbor GEOID\n"],
)
def test_a_graph_that_was_cut_short_is_refused(save, text):
    with pytest.raises(InputError):
        read_graph(save(text), "adjacency", PLAIN)
