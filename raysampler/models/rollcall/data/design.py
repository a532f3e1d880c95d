"""The arrays that chains work from: the votes, as one matrix of signs a year, and their division into blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from raysampler.models.rollcall.kernels.arrays import Tiles
from raysampler.models.rollcall.kernels.evidence import Apart
from raysampler.models.rollcall.settings import Priors

_BLOCK_MEMBERS = 256
_TILE_CELLS = 40_000  # a tile of float32 then fits a core's second-level cache
_LEAST_TILE_ROWS = 32
_MANY_VOTES = 12


@dataclass(frozen=True, eq=False)
class Votes:
    """Members and roll calls are numbered through the years; those of year t start at `*_start[t]`.

    `signs` holds each year's (roll call, member) matrix in turn: 1 for yea, -1 for nay and 0 for missing.
    """

    member_start: np.ndarray
    rollcall_start: np.ndarray
    signs: np.ndarray

    @cached_property
    def years(self) -> int:
        return len(self.member_start) - 1

    @cached_property
    def members(self) -> int:
        return int(self.member_start[-1])

    @cached_property
    def rollcalls(self) -> int:
        return int(self.rollcall_start[-1])

    @cached_property
    def member_year(self) -> np.ndarray:
        return np.repeat(np.arange(self.years), np.diff(self.member_start))

    @cached_property
    def rollcall_year(self) -> np.ndarray:
        return np.repeat(np.arange(self.years), np.diff(self.rollcall_start))

    @cached_property
    def cell_start(self) -> np.ndarray:
        return np.append(0, np.cumsum(np.diff(self.member_start) * np.diff(self.rollcall_start)))

    def cell(self, member: np.ndarray, rollcall: np.ndarray) -> np.ndarray:
        """The positions in `signs` of these pairs."""
        year = self.rollcall_year[rollcall]
        row = (rollcall - self.rollcall_start[year]) * np.diff(self.member_start)[year]
        return self.cell_start[year] + row + member - self.member_start[year]

    def pair(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The member and the roll call of these positions in `signs`."""
        year = np.searchsorted(self.cell_start, cells, side="right") - 1
        row, column = np.divmod(cells - self.cell_start[year], np.diff(self.member_start)[year])
        return self.member_start[year] + column, self.rollcall_start[year] + row

    def by_year(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Each year's members, roll calls and matrix of signs."""
        for t in range(self.years):
            members, rollcalls = slice(*self.member_start[t : t + 2]), slice(*self.rollcall_start[t : t + 2])
            signs = self.signs[self.cell_start[t] : self.cell_start[t + 1]]
            yield members, rollcalls, signs.reshape(-1, members.stop - members.start)

    def without(self, cells: np.ndarray) -> Self:
        signs = self.signs.copy()
        signs[cells] = 0
        return replace(self, signs=signs)

    @cached_property
    def cast(self) -> np.ndarray:
        """The number of each member's yeas and nays."""
        return np.concatenate([np.count_nonzero(signs, axis=0) for _, _, signs in self.by_year()])

    @cached_property
    def depth(self) -> float:
        """The votes cast for each member or roll call."""
        return float(self.cast.sum() / (self.members + self.rollcalls))

    @property
    def many(self) -> bool:
        """Whether each side pins the other down closely enough to trap or slow a chain."""
        return self.depth > _MANY_VOTES

    @cached_property
    def tiles(self) -> Tiles:
        """Each year's roll calls in nearly equal runs."""
        voters, calls = np.diff(self.member_start), np.diff(self.rollcall_start)
        counts = -(-calls // np.maximum(_TILE_CELLS // voters, _LEAST_TILE_ROWS))
        sizes = [np.diff(n * np.arange(count + 1) // max(count, 1)) for n, count in zip(calls, counts, strict=True)]
        year, size = np.repeat(np.arange(self.years), counts), np.concatenate(sizes)
        rollcalls, cells, sums = (np.append(0, np.cumsum(each)) for each in (size, size * voters[year], voters[year]))
        return Tiles(self.signs, year, rollcalls, cells, sums, self.member_start, np.append(0, np.cumsum(counts)))

    @cached_property
    def tile_slices(self) -> list[tuple[slice, slice, slice]]:
        """Each tile's members, roll calls and cells."""
        members, rollcalls, cells = (
            [slice(*ends) for ends in pairwise(bounds.tolist())]
            for bounds in (self.member_start, self.tiles.rollcalls, self.tiles.cells)
        )
        return list(zip([members[t] for t in self.tiles.year], rollcalls, cells, strict=True))


@dataclass(frozen=True, eq=False)
class Design:
    votes: Votes
    years: np.ndarray
    """The calendar year of each of the votes' years."""
    covariates: np.ndarray
    """(member, covariate)."""
    features: int
    triangular: bool
    priors: Priors
    member_effects: bool = True

    @cached_property
    def positive(self) -> np.ndarray:
        """The feature in which each member must be positive, or -1. The member's later features are masked."""
        rank = np.arange(self.votes.members) - self.votes.member_start[self.votes.member_year]
        return np.where(self.triangular & (rank < self.features), rank, -1)

    @cached_property
    def pinned(self) -> np.ndarray:
        """The members under the triangular constraint."""
        return np.flatnonzero(self.positive >= 0)

    def allows(self, y: np.ndarray) -> bool:
        return bool((y[self.pinned, self.positive[self.pinned]] > 0).all())

    def mask(self, y: np.ndarray) -> None:
        """Zero the masked entries of a (member, feature) array."""
        if self.triangular:
            y[self.pinned, : self.features] *= np.arange(self.features) <= self.positive[self.pinned, None]

    @cached_property
    def apart(self) -> Apart:
        votes = self.votes
        usual = np.array([np.median(votes.cast[members]) for members, _, _ in votes.by_year()])
        rows = np.flatnonzero((votes.cast < 0.5 * usual[votes.member_year]) | (self.positive >= 0))
        return Apart(rows, votes.member_year[rows], np.where(self.positive < 0, self.features, self.positive + 1)[rows])

    @cached_property
    def group(self) -> np.ndarray:
        """Which of the evidence's grams each member has: its year's, or one of its own after those."""
        group = self.votes.member_year.copy()
        group[self.apart.member] = self.votes.years + np.arange(len(self.apart.member))
        return group

    @cached_property
    def member_blocks(self) -> np.ndarray:
        """Runs of members within a year, as rows of (first, last + 1)."""
        spans = pairwise(self.votes.member_start)
        return np.array([(i, min(i + _BLOCK_MEMBERS, b)) for a, b in spans for i in range(a, b, _BLOCK_MEMBERS)])
