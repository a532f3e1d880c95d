"""The votes' log likelihood and its derivatives, by member or by roll call, with the utilities integrated out."""

from functools import cache, cached_property

import numpy as np
from numpy import float32
from scipy import sparse

from raysampler.contract.model import Sweep
from raysampler.models.rollcall.data.design import Votes
from raysampler.models.rollcall.kernels.arrays import Rows
from raysampler.models.rollcall.kernels.margins import Sums, sum_tiles


class Likelihood:
    """Sums over the votes of each member, or of each roll call. `factors` has a row for each on the other side."""

    def __init__(self, votes: Votes, by_member: bool) -> None:
        self.votes, self.by_member = votes, by_member

    def slopes(
        self, rows: Rows, factors: np.ndarray, sweep: Sweep, logs: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log likelihood (zero without `logs`), and its gradient in the coefficients of `factors`."""
        return self._sums(rows, factors, sweep, False, logs)

    def information(self, rows: Rows, factors: np.ndarray, sweep: Sweep) -> np.ndarray:
        """(row, n, n): about minus the second derivatives in the same coefficients."""
        first, second, place = _triangle(factors.shape[1])
        blocks = self._sums(rows, factors[:, first] * factors[:, second], sweep, True, False)[1][:, place]
        np.einsum("rww->rw", blocks)[:] *= 1.001  # rounding must not leave a block with a negative eigenvalue
        return blocks

    def _sums(
        self, rows: Rows, factors: np.ndarray, sweep: Sweep, curvature: bool, logs: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        tiles = self.votes.tiles
        slots = tiles.sums[-1] if self.by_member else self.votes.rollcalls
        products, log_lik = np.empty((slots, factors.shape[1]), float32), np.zeros(slots)
        out = Sums(self.by_member, np.ascontiguousarray(factors, float32), products, log_lik[: slots * logs])
        sweep.share(sum_tiles, len(tiles.year), tiles, rows, curvature, out)
        if not self.by_member:
            return log_lik, products.astype(float)
        return self._gather @ log_lik if logs else np.zeros(self.votes.members), self._gather @ products

    @cached_property
    def _gather(self) -> sparse.csr_array:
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
