"""Reversible jumps (Green, 1995) that add, drop or swap a feature, with the utilities integrated out.

A path leads from a state without the feature to one with it, and a removal walks it backwards:

1. The feature's hyperparameters come from their prior, and its y from a `Guess` that follows the votes' residuals.
2. Its x enters, and each roll call keeps its place in a normal `Fit` of its conditional.
3. On a staged path, x enters under a narrow prior that widens to N(0, 1), with other steps between the stages
   (Karagiannis and Andrieu, 2013). Only so can a needless feature be dropped, since its y has learned the noise.

A path's weight is the ratio of its ends' posterior densities, times that of its proposals. An addition is accepted with
the weight, a removal with its reciprocal, and a swap, which is one after the other, with their product.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.special import logit

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.collapsed import Collapsed
from raysampler.models.rollcall.jumps import choice
from raysampler.models.rollcall.jumps.fit import Fit
from raysampler.models.rollcall.jumps.guess import Guess

_ADD, _DROP, _SWAP = "add", "drop", "swap"
_CLOSE = 0.75  # a direct path overrates a needless feature by less than this for each member and roll call
_VOTE_INFORMATION = 0.25
_DF = 8  # of the new x's place, whose tails must cover a lopsided roll call's
_LOG_T_PEAK = math.lgamma((_DF + 1) / 2) - math.lgamma(_DF / 2) - math.log(_DF * math.pi) / 2


class Jumps:
    """A direct path takes some 50 passes over the votes, and a staged one some 2,000."""

    stages = np.geomspace(12, 0.02, 48)
    """The new x's prior precision at each stage, as a multiple of about what the votes give it."""
    staged_share = 0.05

    def __init__(self, collapsed: Collapsed) -> None:
        self.collapsed, self.prior = collapsed, collapsed.prior

    def attempt(self, state: State, sweep: Sweep) -> None:
        """One of the three, at random. This leaves the posterior unchanged."""
        rng = sweep.rng("jump")
        self._jump(state, (_ADD, _DROP, _SWAP)[rng.integers(3)], rng.random() < self.staged_share, rng, sweep)

    def search(self, state: State, sweep: Sweep) -> None:
        """For the warm-up alone: each kind in turn, until refused. A removal that came close is tried in stages.

        Removals get more tries, most of all once one has been made: a pick may miss the weakest feature, and a path's
        weight is noisy. A try in stages counts twice.
        """
        rng, votes = sweep.rng("jump search"), self.prior.design.votes
        for kind in (_ADD, _ADD, _DROP, _SWAP):
            tries, made = 2 if kind == _DROP else 1, 0
            while tries > 0 and made < len(state["b"]):
                margin, tries = self._jump(state, kind, False, rng, sweep), tries - 1
                if kind == _DROP and -_CLOSE * (votes.members + votes.rollcalls) < margin <= 0:
                    margin, tries = self._jump(state, kind, True, rng, sweep), tries - 1
                if margin > 0:
                    self.collapsed.learn(state)
                    tries, made = 5 if kind == _DROP else 1, made + 1

    def _jump(self, state: State, kind: str, staged: bool, rng: np.random.Generator, sweep: Sweep) -> float:
        """Returns the log of the ratio over a uniform, which is positive if the jump was made."""
        if state["b"].all() if kind == _ADD else not state["b"].any():
            return -math.inf
        trial, margin = {name: value.copy() for name, value in state.items()}, rng.exponential()
        if kind != _ADD:
            margin -= self._drop(trial, staged, rng, sweep)
        if kind != _DROP:
            margin += self._add(trial, staged, rng, sweep)
        sweep.tally(margin > 0)
        if margin > 0:
            state.update(trial)
        return margin

    def _add(self, state: State, staged: bool, rng: np.random.Generator, sweep: Sweep) -> float:
        """Returns the path's log weight, as does `_drop`."""
        odds, weight = _log_odds(state)
        k = int(rng.choice(np.flatnonzero(~state["b"]), p=np.exp(odds - weight)))
        stages = self._stages(state, k, rng) if staged else [1.0]
        self.prior.redraw(state, np.array([k]), rng)
        guess = Guess(self.collapsed, state, k, rng, sweep)
        state["y"][:, [k]] = guess.draw(rng, state["y"][:, [k]])
        without, within = (Fit(self.collapsed, state, k, precision, sweep) for precision in (None, stages[0]))
        place = np.column_stack([without.place(state), rng.standard_t(_DF, len(state["x"]))])
        within.put(state, place)
        weight += _log_gain(without, within, place) - guess.log_excess(state["y"][:, [k]])
        state["b"][k] = True
        for narrow, wide in pairwise(stages):
            self._relax(state, k, narrow, rng, sweep, adding=True)
            weight += self._carry(state, k, narrow, wide, sweep, adding=True)
        weight += choice.log_chance(self.prior, state, k)
        choice.forget(self.prior, state, rng)
        return weight

    def _drop(self, state: State, staged: bool, rng: np.random.Generator, sweep: Sweep) -> float:
        k = choice.pick(self.prior, state, rng)
        weight, stages = choice.log_chance(self.prior, state, k), self._stages(state, k, rng) if staged else [1.0]
        for wide, narrow in pairwise(stages[::-1]):
            weight += self._carry(state, k, narrow, wide, sweep, adding=False)
            self._relax(state, k, narrow, rng, sweep, adding=False)
        state["b"][k] = False
        without, within = (Fit(self.collapsed, state, k, precision, sweep) for precision in (None, stages[0]))
        place = within.place(state)
        without.put(state, place[:, :-1])
        guess = Guess(self.collapsed, state, k, rng, sweep)
        return weight + _log_odds(state)[1] + _log_gain(without, within, place) - guess.log_excess(state["y"][:, [k]])

    def _stages(self, state: State, k: int, rng: np.random.Generator) -> list[float]:
        """The prior precisions of the new x, falling to 1. They depend on a fresh draw of y, not on the state's."""
        spare, votes = {name: value.copy() for name, value in state.items()}, self.prior.design.votes
        self.prior.redraw(spare, np.array([k]), rng)
        information = _VOTE_INFORMATION * spare["y"][:, k].var() * votes.cast.sum() / votes.rollcalls
        return [*(float(one) for one in information * self.stages if one > 1), 1.0]

    def _carry(self, state: State, k: int, narrow: float, wide: float, sweep: Sweep, adding: bool) -> float:
        """Move the roll calls between two stages. Returns the log weight of the wide one against the narrow."""
        later = Fit(self.collapsed, state, k, wide, sweep)
        earlier = later.narrowed(narrow)
        place = (earlier if adding else later).place(state)
        (later if adding else earlier).put(state, place)
        return later.log_density(place) - earlier.log_density(place)

    def _relax(
        self, state: State, k: int, precision: float, rng: np.random.Generator, sweep: Sweep, adding: bool
    ) -> None:
        """The feature's scale and both Hamiltonian steps, at one stage. A removal takes them in the reverse order."""
        own = Sweep(int(rng.integers(2**63)), 0, 0, threads=sweep.threads)
        steps = [
            partial(self.collapsed.move, state, own, by_member=True),
            partial(self.collapsed.move, state, own, by_member=False, narrowed={k: precision}),
            partial(self.collapsed.move_scales, state, np.array([k]), own, precision),
        ]
        for step in steps if adding else reversed(steps):
            step()


def _log_gain(without: Fit, within: Fit, place: np.ndarray) -> float:
    """An importance estimate of the log Bayes factor for the feature's first stage, given its y."""
    proposal = _LOG_T_PEAK - (_DF + 1) / 2 * np.log1p(place[:, -1] ** 2 / _DF)
    return within.log_density(place) - without.log_density(place[:, :-1]) - float(proposal.sum())


def _log_odds(state: State) -> tuple[np.ndarray, float]:
    """The buffet's log odds for each feature that is off, and of their sum. An addition picks one in proportion."""
    odds = logit(np.cumprod(state["sticks"]).clip(1e-300, 1 - 1e-16))[~state["b"]]
    return odds, float(np.logaddexp.reduce(odds))
