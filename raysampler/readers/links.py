"""Links as a source gives them, and their matching to the areas of a table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Self

import numpy as np

from raysampler.errors import InputError
from raysampler.readers.ids import (
    AMBIGUOUS,
    as_label,
    counted,
    id_key,
    id_order,
    listed,
    locate,
    nearest_unused,
    respelling,
)
from raysampler.readers.options import ReadOptions, stating
from raysampler.spatial.graph import Graph

Ids = Sequence[str] | np.ndarray | None


@dataclass
class Links:
    """Directed links from `labels[first]` to `labels[second]`.

    Nodes are `named` unless their labels may be mere positions, and have no labels of their own if `anonymous`.
    The source names even its islands if it is `complete`; if not, it may still declare its `size`. A `wide` source,
    such as a national file, is expected to cover more areas than the model does.
    """

    origin: str
    form: str
    labels: Sequence[str] | np.ndarray
    first: np.ndarray
    second: np.ndarray
    named: bool = True
    anonymous: bool = False
    complete: bool = True
    size: int | None = None
    wide: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def from_lists(cls, origin: str, form: str, labels: list[str], neighbours: Iterable[Iterable[str]]) -> Self:
        lists = [list(each) for each in neighbours]
        flat = [label for each in lists for label in each]
        first, second = np.repeat(np.arange(len(labels)), [len(each) for each in lists]), locate(flat, labels)
        if (second < 0).any():
            link = int(np.argmax(second < 0))
            raise InputError(
                f"{origin}: node {labels[first[link]][:40]} has the neighbour '{flat[link][:40]}', which has no entry "
                "of its own. Correct it, and check the counts before it."
            )
        return cls(origin, form, labels, first, second)

    def weighted_by(self, entries: np.ndarray) -> Self:
        """These links, as the entries of a matrix that are not 0."""
        if not np.isin(entries, (0, 1)).all():
            self.notes.append("every entry but 0 is a link, and all count alike")
            if len(np.unique(entries[entries != 0])) > 1:
                self.refuse_full("Give 1 for neighbours and 0 for other pairs.", above=3)
        return self

    def is_full(self) -> bool:
        size, apart = len(self.labels), self.first != self.second
        low, high = np.minimum(self.first, self.second)[apart], np.maximum(self.first, self.second)[apart]
        return len(np.unique(low.astype(np.int64) * size + high)) == size * (size - 1) // 2

    def refuse_full(self, cure: str, above: int) -> None:
        """A graph on few areas may well link them all, so this is only for more than `above`."""
        if len(self.labels) > above and self.is_full():
            raise InputError(f"{self.origin} links every area with every other, as a table of distances would. {cure}")


def numbered(count: int, start: int = 1) -> list[str]:
    return [str(number) for number in range(start, start + count)]


def to_graph(links: Links, options: ReadOptions, ids: Ids) -> Graph:
    """The graph on `ids`, in their order, or else on the source's own nodes in `id_order`."""
    notes = list(links.notes)
    labels = _identify(links, options, ids, notes)
    if len(set(labels)) < len(labels):
        twice = next(label for label, count in zip(*np.unique(labels, return_counts=True), strict=True) if count > 1)
        raise InputError(f"{links.origin}: the id '{twice}' belongs to two nodes. Give each node its own.")
    if ids is None:
        ids = labels[id_order(labels)]
    positions = locate(labels, ids)
    _check_match(links, labels, positions, ids, options.graph_subset or links.wide, notes)

    if changes := respelling(labels, positions, ids):
        notes.append(f"matched {changes}")
    first, second = positions[links.first], positions[links.second]
    inside = (first >= 0) & (second >= 0)
    first, second = first[inside], second[inside]
    graph = Graph.from_links(ids, first, second)
    sizes = f"{counted(len(graph), 'area')} and {counted(len(graph.indices) // 2, 'pair')} of neighbours"
    notes = [f"read as {links.form}: {sizes}", *notes, *_mended(graph, first, second, links.complete), *_shape(graph)]
    graph.notes.extend(f"{PurePath(links.origin).name}: {note}" for note in notes)
    return graph


