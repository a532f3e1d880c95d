"""Users' files and objects, read into checked tables and graphs. Models do no parsing of their own."""

from raysampler.readers.files import read_text
from raysampler.readers.graphs import graph_from_table, read_graph
from raysampler.readers.ids import id_order
from raysampler.readers.members import read_members
from raysampler.readers.options import ReadOptions
from raysampler.readers.outlines import read_outlines
from raysampler.readers.records import read_records
from raysampler.readers.table import Table, match_ids
from raysampler.readers.tables import read_table
from raysampler.readers.votes import VOTES, read_votes

__all__ = [
    "VOTES",
    "ReadOptions",
    "Table",
    "graph_from_table",
    "id_order",
    "match_ids",
    "read_graph",
    "read_members",
    "read_outlines",
    "read_records",
    "read_table",
    "read_text",
    "read_votes",
]
