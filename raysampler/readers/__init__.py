"""Users' files and objects, read into checked tables and graphs. Models do no parsing of their own."""

from importlib import import_module
from typing import Any

import raysampler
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


def __getattr__(name: str) -> Any:
    """Release 0.2.0 also exported the readers that now belong to models."""
    if name not in raysampler._MOVED_READERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"raysampler.{raysampler._MOVED_READERS[name]}"), name)
