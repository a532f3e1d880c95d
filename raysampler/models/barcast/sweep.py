"""The two sweeps of the barcast model, and where their chains start.

A state holds the scalars as `position`, its `log_density`, and the normal approximation (`centre`, `root`, `step`)
that `moves.laplace` proposes from.
"""

import math
from functools import partial

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.barcast.kernels.collapsed import CollapsedPosterior
from raysampler.models.barcast.kernels.knots import KnotPosterior
from raysampler.moves import laplace

_QUEUE = 24  # proposals drawn at a time, so that threads can filter several ahead
_POOR_ACCEPTANCE = 0.45  # below it, as learnt in warm-up, local moves follow each independent one
_REFITS = (5, 25, 125)  # warm-up sweeps at which the scalars jump to their mode and its curvature is measured again


class CollapsedSampler(CollapsedPosterior):
    """Moves the scalars with the field integrated out, and draws the field only when it is kept.

    The state adds a `queue` of proposals, the logs of their uniforms as `hurdles`, and the warm-up's `acceptance`.
    """

    def sweep(self, state: State, sweep: Sweep) -> None:
        turn = (sweep.index - 1) % _QUEUE
        sweep.step("scalars, independent", self._try_queued_proposal, state, sweep, turn)
        if state["acceptance"] < _POOR_ACCEPTANCE:
            density = partial(self.log_densities, state, sweep)
            sweep.step("scalars, local", _move_locally, state, density, state["centre"], sweep)
        state["queue"][turn] = state["position"]  # a used place records where the chain went

    def field(self, state: State, sweep: Sweep) -> np.ndarray:
        return sweep.step("field", self.draw_field, state, sweep)

    def start(self, guess: np.ndarray, spread: np.ndarray, sweep: Sweep) -> State:
        density = partial(self.log_densities, {}, sweep)
        state = laplace.approximate(density, guess, spread)
        position = state["centre"] + 1.5 * state["root"] @ sweep.rng("disperse").standard_normal(guess.size)
        if math.isfinite(log_density := density(position[None])[0]):
            state.update(position=position, log_density=np.array(log_density))
        queue = {"queue": np.zeros((_QUEUE, guess.size)), "hurdles": np.zeros(_QUEUE)}
        return state | queue | {"acceptance": np.array(0.7)}

    def _try_queued_proposal(self, state: State, sweep: Sweep, turn: int) -> None:
        """Accept x' ~ q with probability p(x' | data) q(x) / (p(x | data) q(x')). q changes only between queues."""
        if turn == 0:
            if sweep.adapting and sweep.index > 1:
                laplace.learn_shape(state, state["queue"], sweep.index)
            rng = sweep.rng("proposals")
            state["queue"] = laplace.independent_proposals(state, _QUEUE, rng)
            state["hurdles"] = np.log1p(-rng.random(_QUEUE))
        position = state["queue"][turn].copy()
        log_density = self.first_log_density(state, sweep, state["queue"][turn:])
        gain = log_density - float(state["log_density"]) + laplace.log_proposal(state, state["position"])
        accepted = gain - laplace.log_proposal(state, position) > state["hurdles"][turn]
        sweep.tally(accepted)
        if accepted:
            state["position"], state["log_density"] = position, np.array(log_density)
        if sweep.adapting:
            state["acceptance"] = np.array(0.99 * state["acceptance"] + 0.01 * accepted)


class KnotSampler(KnotPosterior):
    """Alternates the scalars given the knots' paths, and the whole field, at a cost linear in the sites.

    The state adds `knots` (year, knot), `field` (year, site) and each scalar's natural unit as `spread`.
    """

    def sweep(self, state: State, sweep: Sweep) -> None:
        if sweep.adapting and sweep.index in _REFITS:
            sweep.step("tuning", self._approximate, state, sweep)
        sweep.step("scalars given knots", self._move_scalars, state, sweep)
        sweep.step("knots and field", self.draw_field, state, sweep, sweep.key("field"))

    def field(self, state: State, sweep: Sweep) -> np.ndarray:
        return state["field"]

    def start(self, guess: np.ndarray, spread: np.ndarray, sweep: Sweep) -> State:
        state = {"position": guess, "spread": spread}
        self.draw_field(state, sweep, sweep.key("first field"))
        self._approximate(state, sweep)
        self.draw_field(state, sweep, sweep.key("field"))
        return state

    def _approximate(self, state: State, sweep: Sweep) -> None:
        state.update(laplace.approximate(partial(self.log_densities, state, sweep), state["position"], state["spread"]))

    def _move_scalars(self, state: State, sweep: Sweep) -> None:
        density = partial(self.log_densities, state, sweep)
        state["log_density"] = np.array(density(state["position"][None])[0])
        _move_locally(state, density, laplace.newton_centre(state, density), sweep)
        if sweep.adapting:
            state["centre"] = state["centre"] + (state["position"] - state["centre"]) * min(5 / sweep.index, 1)


def _move_locally(state: State, density: laplace.Density, centre: np.ndarray, sweep: Sweep) -> None:
    sweep.tally(*laplace.crank_nicolson(state, density, centre, sweep.rng("scalars"), sweep.tuning))
