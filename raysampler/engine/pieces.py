"""Cuts a Dask graph into a few independent pieces, each of which goes all the way from stored chunks to results."""

from collections.abc import Mapping
from typing import Any

from dask.core import get_dependencies, literal
from dask.optimization import cull

Graph = dict[Any, Any]
Piece = tuple[Graph, list[Any]]
"""A graph, and the keys that are wanted of it."""


def cut(graph: Graph, keys: list[Any], most: int) -> list[Piece]:
    """At most `most` pieces that give the chunks of the results. A graph whose results share most work stays whole."""
    chunks = list(dict.fromkeys(chunk for key in keys for chunk in _chunks_of(graph, key)))
    count = min(most, len(chunks))
    groups = [chunks[len(chunks) * at // count : len(chunks) * (at + 1) // count] for at in range(count)]
    pieces: list[Piece] = []
    size = 0
    for group in groups:
        pieces.append((cull(graph, group)[0], group))
        size += len(pieces[-1][0])
        if size > 2 * len(graph):
            return [(cull(graph, chunks)[0], chunks)]
    return pieces


def with_results(graph: Graph, keys: list[Any], results: Mapping[Any, Any]) -> Graph:
    """What is left to do for `keys`, given these results."""
    return cull(graph | {key: (literal(value),) for key, value in results.items()}, keys)[0]


def _chunks_of(graph: Graph, key: Any) -> list[Any]:
    """Dask ends a graph with a task that only joins the chunks of the result. That one is left to the caller."""
    if isinstance(key, str) and key.startswith("finalize"):
        return sorted(get_dependencies(graph, key), key=str)
    return [key]
