"""A neighbour graph from any file or object."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from raysampler.errors import InputError
from raysampler.readers.files import File
from raysampler.readers.graph_files import read_graph_file
from raysampler.readers.graph_tables import WEIGHTS, pair_links, read_graph_table
from raysampler.readers.ids import as_label
from raysampler.readers.limits import MAX_NODES, check_count
from raysampler.readers.links import Ids, Links, numbered, to_graph
from raysampler.readers.options import ReadOptions
from raysampler.readers.outlines import contiguity, find_outlines, needs_gdal
from raysampler.readers.r_files import GRAPHS, TABLES, is_r_file, nb_links, read_r_object
from raysampler.readers.table import Table
from raysampler.readers.tables import open_page, opened
from raysampler.spatial.graph import Graph

_HEADINGS = ("County GEOID", "Neighbor GEOID")


def read_graph(source: Any, name: str, options: ReadOptions, ids: Ids = None) -> Graph:
    """The graph given for the key `name`. With `ids`, in the order of the areas table's rows, it is on just those."""
    if not needs_gdal(source):
        source = opened(source, name, options)
    if outlines := find_outlines(source, name, options, ids):
        return to_graph(contiguity(outlines, options.contiguity, options.snap), options, ids)
    if not isinstance(source, File | pd.DataFrame):
        return to_graph(_from_object(source, name), options, ids)
    if is_r_file(source) and not (value := read_r_object(source, name, options, GRAPHS)).is_a(*TABLES):
        return to_graph(replace(nb_links(value, source.origin), notes=source.notes), options, ids)
    if isinstance(source, File) and (links := read_graph_file(source)):
        return to_graph(replace(links, notes=[*source.notes, *links.notes]), options, ids)
    page = open_page(source, name, options, _HEADINGS, ragged=True)
    graph = to_graph(read_graph_table(page, ids), options, ids)
    graph.notes.extend(page.notes)
    return graph


def graph_from_table(table: Table, first: str, second: str, ids: Ids = None, subset: bool = False) -> Graph:
    """The graph of the pairs in two columns. With `subset`, links to nodes that are not in `ids` are left out."""
    subset = subset or table.options.graph_subset
    linked = np.ones(len(table), bool)
    if weight := next((name for name in WEIGHTS if table.has(name) and name not in (first, second)), None):
        linked = table.numbers(weight) != 0
        table.note(f"'{table.name(weight)}' is the weight: rows of 0 are skipped, and the other links count alike")
    graph = to_graph(pair_links(table, first, second, ids, subset, linked), table.options, ids)
    # The table may hold a graph for each year, whose own notes would be too many to show.
    for fault, mending in (("self-link", "dropped"), ("one-way link", "made two-way")):
        if any(fault in note for note in graph.notes):
            table.note(f"{fault}s are {mending}")
    return graph


def _from_object(source: Any, name: str) -> Links:
    if isinstance(source, Graph):
        return _from_matrix(source.matrix(), source.ids, name)
    if _is_matrix(source):
        return _from_matrix(source, None, name)
    if isinstance(source, tuple | list) and len(source) == 2 and _is_matrix(source[0]) and np.ndim(source[1]) == 1:
        return _from_matrix(source[0], source[1], name)
    # NetworkX keeps its neighbours in `adj`, and both of libpysal's classes in `neighbors`.
    for neighbours in (source, getattr(source, "adj", None), getattr(source, "neighbors", None)):
        if isinstance(neighbours, Mapping) and neighbours:
            if not all(np.iterable(each) and not isinstance(each, str) for each in neighbours.values()):
                raise InputError(f"{name} should give a list of neighbours for each id.")
            lists = (map(as_label, each) for each in neighbours.values())
            links = Links.from_lists(name, f"a {type(source).__name__}", list(map(as_label, neighbours)), lists)
            links.named = set(neighbours) != set(range(len(neighbours)))
            return links
    raise InputError(
        f"{name} is of type {type(source).__name__}, or is empty. Give a path, a DataFrame, a (matrix, ids) pair, "
        "a dict of neighbours, or a libpysal or NetworkX graph."
    )


def _is_matrix(source: Any) -> bool:
    return sparse.issparse(source) or isinstance(source, np.ndarray)


def _from_matrix(matrix: Any, labels: Any, name: str) -> Links:
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} is a {matrix.shape} array of {matrix.dtype}. Give a square matrix of numbers.")
    size = matrix.shape[0]
    check_count(name, size, MAX_NODES, "nodes")
    if labels is not None and len(labels) != size:
        raise InputError(f"{name} has {size:,} rows and {len(labels):,} ids. Give one id for each row.")
    entries = sparse.coo_array(matrix)
    if not np.isfinite(entries.data).all():
        raise InputError(f"{name} holds NaN or infinity. Give 1 for neighbours and 0 for other pairs.")
    names = numbered(size) if labels is None else list(map(as_label, labels))
    first, second = entries.nonzero()
    links = Links(name, "a matrix", names, first, second, named=labels is not None, anonymous=labels is None)
    return links.weighted_by(entries.data)
