"""Compact blocks of a graph, coloured so that blocks of one colour touch nowhere."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components


class Blocks(NamedTuple):
    """Block b is the nodes `order[start[b] : start[b + 1]]`. Colour c is blocks `colour_start[c]` up to the next."""

    order: np.ndarray
    start: np.ndarray
    colour_start: np.ndarray

    def colours(self) -> list[range]:
        """The blocks of each colour, which threads may share."""
        return [range(*ends) for ends in pairwise(self.colour_start.tolist())]


def partition(adjacency: sparse.csr_array, groups: np.ndarray, most: int) -> Blocks:
    """Cut each group of nodes into blocks of at most `most`, of nearly equal size, and colour them."""
    by_group = np.argsort(groups, kind="stable")
    members = np.split(by_group, np.flatnonzero(np.diff(groups[by_group])) + 1)
    blocks = [block for nodes in members for block in _bisect(adjacency, nodes, -(-len(nodes) // most))]
    colours = _colour(adjacency, blocks)
    blocks = [blocks[b] for b in np.argsort(colours, kind="stable")]
    return Blocks(
        order=np.concatenate(blocks).astype(np.int64),
        start=np.cumsum([0, *map(len, blocks)]),
        colour_start=np.cumsum([0, *np.bincount(colours)]),
    )


def _bisect(adjacency: sparse.csr_array, nodes: np.ndarray, parts: int) -> list[np.ndarray]:
    if parts == 1:
        return [nodes]
    nodes = nodes[_end_to_end(adjacency[nodes][:, nodes])]
    cut = len(nodes) * (parts // 2) // parts
    return _bisect(adjacency, nodes[:cut], parts // 2) + _bisect(adjacency, nodes[cut:], parts - parts // 2)


def _end_to_end(adjacency: sparse.csr_array) -> np.ndarray:
    """The nodes component by component, the largest in breadth-first order from one of its far ends."""
    component = connected_components(adjacency, directed=False)[1]
    largest = component == np.bincount(component).argmax()
    order = np.flatnonzero(largest)
    for _ in range(3):
        order = breadth_first_order(adjacency, order[-1], return_predecessors=False)
    rest = np.flatnonzero(~largest)
    return np.concatenate([order, rest[np.argsort(component[rest], kind="stable")]])


def _colour(adjacency: sparse.csr_array, blocks: list[np.ndarray]) -> np.ndarray:
    """Greedy colours, the most connected blocks first. Each takes the emptiest colour open to it."""
    block_of = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    member = sparse.csr_array((np.ones(len(block_of)), (block_of, np.concatenate(blocks))))
    touching = (member @ adjacency @ member.T).tocsr()
    colours = np.full(len(blocks), -1)
    loads: list[int] = []
    for block in np.argsort(-np.diff(touching.indptr), kind="stable"):
        taken = set(colours[touching.indices[touching.indptr[block] : touching.indptr[block + 1]]])
        colour = min((c for c in range(len(loads)) if c not in taken), key=loads.__getitem__, default=len(loads))
        if colour == len(loads):
            loads.append(0)
        colours[block] = colour
        loads[colour] += len(blocks[block])
    return colours
