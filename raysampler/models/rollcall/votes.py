"""The votes as one matrix of signs a year, and their division into tiles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

_TILE_CELLS = 40_000  # a tile of float32 then fits a core's second-level cache
_LEAST_TILE_ROWS = 32


@dataclass(frozen=True, eq=False)
class Votes:
    """Members and roll calls are numbered through the years; those of year t start at `*_start[t]`.

    `signs` holds each year's (roll call, member) matrix in turn: 1 for yea, -1 for nay and 0 for missing.
    """

    member_start: np.ndarray
    rollcall_start: np.ndarray
    signs: np.ndarray

    @property
    def years(self) -> int:
        return len(self.member_start) - 1

    @property
    def members(self) -> int:
        return int(self.member_start[-1])

    @property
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
    def tiles(self) -> np.ndarray:
        """A row for each tile: year, first roll call, last roll call + 1, first cell, and first row of its sums."""
        rows, sums = [], 0
        for t, (members, rollcalls, signs) in enumerate(self.by_year()):
            count = -(-len(signs) // max(_TILE_CELLS // signs.shape[1], _LEAST_TILE_ROWS))
            edges = len(signs) * np.arange(count + 1) // max(count, 1)
            for first, stop in zip(edges, edges[1:], strict=False):
                cell = self.cell_start[t] + first * signs.shape[1]
                rows.append((t, rollcalls.start + first, rollcalls.start + stop, cell, sums))
                sums += members.stop - members.start
        return np.array(rows, np.int64)

    def tile(self, index: int) -> tuple[slice, slice, np.ndarray]:
        """One tile's members, roll calls and flat signs."""
        t, first, stop, cell, _ = self.tiles[index].tolist()
        members = slice(*self.member_start[t : t + 2].tolist())
        return members, slice(first, stop), self.signs[cell : cell + (stop - first) * (members.stop - members.start)]
