"""The districts' graph in each year, as one graph whose nodes are district-years."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.rollcall.data.chamber import Chamber
from raysampler.models.rollcall.settings import RollcallSettings
from raysampler.readers import Table, graph_from_table, id_order, match_ids, read_graph, read_table
from raysampler.spatial.graph import Graph


@dataclass(frozen=True, eq=False)
class Districts:
    graph: Graph
    node_start: np.ndarray
    node: np.ndarray
    edges: pd.DataFrame
    notes: list[str]


def read_districts(settings: RollcallSettings, chamber: Chamber) -> Districts:
    """A district that the adjacency leaves out is an island, and one with no member is a node with no votes."""
    district, table, period = str(chamber.district), None, None
    with suppress(InputError):  # any other kind of graph file is for `read_graph` to read, or refuse
        table = read_table(settings.adjacency, "adjacency", settings.reading)
        period = next((name for name in ("year", "congress") if table.has(name)), None)
    fixed = None if period else read_graph(settings.adjacency, "adjacency", settings.reading)
    graphs, nodes, frames, unlisted = [], [], [], set()
    for members, _, _ in chamber.votes.by_year():
        rows, year = chamber.table.take(np.arange(members.start, members.stop)), chamber.members["year"][members.start]
        listed = _graph_of(table, period, rows) if table is not None and period else fixed
        assert listed is not None
        known = match_ids(rows, district, listed.ids, "the adjacency", unknown=True) >= 0
        if not known.any():
            text = f"no district of {year}, such as '{rows.labels(district)[0]}', is in the adjacency."
            raise rows.error(0, f"{text} Spell districts alike in both, or name another column with the key district.")
        extra = rows.take(~known).factor(district)[1] if not known.all() else np.array([], object)
        ids = np.concatenate([listed.ids, extra])
        order = id_order(ids)
        position, (first, second) = np.argsort(order), listed.pairs()
        graphs.append(Graph.from_links(ids[order], position[first], position[second]))
        nodes.append(match_ids(rows, district, ids[order], "the adjacency"))
        frames.append(graphs[-1].edges().assign(year=year))
        unlisted |= set(extra)
    start = np.cumsum([0, *map(len, graphs)])
    links = np.concatenate([np.array(graph.pairs()) + offset for graph, offset in zip(graphs, start, strict=False)], 1)
    whole = Graph.from_links(np.concatenate([graph.ids for graph in graphs]), links[0], links[1])
    node = np.concatenate([own + offset for own, offset in zip(nodes, start, strict=False)])
    empty = len(whole) - len(set(node))
    notes = [f"{len(whole):,} district-years ({empty:,} with no member), {links.shape[1]:,} links"]
    if unlisted:
        notes.append(f"not in the adjacency, so taken as islands: {', '.join(sorted(unlisted)[:10])}")
    notes += fixed.notes if fixed else table.notes if table is not None else []
    return Districts(whole, start, node, pd.concat(frames, ignore_index=True), notes)


def _graph_of(table: Table, period: str, members: Table) -> Graph:
    """The graph of the year or Congress that these members sit in."""
    when = members.integers(period)[0]
    rows = table.integers(period) == when
    if not rows.any():
        raise InputError(f"{table.origin} has no row for {period} {when}. Add its neighbours, or drop those members.")
    ends = [name for name in table.columns if name.strip().casefold() not in ("year", "congress")]
    if table.has("district_a") and table.has("district_b"):
        ends = ["district_a", "district_b"]
    if len(ends) < 2:
        raise InputError(f"{table.origin} needs the columns district_a and district_b beside {period}.")
    if (ending := f"links run between the columns {ends[0]} and {ends[1]}") not in " ".join(table.notes):
        table.note(ending)
    return graph_from_table(table.take(rows), ends[0], ends[1])
