"""Neighbour graphs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from raysampler.readers.ids import id_order, locate
from raysampler.readers.options import ReadOptions
from raysampler.readers.table import Table, match_ids
from raysampler.readers.tables import read_table
from raysampler.spatial.graph import Graph


def read_graph(source: Any, name: str, options: ReadOptions, ids: Sequence[str] | np.ndarray | None = None) -> Graph:
    table = read_table(source, name, options)
    return graph_from_table(table, table.columns[0], table.columns[1], ids)


def graph_from_table(
    table: Table, first: str, second: str, ids: Sequence[str] | np.ndarray | None = None, subset: bool = False
) -> Graph:
    if ids is None:
        seen = np.array(list({*table.labels(first), *table.labels(second, missing=True)} - {""}), dtype=object)
        ids = seen[id_order(seen)]
    a = match_ids(table, first, ids, "the areas", unknown=subset)
    b = locate(table.labels(second, missing=True), ids)
    return Graph.from_links(ids, a[(a >= 0) & (b >= 0)], b[(a >= 0) & (b >= 0)])
