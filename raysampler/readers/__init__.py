"""Users' files and objects, read into checked tables and graphs. Models do no parsing of their own."""

from raysampler.readers.files import read_text
from raysampler.readers.graphs import graph_from_table, read_graph
from raysampler.readers.ids import id_order
from raysampler.readers.options import ReadOptions
from raysampler.readers.outlines import read_outlines
from raysampler.readers.table import Table, match_ids
from raysampler.readers.tables import read_table

__all__ = [
    "ReadOptions",
    "Table",
    "graph_from_table",
    "id_order",
    "match_ids",
    "read_graph",
    "read_outlines",
    "read_table",
    "read_text",
]
