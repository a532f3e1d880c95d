"""A prior as a Gaussian in some features of y, given its hyperparameters: what moves of many members at once need."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from raysampler.contract.model import State
from raysampler.moves.banded import BlockBand


class Band(NamedTuple):
    """A precision that ties each (row, feature) to that feature of the row before, with rows taken in `order`."""

    diagonal: np.ndarray
    links: np.ndarray
    order: np.ndarray

    def untied(self, parity: int) -> np.ndarray:
        """A mask of rows, no two of which are tied: every other one, and those with no ties."""
        tied, mask = np.count_nonzero(self.links[self.order], axis=1) > 0, np.empty(len(self.order), bool)
        mask[self.order] = (np.arange(len(tied)) % 2 == parity) | ~(tied | np.append(tied[1:], False))
        return mask


class Conditional(ABC):
    """y moves by a (unit, feature) change. A unit is a member, or a node that members share."""

    features: np.ndarray
    group: np.ndarray
    """(unit): the prior ties no two groups together."""
    unit: np.ndarray | None = None
    """(member): its unit, unless each is its own."""
    sums: sparse.csr_array | None = None
    """A row of ones for each set of units whose changes must sum to zero."""

    @cached_property
    def band(self) -> Band | None:
        """The precision, if it has that form and each member is a unit."""
        return None

    @abstractmethod
    def gradient(self, change: np.ndarray | float) -> np.ndarray:
        """Of the log prior, after the change."""

    @abstractmethod
    def factor(self, blocks: np.ndarray) -> BlockBand:
        """Factor (unit, W, W) `blocks` plus about the prior's precision in the leading slots. It overwrites them."""

    def apply(self, state: State, change: np.ndarray) -> None:
        state["y"][:, self.features] += change if self.unit is None else change[self.unit]


class Spherical(Conditional):
    """The roll calls' prior, which moves x and not y: each feature is N(0, 1 / its precision)."""

    def __init__(self, features: np.ndarray, x: np.ndarray, precision: np.ndarray) -> None:
        self.features, self.group = features, np.arange(len(x))
        self.x, self.precision = x.take(features, axis=1).astype(float), np.tile(precision, (len(x), 1))

    @cached_property
    def band(self) -> Band:
        return Band(self.precision, np.zeros_like(self.x), self.group)

    def gradient(self, change: np.ndarray | float) -> np.ndarray:
        return -self.precision * (self.x + change)

    def factor(self, blocks: np.ndarray) -> BlockBand:
        np.einsum("rww->rw", blocks)[:, : len(self.features)] += self.precision
        return BlockBand(blocks)

    def apply(self, state: State, change: np.ndarray) -> None:
        state["x"][:, self.features] += change


class Lineages:
    """Members in lines of descent. A `parent` comes before its one child, and is -1 at the head of a line."""

    def __init__(self, parent: np.ndarray) -> None:
        self.parent, self.followers = parent, np.flatnonzero(parent >= 0)
        self.head = np.where(parent < 0, np.arange(len(parent)), parent)
        while (self.head != self.head[self.head]).any():
            self.head = self.head[self.head]
        self.line = np.unique(self.head, return_inverse=True)[1]
        self.order = np.argsort(self.line, kind="stable")


class Autoregression(Conditional):
    """e = y - centre has e[i] ~ N(ar e[parent], 1 / precision[i]), with mean 0 at the head of a line."""

    def __init__(
        self, lineages: Lineages, features: np.ndarray, deviation: np.ndarray, ar: np.ndarray, precision: np.ndarray
    ) -> None:
        """`deviation` is e (member, feature), for the chosen features alone, as is `ar`."""
        self.lineages, self.features, self.group = lineages, features, lineages.line
        self.deviation, self.ar, self.precision = deviation, ar, precision[:, None]
        self._later, self._earlier = lineages.followers, lineages.parent[lineages.followers]

    def shocks(self, change: np.ndarray | float = 0.0) -> np.ndarray:
        shocks = self.deviation + change
        shocks[self._later] -= self.ar * shocks[self._earlier]
        return shocks

    def energy(self, deviation: np.ndarray) -> float:
        """The prior's quadratic form at another e."""
        return float((self.precision * self.shocks(deviation - self.deviation) ** 2).sum())

    def gradient(self, change: np.ndarray | float) -> np.ndarray:
        gradient = -self.precision * self.shocks(change)
        gradient[self._earlier] -= self.ar * gradient[self._later]
        return gradient

    @cached_property
    def band(self) -> Band:
        links, steps = np.zeros(self.deviation.shape), self.precision[self._later]
        diagonal = links + self.precision
        diagonal[self._earlier] += self.ar**2 * steps
        links[self._later] = -self.ar * steps
        return Band(diagonal, links, self.lineages.order)

    def factor(self, blocks: np.ndarray) -> BlockBand:
        """The precision is exact."""
        np.einsum("rww->rw", blocks)[:, : len(self.features)] += self.band.diagonal
        if not len(self._later):
            return BlockBand(blocks)
        links = np.zeros(blocks.shape[:2])
        links[:, : len(self.features)] = self.band.links
        return BlockBand(blocks, links, self.lineages.order)


class NodeField(Conditional):
    """The nodes have density exp(-|F nodes|^2 / 2), where F is `contrasts`."""

    def __init__(
        self, contrasts: sparse.csr_array, features: np.ndarray, nodes: np.ndarray, node: np.ndarray, year: np.ndarray
    ) -> None:
        self.contrasts, self.features, self.nodes, self.unit, self.group = contrasts, features, nodes, node, year

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.contrasts.T

    def gradient(self, change: np.ndarray | float) -> np.ndarray:
        return -(self._transposed @ (self.contrasts @ (self.nodes + change)))

    def factor(self, blocks: np.ndarray) -> BlockBand:
        """Of the precision it takes the diagonal."""
        diagonal = np.bincount(self.contrasts.indices, self.contrasts.data**2, len(blocks))
        np.einsum("rww->rw", blocks)[:, : len(self.features)] += diagonal[:, None]
        return BlockBand(blocks)

    def apply(self, state: State, change: np.ndarray) -> None:
        super().apply(state, change)
        state["nodes"][:, self.features] += change
