"""Hamiltonian steps with the utilities integrated out: for the roll calls given the members, and the reverse.

Given its utilities, a member who is seldom in doubt can hardly move, though the votes would let it. These steps see the
votes alone. Effects on their spike stay there.

A row's metric is its prior precision plus sum w f f' over its votes. The factors f are the other side's current rows,
so the metric turns and stretches with the features. Each vote's weight w comes from a typical fit, which the warm-up
learns and no rotation changes.
"""

import numpy as np
from numpy import float32
from scipy import sparse

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.kernels.arrays import Rows
from raysampler.models.rollcall.likelihood import Likelihood
from raysampler.models.rollcall.priors.base import MemberPrior
from raysampler.moves.banded import BlockBand
from raysampler.moves.hamiltonian import hamiltonian_step
from raysampler.moves.scale import draw_scale
from raysampler.numerics.streams import stream

TYPICAL = ("typical_members", "typical_rollcalls")
"""The state's keys for the typical fit, as `Rows` over all features. A chain without them takes no such steps."""

_LEARNING_RATE = 0.25  # a short memory, within which the features have no time to turn


class Collapsed:
    def __init__(self, prior: MemberPrior, factors: bool) -> None:
        self.prior, self.design, self.factors = prior, prior.design, factors
        self.by_member, self.by_rollcall = (Likelihood(self.design.votes, side) for side in (True, False))

    def rows(self, state: State, features: np.ndarray | None = None) -> Rows:
        """Of the chosen features, or of all. Those that are off, and masked entries, are zero."""
        y, chosen = state["y"] * state["b"], slice(None) if features is None else features
        self.design.mask(y)
        y, x = y[:, chosen], (state["x"] * state["b"])[:, chosen]
        members, rollcalls = np.ones((len(y), y.shape[1] + 2), float32), np.ones((len(x), x.shape[1] + 2), float32)
        members[:, :-2], members[:, -2], rollcalls[:, :-2], rollcalls[:, -1] = y, state["beta"], x, state["alpha"]
        return Rows(members, rollcalls)

    def learn(self, state: State, afresh: bool = False) -> None:
        """Move the typical fit towards the current one."""
        for name, rows in zip(TYPICAL, self.rows(state), strict=True):
            state[name] = rows if afresh else state[name] + float32(_LEARNING_RATE) * (rows - state[name])

    def _typical(self, state: State) -> Rows:
        used = np.flatnonzero(np.abs(state[TYPICAL[0]]).max(0) > 1e-3)
        return Rows(*(state[name].take(used, axis=1) for name in TYPICAL))

    def move_rollcalls(self, state: State, sweep: Sweep, narrowed: dict[int, float] | None = None) -> None:
        """Each roll call's (x, alpha) has density N(x; 0, I) N(alpha; 0, 1 / lambda) times its votes' Phi(margin).

        `narrowed` gives some features' x another prior precision.
        """
        live = np.flatnonzero(state["b"])
        rows, moving = self.rows(state, live), live if self.factors else live[:0]
        columns = np.append(np.arange(len(moving)), len(live) + 1)
        values, factors = rows.rollcalls[:, columns].astype(float), rows.members.take(columns, axis=1)
        free, precision = np.ones_like(values), np.ones(len(columns))
        free[:, -1], precision[-1] = state["alpha"] != 0, state["lambda_alpha"]
        precision[:-1] = [(narrowed or {}).get(k, 1.0) for k in moving.tolist()]
        blocks = self.by_rollcall.information(self._typical(state), factors, sweep) * free[:, None] * free[:, :, None]

        def density(change: np.ndarray, logs: bool) -> tuple[np.ndarray, np.ndarray]:
            rows.rollcalls[:, columns] = moved = values + free * change
            terms, gradient = self.by_rollcall.slopes(rows, factors, sweep, logs)
            return terms - moved**2 @ precision / 2, free * (gradient - precision * moved)

        metric, rng = BlockBand(blocks + np.diag(precision)), sweep.rng("hamiltonian roll calls")
        change, accepted = hamiltonian_step(rng, density, metric, np.arange(len(values)))
        sweep.tally(accepted.sum(), len(accepted))
        state["x"][:, moving] += change[:, :-1]
        state["alpha"] += free[:, -1] * change[:, -1]

    def move_members(self, state: State, sweep: Sweep) -> None:
        """(y, beta) has the prior's `conditional`, times N(beta; 0, 1 / lambda), times the votes' Phi(margin).

        Each of the conditional's groups is accepted by itself. Members who share a unit share its change.
        """
        design, live = self.design, np.flatnonzero(state["b"])
        rows, prior = self.rows(state, live), self.prior.conditional(state, live)
        size, effects = len(prior.features), design.member_effects
        columns = np.array([*range(size), *[len(live)] * effects], np.int64)
        if not len(columns):
            return
        values, factors = rows.members[:, columns].astype(float), rows.rollcalls.take(columns, axis=1)
        seen, slab = np.ones_like(values), np.zeros(len(columns))  # seen: whether a change reaches the votes
        seen[design.pinned, :size] = prior.features <= design.positive[design.pinned, None]
        seen[:, size:], slab[size:] = (state["beta"] != 0)[:, None], state["lambda_beta"]
        pinned, slot = np.nonzero(design.positive[:, None] == prior.features)
        units = _Units(prior.unit, len(prior.group))
        blocks = self.by_member.information(self._typical(state), factors, sweep) + np.diag(slab)
        blocks = units.total(blocks * seen[:, None] * seen[:, :, None])
        blocks[:, size:, size:] += blocks[:, size:, size:] == 0
        sums = _ZeroSums(prior.sums, 1 / (1 + np.einsum("rww->rw", blocks)[:, :size]))
        metric, initial = prior.factor(blocks), prior.gradient(0.0)

        def density(change: np.ndarray, logs: bool) -> tuple[np.ndarray, np.ndarray]:
            change = sums.project(change)
            rows.members[:, columns] = moved = values + seen * units.spread(change)
            terms, gradient = self.by_member.slopes(rows, factors, sweep, logs)
            gradient, pull = units.total(seen * (gradient - slab * moved)), prior.gradient(change[:, :size])
            gradient[:, :size] += pull
            if logs:
                terms[pinned[moved[pinned, slot] <= 0]] = -np.inf
                terms = units.total(terms - moved**2 @ slab / 2)
                terms += (change[:, :size] * (initial + pull)).sum(1) / 2  # the trapezium rule is exact for a Gaussian
            return terms, sums.pull_back(gradient)

        change, accepted = hamiltonian_step(sweep.rng("hamiltonian members"), density, metric, prior.group)
        sweep.tally(accepted.sum(), len(accepted))
        change = sums.project(change)
        prior.apply(state, change[:, :size])
        if effects:
            state["beta"] += seen[:, -1] * units.spread(change)[:, -1]

    def move_scales(self, state: State, live: np.ndarray, sweep: Sweep, precision: float = 1.0) -> None:
        """Multiply each feature's y, with all that scales with it, by g and divide its x: the votes see no change.

        log g has density g^(count - roll calls) exp(-(up g^2 + down / g^2) / 2), from the priors' quadratic forms.
        `precision` is that of x's prior.
        """
        count, y_squares = self.prior.energy(state, live)
        x_squares = precision * np.einsum("jk,jk->k", state["x"], state["x"], dtype=float)[live]
        scales, rng = np.ones(self.design.features), stream(sweep.key("scales"), 0)
        for k, up, down in zip(live, y_squares.tolist(), x_squares.tolist(), strict=True):
            scales[k] = draw_scale(rng, float(count - self.design.votes.rollcalls), -up, up, down)
        for name in self.prior.scaled:
            state[name] *= scales
        state["x"] /= scales.astype(float32)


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
