import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from raysampler.errors import InputError
from raysampler.readers import ReadOptions, graph_from_table, read_graph, read_outlines, read_table
from tests.readers import writers
from tests.readers.writers import PLAIN, pairs_of, seeded

IDS = ["01005", "01001", "01003", "15001"]
MATRIX = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], bool)
PAIRS = {frozenset(IDS[:2]), frozenset(IDS[1:3])}
ROWS = ReadOptions(graph_ids="rows")


@st.composite
def graphs(draw):
    size = draw(st.integers(3, 9))
    ids = [f"{n:05}" for n in draw(st.lists(st.integers(1001, 56045), min_size=size, max_size=size, unique=True))]
    matrix = np.triu(np.random.default_rng(draw(st.integers(0, 999))).random((size, size)) < 0.3, 1)
    matrix[0, 1] = True
    return ids, matrix | matrix.T


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (writers.gal, "a.GAL"),
        (writers.gal, "a.txt"),
        (writers.gwt, "a.gwt"),
        (writers.gwt, "a"),
        (writers.edge_list, "a.csv"),
        (writers.labelled_matrix, "a.csv"),
        (writers.census_2010, "a.txt"),
        (writers.census_2023, "a.txt"),
    ],
)
@seeded(15)
@given(graphs(), st.randoms(use_true_random=False))
def test_named_formats_are_matched_by_id_in_any_order(save, write, name, graph, random):
    ids, matrix = graph
    order = random.sample(range(len(ids)), len(ids))
    read = read_graph(save(write(ids, matrix), name), "adjacency", PLAIN, [str(int(ids[i])) for i in order])
    np.testing.assert_array_equal(read.matrix().toarray(), matrix[np.ix_(order, order)])


POSITIONAL = {
    "inla": writers.inla,
    "inla from 0": lambda ids, matrix: writers.inla(ids, matrix, 0),
    "winbugs": writers.winbugs,
    "bare matrix": lambda ids, matrix: pd.DataFrame(matrix * 1).to_csv(header=False, index=False, sep=" "),
    "pandas matrix": lambda ids, matrix: pd.DataFrame(matrix * 1).to_csv(),
}


@pytest.mark.parametrize("form", POSITIONAL)
@seeded(15)
@given(graphs())
def test_positions_need_a_stated_order(save, form, graph):
    ids, matrix = graph
    path = save(POSITIONAL[form](ids, matrix), "graph")
    with pytest.raises(InputError, match="graph_ids"):
        read_graph(path, "adjacency", PLAIN, ids)
    np.testing.assert_array_equal(read_graph(path, "adjacency", ROWS, ids).matrix().toarray(), matrix)
    listed = read_graph(path, "adjacency", ReadOptions(graph_ids=ids), ids[::-1])
    np.testing.assert_array_equal(listed.matrix().toarray(), matrix[::-1, ::-1])


def test_numbered_areas_match_positions_only_where_every_reading_agrees(save):
    path, shuffled = save(writers.inla(IDS, MATRIX), "a.graph"), ["2", "1", "3", "4"]
    assert list(read_graph(path, "adjacency", PLAIN, ["1", "2", "3", "4"]).degree) == [1, 2, 1, 0]
    for ids in (shuffled, ["0", "1", "2", "3"]):
        with pytest.raises(InputError, match="graph_ids"):
            read_graph(path, "adjacency", PLAIN, ids)
    assert list(read_graph(path, "adjacency", ReadOptions(graph_ids="numbers"), shuffled).degree) == [2, 1, 1, 0]
    by_row = read_graph(path, "adjacency", ROWS, shuffled)
    assert list(by_row.degree) == [1, 2, 1, 0]
    assert pairs_of(read_graph(by_row.edges(), "adjacency", ROWS, shuffled)) == pairs_of(by_row)


@seeded(25)
@given(graphs())
def test_edges_read_back_with_their_islands(save, graph):
    ids, matrix = graph
    first = read_graph((matrix, ids), "adjacency", PLAIN)
    for source in (first.edges(), save(first.edges().to_csv(index=False)), save(first.edges().to_csv(), "b.csv")):
        again = read_graph(source, "adjacency", PLAIN)
        assert list(again.ids) == sorted(ids) and pairs_of(again) == pairs_of(first)


@pytest.mark.parametrize(
    "text",
    [
        "1005,1001\n1001,1003\n",
        "1005 1001\n1001 1003\n15001\n",
        "Neighbours,\n,\na,b\n1005.0,1001\n1001.0,1003\n15001.0,NA\n",
        "Details,Values\nfips_a,fips_b\n1005,1001\n1003,1001\n",
        "length,name,county,next\n3,x,1005,1001\n0,y,1003,1001\n",
        "i,j,weight\n1005,1001,0.5\n1003,1001,1\n1003,1005,0\n",
        '"","X01005","X01001","X01003","X15001"\n01005,0,1,0,0\n01001,.5,0,.5,0\n01003,0,1,0,0\n15001,,,,\n',
        ",V1,V2,V3,V4\n01005,0,1,0,0\n01001,1,0,1,0\n01003,0,1,0,0\n15001,0,0,0,0\n",
        "01005,01001,01003,15001\n0,1,0,0\n1,0,1,0\n0,1,0,0\n0,0,0,0\n",
    ],
)
def test_tables_of_neighbours(save, text):
    assert pairs_of(read_graph(save(text), "adjacency", PLAIN, IDS)) == PAIRS


