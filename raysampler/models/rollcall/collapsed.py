"""Steps with the utilities integrated out: for the roll calls given the members, and the reverse.

Given its utilities, a member who is seldom in doubt can hardly move, though the votes would let it. These steps see the
votes alone.

A row's metric is its prior precision plus sum w f f' over its votes. The factors f are the other side's current rows,
so the metric turns and stretches with the features. Each vote's weight w comes from a typical fit, which the warm-up
learns and no rotation changes.
"""

from functools import partial

import numpy as np
from numpy import float32

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.kernels.arrays import Rows
from raysampler.models.rollcall.likelihood import Likelihood
from raysampler.models.rollcall.priors.base import MemberPrior
from raysampler.models.rollcall.priors.conditionals import Spherical
from raysampler.models.rollcall.sides import Side
from raysampler.models.rollcall.spikes import switch_effects
from raysampler.moves.hamiltonian import hamiltonian_step
from raysampler.moves.scale import draw_scale
from raysampler.numerics.streams import stream

TYPICAL = ("typical_members", "typical_rollcalls")
"""The state's keys for the typical fit, as `Rows` over all features. A chain without them takes no such steps."""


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

    def learn(self, state: State, rate: float = 1.0) -> None:
        """Move the typical fit this share of the way to the current one, after turning each year's features to it."""
        now, live = self.rows(state), np.flatnonzero(state["b"])
        typical = now if rate == 1 else Rows(*(state[name].copy() for name in TYPICAL))
        for members, calls, _ in self.design.votes.by_year() if rate < 1 and len(live) > 1 else ():
            turn = nearest_rotation(typical.rollcalls[calls, live].T @ now.rollcalls[calls, live])
            for own in (typical.members[members], typical.rollcalls[calls]):
                own[:, live] = own[:, live] @ turn
        for name, old, new in zip(TYPICAL, typical, now, strict=True):
            state[name] = old + float32(rate) * (new - old)

    def typical(self, state: State) -> Rows:
        """Without the features that it does not use."""
        used = np.abs(state[TYPICAL[0]]).max(0) > 1e-3
        used[-2:] = True
        return Rows(*(state[name].compress(used, axis=1) for name in TYPICAL))

    def side(
        self, state: State, rows: Rows, by_member: bool, narrowed: dict[int, float] | None = None, opened: bool = False
    ) -> Side:
        """`rows` are those of the live features. `narrowed` gives some features' x another prior precision than 1."""
        live = np.flatnonzero(state["b"])
        if by_member:
            return Side(self.design, self.by_member, state, rows, self.prior.conditional(state, live), opened)
        moving = live if self.factors else live[:0]
        prior = Spherical(moving, state["x"], np.array([(narrowed or {}).get(k, 1.0) for k in moving.tolist()]))
        return Side(self.design, self.by_rollcall, state, rows, prior, opened)

    def move(
        self,
        state: State,
        sweep: Sweep,
        by_member: bool,
        switch: bool = False,
        narrowed: dict[int, float] | None = None,
    ) -> None:
        """A Hamiltonian step for one `Side`, in which each of its prior's groups is accepted by itself.

        With `switch`, the effects may first leave or join their spike, if the prior has a `band`.
        """
        live = np.flatnonzero(state["b"])
        side = self.side(state, self.rows(state, live), by_member, narrowed, opened=switch)
        if not len(side.columns):
            return
        information = side.information(self.typical(state), side.rows, sweep)
        if side.opened:
            sweep.step(f"{side.effect} switches", switch_effects, side, information, sweep)
            side = self.side(state, self.rows(state, live), by_member, narrowed)
        rng, metric = sweep.rng("hamiltonian", int(by_member)), side.metric(information)
        change, accepted = hamiltonian_step(rng, partial(side.density, sweep), metric, side.prior.group)
        sweep.tally(accepted.sum(), len(accepted))
        side.apply(change)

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


def nearest_rotation(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right
