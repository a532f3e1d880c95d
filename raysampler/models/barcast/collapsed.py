"""The sampler that moves the scalars with the field integrated out, and draws the field only when it is kept."""

import math
import threading
from functools import partial
from typing import Any

import numpy as np

from raysampler.models.barcast.evidence import Records
from raysampler.models.barcast.field import draw_field
from raysampler.models.barcast.kalman import Filter, Pattern
from raysampler.models.barcast.metropolis import approximate, learn_shape, move
from raysampler.models.barcast.scalars import Prior
from raysampler.models.barcast.space import Space
from raysampler.protocol import State, Sweep


class _Filters(threading.local):
    """The latest filters by position. They save a kept draw from factorising again, and never change a result."""

    def __init__(self) -> None:
        self.at: dict[bytes, Filter] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Filters, ()


class CollapsedSampler:
    def __init__(self, records: Records, space: Space, prior: Prior) -> None:
        self.records, self.space, self.prior = records, space, prior
        self._pattern, self._filters = Pattern(records), _Filters()

    def scratch_bytes(self) -> int:
        return 8 * int(2 * self._pattern.offsets[-1] + 10 * self.records.sites**2)

    def start(self, guess: np.ndarray, spread: np.ndarray, sweep: Sweep) -> State:
        state = approximate(partial(self.log_density, {}, sweep), guess, spread)
        position = state["centre"] + 1.5 * state["root"] @ sweep.rng("disperse").standard_normal(guess.size)
        if math.isfinite(log_density := self.log_density({}, sweep, position)):
            state.update(position=position, log_density=np.array(log_density))
        return state

    def sweep(self, state: State, sweep: Sweep) -> None:
        move(state, partial(self.log_density, state, sweep), state["centre"], sweep)
        if sweep.adapting:
            learn_shape(state, sweep.index)

    def field(self, state: State, sweep: Sweep) -> np.ndarray:
        position = state["position"]
        if position.tobytes() not in self._filters.at:
            self.log_density(state, sweep, position)
        kalman, scalars = self._filters.at[position.tobytes()], self.prior.unpack(position)
        root = self.space.root(scalars)
        return draw_field(root, scalars, self.prior, kalman.evidence, kalman.smooth, sweep.key("field"))[0]

    def log_density(self, state: State, sweep: Sweep, position: np.ndarray) -> float:
        """The log posterior of the scalars at `position`. The filter of the state's own position is spared."""
        log_prior = self.prior.log_density(position)
        if log_prior == -math.inf:
            return log_prior
        filters, current = self._filters.at, state["position"].tobytes() if state else None
        stale = next((key for key in filters if key != current), None)
        kalman = Filter(self._pattern) if stale is None else filters.pop(stale)
        try:
            total = log_prior + kalman.run(self.records, self.space, self.prior, self.prior.unpack(position), sweep)
        except np.linalg.LinAlgError:  # phi so near zero that the knots cannot be told apart
            return -math.inf
        filters[position.tobytes()] = kalman
        return total if math.isfinite(total) else -math.inf