def test_objects():
    import libpysal
    import networkx

    lists = {label: list(np.array(IDS)[row]) for label, row in zip(IDS, MATRIX, strict=True)}
    weights = libpysal.weights.W(lists, silence_warnings=True)
    for source in (
        (sparse.csr_array(MATRIX), IDS),
        pd.DataFrame(MATRIX, IDS, IDS),
        pd.DataFrame(MATRIX * 1, map(int, IDS), map(int, IDS)),
        lists,
        networkx.Graph(lists),
        weights,
        libpysal.graph.Graph.from_W(weights),
    ):
        assert pairs_of(read_graph(source, "adjacency", PLAIN, IDS[::-1])) == PAIRS
    for source in (sparse.coo_matrix(MATRIX), networkx.from_numpy_array(MATRIX), pd.DataFrame(MATRIX * 1)):
        assert pairs_of(read_graph(source, "adjacency", ROWS, IDS)) == PAIRS
        with pytest.raises(InputError, match="graph_ids"):
            read_graph(source, "adjacency", PLAIN, IDS)


def test_what_was_mended_is_noted(save):
    graph = read_graph(save("from,to\nA,B\nB,A\nB,C\nB,C\nC,C\n"), "adjacency", PLAIN, list("ABCD"))
    assert list(graph.degree) == [1, 2, 1, 0] and list(graph.components) == [0, 0, 0, 1]
    for note in ("1 self-link", "1 repeated", "1 one-way link", "B to C", "1 island", "2 connected components"):
        assert note in "\n".join(graph.notes)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("a,b\n1005,1001\n1001,1004\n", "a.csv", "line 3: '1004' is not among the areas.*graph_subset"),
        ("year,a,b\n1,1005,1001\n2,1001,1003\n", "a.csv", "a graph for each year"),
        (",1001,1003,1005\n1001,0,1,0\n1003,1,0,0\n1007,0,0,0\n", "a.csv", "differ in 1005, 1007"),
        (writers.gal(IDS[:3], MATRIX[:3, :3]), "a.gal", "no entry for the areas 15001"),
        (writers.gwt(IDS[:3], MATRIX[:3, :3]), "a.gwt", "no entry for the areas 15001"),
        (writers.gal(IDS, MATRIX).replace("01001 2", "01001 1"), "a.gal", "line 5.*do not agree"),
        (writers.gal(IDS, MATRIX).replace("0 4", "0 3"), "a.gal", "goes on after the 3 nodes"),
        (writers.gal(list("abcd"), MATRIX), "a.gal", "none of its ids"),
        ("3\n1 1 2\n2 1 4\n3 0\n", "a.graph", "neighbour '4', which has no entry"),
        ("list(num = c(1, 2), adj = c(2, 1))", "a", "num adds up to 3"),
        ("list(num = c(1, 1), adj = c(2, 0))", "a", "names node 0"),
    ],
)
def test_a_faulty_graph_is_refused(save, text, name, message):
    with pytest.raises(InputError, match=message):
        read_graph(save(text, name), "adjacency", PLAIN, IDS)


def test_without_a_list_of_areas_nothing_is_guessed(save):
    distances = pd.DataFrame(np.abs(np.subtract.outer(range(6), range(6))), list("uvwxyz"), list("uvwxyz"))
    for text, message in (
        ("from,to\n01,2\n1,3\n", "ambiguous whether 01, 1"),
        ("Kauai,Oahu\nKent,Essex\n", "header or a pair"),
        (distances.to_csv(), "every area with every other"),
    ):
        with pytest.raises(InputError, match=message):
            read_graph(save(text), "adjacency", PLAIN)
    assert len(read_graph(save("HI01,HI02\nAL01,AL02\n"), "adjacency", PLAIN)) == 4


def test_a_graph_of_one_period_on_some_of_its_nodes(save):
    table = read_table(save("year,p,q\n1,A,B\n2,A,C\n2,C,D\n"), "adjacency", PLAIN)
    rows = table.take(table.integers("year") == 2)
    assert pairs_of(graph_from_table(rows, "p", "q", list("ABC"), subset=True)) == {frozenset("AC")}
    with pytest.raises(InputError, match="line 4: 'D'"):
        graph_from_table(rows, "p", "q", list("ABC"))


def squares():
    corners = {"01": (0, 0), "02": (1, 0), "03": (1, 1), "04": (5, 5)}
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"Square {code}", "code": code},
            "geometry": {"type": "Polygon", "coordinates": [[[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]]},
        }
        for code, (x, y) in corners.items()
    ]
    return {"type": "FeatureCollection", "features": features}


@pytest.mark.parametrize("form", ["geojson", "shp", "gpkg", "frame"])
@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_contiguity(save, tmp_path, form):
    import geopandas

    source = geopandas.GeoDataFrame.from_features(squares())
    if form == "geojson":
        source = save(json.dumps(squares()), "areas.json")
    elif form != "frame":
        source.to_file(tmp_path / f"areas.{form}")
        source = tmp_path / f"areas.{form}"
    assert list(read_graph(source, "adjacency", PLAIN, list("4123")).degree) == [0, 2, 2, 2]
    assert list(read_graph(source, "adjacency", ReadOptions(contiguity="rook", outline_id="CODE")).degree) == [
        1,
        2,
        1,
        0,
    ]
    assert read_outlines(source, "outlines", PLAIN, ["4", "9"])["4"].bounds == (5, 5, 6, 6)
    with pytest.raises(InputError, match="outline_id"):
        read_graph(source, "adjacency", PLAIN)
