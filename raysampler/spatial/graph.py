"""An undirected neighbour graph over labelled areas."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

__all__ = ["Graph"]


@dataclass(frozen=True, eq=False)
class Graph:
    """Symmetric, without self-links. Node i's neighbours are `indices[indptr[i] : indptr[i + 1]]`, ascending."""

    ids: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    notes: list[str] = field(default_factory=list)

    @classmethod
    def from_links(cls, ids: Iterable[str], first: np.ndarray, second: np.ndarray) -> Self:
        """Join the nodes at positions `first[k]` and `second[k]`, both ways. Repeats and self-links are dropped."""
        labels = np.array(list(ids), dtype=object)
        size = len(labels)
        first, second = np.asarray(first, np.int64), np.asarray(second, np.int64)
        apart = first != second
        first, second = first[apart], second[apart]
        cells = np.unique(np.concatenate([first * size + second, second * size + first]))
        return cls(labels, np.searchsorted(cells, np.arange(size + 1) * size).astype(np.int64), cells % max(size, 1))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def degree(self) -> np.ndarray:
        return np.diff(self.indptr)

    @property
    def islands(self) -> np.ndarray:
        """The positions of the nodes that have no neighbour."""
        return np.flatnonzero(self.degree == 0)

    @cached_property
    def components(self) -> np.ndarray:
        """Each node's connected component, numbered from 0. An island is a component of its own."""
        return connected_components(self.matrix(), directed=False)[1].astype(np.int64)

    def matrix(self) -> sparse.csr_array:
        """The adjacency matrix of zeros and ones."""
        return sparse.csr_array((np.ones(len(self.indices)), self.indices, self.indptr), shape=(len(self), len(self)))

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two positions of each edge, the lower first."""
        rows = np.repeat(np.arange(len(self)), self.degree)
        upper = rows < self.indices
        return rows[upper], self.indices[upper]

    def edges(self) -> pd.DataFrame:
        """Each edge once, in columns `area_a` and `area_b`, and then each island with an empty `area_b`."""
        first, second = self.pairs()
        islands = self.ids[self.islands]
        return pd.DataFrame(
            {
                "area_a": pd.array(np.concatenate([self.ids[first], islands]), dtype="string"),
                "area_b": pd.array(np.concatenate([self.ids[second], np.full(len(islands), None)]), dtype="string"),
            }
        )