def _identify(links: Links, options: ReadOptions, ids: Ids, notes: list[str]) -> np.ndarray:
    """The nodes' ids. Positions become ids only as the user states, or where every reading agrees."""
    labels, stated = np.array(links.labels, dtype=object), options.graph_ids
    keys = [id_key(label) for label in labels]
    start = 0 if "0" in keys else 1
    numbers = numbered(links.size or len(labels), start)
    is_pairs = not links.complete and links.size is None  # always ids, or a stored graph would be renumbered twice
    if is_pairs or (links.named and stated is None) or stated == "numbers" or not set(keys) <= set(numbers):
        return labels
    if stated is None:
        if not links.anonymous if ids is None else [id_key(as_label(label)) for label in ids] == numbers:
            notes.append(f"its node numbers, {start} to {numbers[-1]}, are taken as the areas' ids")
            return labels
        raise InputError(
            f"{links.origin} numbers its nodes {start} to {numbers[-1]}, and does not say which area each one is. "
            f'To say, {stating("graph_ids")}: "rows" if they follow the rows of the areas table, "numbers" if the '
            "numbers are the ids, or a list of the ids in the nodes' order."
        )
    order, basis = (ids, "the rows of the areas table") if stated == "rows" else (stated, "reading.graph_ids")
    if order is None:
        raise InputError('reading.graph_ids is "rows", but there is no table of areas. Give one, or list the ids.')
    if len(order) != len(numbers):
        raise InputError(
            f"{links.origin} has {counted(len(numbers), 'node')}, but {basis} give {len(order):,}. "
            "Give one id for each node."
        )
    notes.append(f"nodes follow {basis}: node {start} is {order[0]}, and node {numbers[-1]} is {order[-1]}")
    return np.array([as_label(order[int(key) - start]) for key in keys], dtype=object)


def _check_match(
    links: Links,
    labels: np.ndarray,
    positions: np.ndarray,
    ids: Sequence[str] | np.ndarray,
    subset: bool,
    notes: list[str],
) -> None:
    uses = np.bincount(positions[positions >= 0], minlength=len(ids))
    absent = np.array(ids, dtype=object)[uses == 0]
    doubtful = (positions == AMBIGUOUS) | (np.append(uses, [0, 0])[positions] > 1)
    if doubtful.any():
        raise InputError(
            f"{links.origin}: the ids {listed(labels[doubtful])} are ambiguous, since ids that differ only in "
            "leading zeros or letter case are in use. Spell each one as the table of areas does."
        )
    if len(ids) and not uses.any():
        raise InputError(
            f"{links.origin}: none of its ids ({listed(labels, 3)}) is an area's ({listed(ids, 3)}). "
            f"Use the same ids in both or, if the graph only numbers its nodes, {stating('graph_ids')}."
        )
    if len(strangers := labels[positions < 0]):
        if not subset:
            raise InputError(
                f"{links.origin} has ids that are not among the areas: {listed(strangers)}. "
                + stranger_cure(strangers[0], ids, positions)
            )
        notes.append(f"{counted(len(strangers), 'node')} not among the areas left out: {listed(strangers, 4)}")
    unnamed = 0 if links.complete else len(ids) if links.size is None else links.size - len(labels)
    if len(absent) > unnamed:
        raise InputError(
            f"{links.origin} has no entry for the areas {listed(absent)}. Add them, with no neighbours if they are "
            "islands, or remove them from the tables."
        )
    if links.size is not None and len(absent) < unnamed:
        notes.append(f"{counted(unnamed - len(absent), 'node')} with no link, and so no id in the file, left out")


def stranger_cure(label: str, ids: Sequence[str] | np.ndarray, found: np.ndarray) -> str:
    """Leaving out a misspelt area would make it an island, so that is not advised where the graph lacks one like it."""
    if near := nearest_unused(label, ids, found):
        return f"The graph lacks '{near}': spell it alike in both."
    return (
        f"Correct any that is misspelt or, if the graph covers more than the model, {stating('graph_subset = true')}."
    )


def _mended(graph: Graph, first: np.ndarray, second: np.ndarray, two_way: bool) -> Iterable[str]:
    """What was changed to make the graph simple and symmetric."""
    loops = first == second
    if loops.any():
        selves = graph.ids[np.unique(first[loops])]
        yield f"{counted(len(selves), 'self-link')} dropped: {listed(selves, 4)}"
    size = max(len(graph), 1)
    cells = np.unique(first[~loops] * size + second[~loops])
    if repeats := np.count_nonzero(~loops) - len(cells):
        yield f"{counted(repeats, 'repeated link')} dropped"
    lone = cells[~np.isin(cells % size * size + cells // size, cells, assume_unique=True)]
    if len(lone) and (two_way or len(lone) < len(cells)):  # a list may well give every pair just once
        examples = ", ".join(f"{graph.ids[cell // size]} to {graph.ids[cell % size]}" for cell in lone[:3])
        yield f"{counted(len(lone), 'one-way link')} made two-way, such as {examples}"


def _shape(graph: Graph) -> Iterable[str]:
    if len(graph.islands):
        yield f"{counted(len(graph.islands), 'island')}, with no neighbour: {listed(graph.ids[graph.islands])}"
    if len(graph):
        sizes = np.sort(np.bincount(graph.components))[::-1]
        detail = f" (of {listed(sizes, 6)} areas)" if len(sizes) > 1 else ""
        spread = f"{graph.degree.min()} to {graph.degree.max()} neighbours an area"
        yield f"{counted(len(sizes), 'connected component')}{detail}; {spread}"
