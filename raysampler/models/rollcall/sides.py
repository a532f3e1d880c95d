"""The density of the members given the roll calls, or the reverse, with the utilities integrated out."""

import numpy as np
from scipy import sparse

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.data.design import Design
from raysampler.models.rollcall.kernels.arrays import Rows
from raysampler.models.rollcall.likelihood import Likelihood
from raysampler.models.rollcall.priors.conditionals import Conditional
from raysampler.moves.banded import BlockBand


class Side:
    """The features' `prior`, times N(effect; 0, 1 / lambda), times the votes' Phi(margin).

    It is a function of a (unit, W) change in the prior's features and then the effect, alpha or beta, if there is one.
    Members who share a unit share its change. Effects on their spike stay there, unless the side is `opened`.
    """

    def __init__(
        self, design: Design, likelihood: Likelihood, state: State, rows: Rows, prior: Conditional, opened: bool = False
    ) -> None:
        self.likelihood, self.state, self.rows, self.prior = likelihood, state, rows, prior
        by_member, size = likelihood.by_member, len(prior.features)
        self.size, self.own = size, rows.members if by_member else rows.rollcalls
        self.effect = ("beta" if design.member_effects else None) if by_member else "alpha"
        self.columns = np.array([*range(size), *[self.own.shape[1] - 1 - by_member] * bool(self.effect)], np.int64)
        self.values = self.own[:, self.columns].astype(float, order="C")
        self.seen, self.slab = np.ones_like(self.values), np.zeros_like(self.values)  # seen: whether it reaches a vote
        self.opened = bool(opened and self.effect and prior.band)
        if self.effect:
            self.seen[:, -1], self.slab[:, -1] = self.opened | (state[self.effect] != 0), state[f"lambda_{self.effect}"]
        self._positive: tuple[np.ndarray, ...] = ()
        if by_member and design.triangular:
            self.seen[design.pinned, :size] = prior.features <= design.positive[design.pinned, None]
            self._positive = np.nonzero(design.positive[:, None] == prior.features)
        self._units, self._sums = _Units(prior.unit, len(prior.group)), _ZeroSums(None, self.values[:, :0])
        self.pull = prior.gradient(0.0)

    def information(self, typical: Rows, rows: Rows, sweep: Sweep) -> np.ndarray:
        """(row, W, W): the sum of w f f' over a row's votes, with w from `typical` and f the other side's `rows`."""
        other = rows.rollcalls if self.likelihood.by_member else rows.members
        return self.likelihood.information(typical, other.take(self.columns, axis=1), sweep)

    def blocks(self, information: np.ndarray) -> np.ndarray:
        """(unit, W, W): the precision in what moves, but for the features' prior."""
        blocks = information * (self.seen[:, None] * self.seen[:, :, None])
        np.einsum("rww->rw", blocks)[:] += self.slab
        return self._units.total(blocks)

    def metric(self, information: np.ndarray) -> BlockBand:
        """From here on, changes keep the prior's zero sums."""
        blocks = self.blocks(information)
        blocks[:, self.size :, self.size :] += blocks[:, self.size :, self.size :] == 0
        self._sums = _ZeroSums(self.prior.sums, 1 / (1 + np.einsum("rww->rw", blocks)[:, : self.size]))
        return self.prior.factor(blocks)

    def density(self, sweep: Sweep, change: np.ndarray, logs: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's term of the log density, if asked for, and the gradient. The rows follow the change."""
        change = self._sums.project(change)
        self.own[:, self.columns] = moved = self.values + self.seen * self._units.spread(change)
        terms, slopes = self.likelihood.slopes(self.rows, sweep, logs)
        gradient = self._units.total(self.seen * (slopes.take(self.columns, axis=1) - self.slab * moved))
        gradient[:, : self.size] += self.prior.gradient(change[:, : self.size])
        if logs:
            terms = self._units.total(terms) + self.log_prior(change)
        return terms, self._sums.pull_back(gradient)

    def log_prior(self, change: np.ndarray) -> np.ndarray:
        """Each unit's share of the rise in the log prior, by the trapezium rule, which is exact for a Gaussian."""
        step, features = self.seen * self._units.spread(change), change[:, : self.size]
        terms = -np.einsum("rw,rw->r", self.slab * step, self.values + step / 2)
        if self._positive:
            terms[self._positive[0][(self.values + step)[self._positive] <= 0]] = -np.inf
        return self._units.total(terms) + np.einsum("rw,rw->r", features, self.pull + self.prior.gradient(features)) / 2

    def apply(self, change: np.ndarray) -> None:
        change = self._sums.project(change)
        self.prior.apply(self.state, change[:, : self.size])
        if self.effect:
            self.state[self.effect] += self.seen[:, -1] * self._units.spread(change)[:, -1]


class _Units:
    """Between arrays by member and by unit."""

    def __init__(self, unit: np.ndarray | None, count: int) -> None:
        self.unit = unit
        if unit is not None:
            self.adder = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))), (count, len(unit)))

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values if self.unit is None else values[self.unit]

    def total(self, values: np.ndarray) -> np.ndarray:
        if self.unit is None:
            return values
        return (self.adder @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


class _ZeroSums:
    """Makes the leading slots of a change sum to zero in each set, by taking most from the units with most `slack`."""

    def __init__(self, sets: sparse.csr_array | None, slack: np.ndarray) -> None:
        self.sets, self.size = sets, slack.shape[1]
        if sets is not None:
            self.back = sets.T
            self.share = slack * (self.back @ (1 / (sets @ slack)))

    def project(self, change: np.ndarray) -> np.ndarray:
        if self.sets is not None:
            change = change.copy()
            change[:, : self.size] -= self.share * (self.back @ (self.sets @ change[:, : self.size]))
        return change

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        if self.sets is not None:
            gradient[:, : self.size] -= self.back @ (self.sets @ (self.share * gradient[:, : self.size]))
        return gradient
