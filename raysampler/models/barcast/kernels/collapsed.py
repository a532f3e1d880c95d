"""The sampler that moves the scalars with the field integrated out, and draws the field only when it is kept."""

import math
import threading
from functools import partial
from typing import Any

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.barcast.kalman import Filter, Pattern
from raysampler.models.barcast.kernels.evidence import Records
from raysampler.models.barcast.kernels.field import draw_field
from raysampler.models.barcast.metropolis import approximate, independent_proposals, learn_shape, log_proposal, move
from raysampler.models.barcast.parallel import each
from raysampler.models.barcast.priors import Prior
from raysampler.models.barcast.space import Space

_QUEUE = 24  # proposals drawn at a time, so that threads can filter several ahead
_THREADED_SIZE = 1_000_000  # numbers in a filter's factors; smaller ones are not worth handing to a thread
_POOR_ACCEPTANCE = 0.45  # below it, as learnt in warm-up, local moves follow each independent one


class _Filters(threading.local):
    """The latest filters and log densities by position. They save work, and never change a result."""

    def __init__(self) -> None:
        self.at: dict[bytes, tuple[Filter, float]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Filters, ()


class CollapsedSampler:
    def __init__(self, records: Records, space: Space, prior: Prior) -> None:
        self.records, self.space, self.prior = records, space, prior
        self._pattern, self._filters = Pattern(records), _Filters()

    def scratch_bytes(self) -> int:
        return 8 * int(2 * self._pattern.offsets[-1] + 10 * self.records.sites**2)

    def start(self, guess: np.ndarray, spread: np.ndarray, sweep: Sweep) -> State:
        density = partial(self.log_densities, {}, sweep)
        state = approximate(density, guess, spread)
        position = state["centre"] + 1.5 * state["root"] @ sweep.rng("disperse").standard_normal(guess.size)
        if math.isfinite(log_density := density(position[None])[0]):
            state.update(position=position, log_density=np.array(log_density))
        queue = {"queue": np.zeros((_QUEUE, guess.size)), "hurdles": np.zeros(_QUEUE)}
        return state | queue | {"acceptance": np.array(0.7)}

    def sweep(self, state: State, sweep: Sweep) -> None:
        turn = (sweep.index - 1) % _QUEUE
        if turn == 0:
            self._refill_queue(state, sweep)
        self._try_proposal(state, sweep, turn)
        if state["acceptance"] < _POOR_ACCEPTANCE:
            move(state, partial(self.log_densities, state, sweep), state["centre"], sweep)
        state["queue"][turn] = state["position"]  # a used place records where the chain went

    def field(self, state: State, sweep: Sweep) -> np.ndarray:
        position = state["position"]
        if position.tobytes() not in self._filters.at:
            self._filter(state, sweep, position[None])
        kalman, scalars = self._filters.at[position.tobytes()][0], self.prior.unpack(position)
        root = self.space.root(scalars)
        return draw_field(root, scalars, self.prior, kalman.evidence, kalman.smooth, sweep.key("field"))[0]

    def log_densities(self, state: State, sweep: Sweep, positions: np.ndarray) -> np.ndarray:
        """The log posterior of the scalars at each row, up to a constant."""
        width = self._width(sweep)
        groups = [self._filter(state, sweep, positions[i : i + width]) for i in range(0, len(positions), width)]
        return np.concatenate(groups)

    def _refill_queue(self, state: State, sweep: Sweep) -> None:
        if sweep.adapting and sweep.index > 1:
            learn_shape(state, state["queue"], sweep.index)
        rng = sweep.rng("proposals")
        state["queue"], state["hurdles"] = independent_proposals(state, _QUEUE, rng), np.log1p(-rng.random(_QUEUE))

    def _try_proposal(self, state: State, sweep: Sweep, turn: int) -> None:
        position = state["queue"][turn].copy()
        if position.tobytes() not in self._filters.at:
            self._filter(state, sweep, state["queue"][turn : turn + self._width(sweep)])
        log_density = self._filters.at[position.tobytes()][1]
        gain = log_density - float(state["log_density"])
        accepted = (
            gain + log_proposal(state, state["position"]) - log_proposal(state, position) > state["hurdles"][turn]
        )
        if accepted:
            state["position"], state["log_density"] = position, np.array(log_density)
        if sweep.adapting:
            state["acceptance"] = np.array(0.99 * state["acceptance"] + 0.01 * accepted)

    def _width(self, sweep: Sweep) -> int:
        return sweep.threads if self._pattern.offsets[-1] > _THREADED_SIZE else 1

    def _filter(self, state: State, sweep: Sweep, positions: np.ndarray) -> list[float]:
        """Filter at each row, in the memory of any filter but that of the state's own position."""
        kept, current = self._filters.at, state["position"].tobytes() if state else None
        filters = [kept.pop(key)[0] for key in list(kept) if key != current][: len(positions)]
        filters += [Filter(self._pattern) for _ in range(len(positions) - len(filters))]
        values = each(sweep, lambda i: self._log_density(filters[i], positions[i]), len(positions))
        for position, kalman, value in zip(positions, filters, values, strict=True):
            kept[position.tobytes()] = kalman, value
        return values

    def _log_density(self, kalman: Filter, position: np.ndarray) -> float:
        total = self.prior.log_density(position)
        if total > -math.inf:
            try:
                total += kalman.run(self.records, self.space, self.prior, self.prior.unpack(position))
            except np.linalg.LinAlgError:  # phi so near zero that the knots cannot be told apart
                return -math.inf
        return total if math.isfinite(total) else -math.inf
