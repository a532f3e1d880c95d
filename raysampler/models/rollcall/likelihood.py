"""The votes' log likelihood and its derivatives, by member or by roll call, with the utilities integrated out."""

from functools import cache, cached_property

import numpy as np
from numpy import float32
from scipy import sparse

from raysampler.contract.model import Sweep
from raysampler.models.rollcall.data.design import Votes
from raysampler.models.rollcall.kernels.arrays import Rows
from raysampler.models.rollcall.kernels.margins import LANES, Sums, gather, sum_tiles, weigh_tiles


class Likelihood:
    """Sums over the votes of each member, or of each roll call."""

    def __init__(self, votes: Votes, by_member: bool) -> None:
        self.votes, self.by_member = votes, by_member
        self._padded = -(-int(np.diff(votes.member_start).max()) // LANES) * LANES

    def logs(self, rows: Rows, sweep: Sweep) -> np.ndarray:
        """Each row's log likelihood."""
        return self._logs(self._sums(rows, sweep, False, False, True))

    def slopes(self, rows: Rows, sweep: Sweep, logs: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log likelihood (zero without `logs`), and its gradient in the row's entries."""
        sums, width = self._sums(rows, sweep, self.by_member, not self.by_member, logs), rows.members.shape[1]
        slopes = self._gathered(sums.member_slopes, width) if self.by_member else sums.rollcall_slopes[:, :width]
        return self._logs(sums) if logs else np.zeros(len(slopes)), slopes

    def both_slopes(self, rows: Rows, sweep: Sweep) -> Rows:
        """The gradient in both sides' rows, from one pass over the votes."""
        sums, width = self._sums(rows, sweep, True, True, False), rows.members.shape[1]
        return Rows(self._gathered(sums.member_slopes, width), np.ascontiguousarray(sums.rollcall_slopes[:, :width]))

    def information(self, rows: Rows, factors: np.ndarray, sweep: Sweep) -> np.ndarray:
        """(row, n, n): about minus the second derivatives in the coefficients of the other side's `factors`."""
        (first, second, place), tiles = _triangle(factors.shape[1]), self.votes.tiles
        products = np.ascontiguousarray(factors[:, first] * factors[:, second], float32)
        sums = np.empty((tiles.sums[-1] if self.by_member else self.votes.rollcalls, len(first)), float32)
        sweep.share(weigh_tiles, len(tiles.year), tiles, rows, self.by_member, products, sums)
        blocks = (self._slots @ sums if self.by_member else sums.astype(float))[:, place]
        np.einsum("rww->rw", blocks)[:] *= 1.001  # rounding must not leave a block with a negative eigenvalue
        return blocks

    def _sums(self, rows: Rows, sweep: Sweep, members: bool, rollcalls: bool, logs: bool) -> Sums:
        count, calls, wide = len(self.votes.tiles.year), self.votes.rollcalls, -(-rows.members.shape[1] // 4) * 4
        sums = Sums(
            np.zeros((count * members, wide, self._padded), float32),
            np.zeros((count * (logs and self.by_member), 1, self._padded)),
            np.zeros((calls * rollcalls, wide), float32),
            np.zeros(calls * (logs and not self.by_member)),
        )
        sweep.share(sum_tiles, count, self.votes.tiles, rows, self._padded, sums)
        return sums

    def _logs(self, sums: Sums) -> np.ndarray:
        return self._gathered(sums.member_logs, 1)[:, 0] if self.by_member else sums.rollcall_logs

    def _gathered(self, parts: np.ndarray, width: int) -> np.ndarray:
        totals = np.zeros((self.votes.members, width), parts.dtype)
        gather(self.votes.tiles, parts, totals)
        return totals

    @cached_property
    def _slots(self) -> sparse.csr_array:
        """Adds each member's slots, in the order of the tiles."""
        member = np.concatenate([np.arange(own.start, own.stop) for own, _, _ in self.votes.tile_slices])
        entries = np.ones(len(member)), (member, np.arange(len(member)))
        return sparse.csr_array(entries, (self.votes.members, len(member)))


@cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of a symmetric matrix's distinct entries, and each entry's place among them."""
    first, second = np.triu_indices(size)
    place = np.empty((size, size), np.int64)
    place[first, second] = place[second, first] = np.arange(len(first))
    return first, second, place
