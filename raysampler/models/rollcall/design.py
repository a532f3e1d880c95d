"""The arrays that chains work from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raysampler.models.rollcall.settings import Priors
from raysampler.models.rollcall.votes import Votes

_BLOCK_MEMBERS = 256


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
    def apart(self) -> np.ndarray:
        """The members that cannot or should not share their year's precision, as `collect_apart` takes them."""
        votes = self.votes
        usual = np.array([np.median(votes.cast[members]) for members, _, _ in votes.by_year()])
        rows = np.flatnonzero((votes.cast < 0.5 * usual[votes.member_year]) | (self.positive >= 0))
        t = votes.member_year[rows]
        columns = [
            rows,
            votes.years + np.arange(len(rows)),
            votes.cell_start[t] + rows - votes.member_start[t],
            np.diff(votes.member_start)[t],
            votes.rollcall_start[t],
            np.diff(votes.rollcall_start)[t],
            np.where(self.positive[rows] >= 0, self.positive[rows] + 1, self.features),
        ]
        return np.ascontiguousarray(np.column_stack(columns), np.int64)

    @cached_property
    def group(self) -> np.ndarray:
        group = self.votes.member_year.copy()
        group[self.apart[:, 0]] = self.apart[:, 1]
        return group

    @cached_property
    def member_blocks(self) -> np.ndarray:
        """Runs of members within a year, as rows of (first, last + 1)."""
        start = self.votes.member_start
        spans = zip(start, start[1:], strict=False)
        return np.array([(i, min(i + _BLOCK_MEMBERS, b)) for a, b in spans for i in range(a, b, _BLOCK_MEMBERS)])
