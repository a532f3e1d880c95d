"""The chain loop: from a checkpoint, through some sweeps, to draws and a new checkpoint. It knows no Ray."""

import math
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import ThreadpoolController

from raysampler.contract.model import Model, State, Sweep
from raysampler.diagnostics.moments import Moments
from raysampler.engine.checkpoint import Checkpoint
from raysampler.engine.sampling import Sampling

BATCH_BYTES = 2**26
WATCHED_ELEMENTS = 1024
"""Batch moments follow at most this many elements of a variable. The exact check covers them all."""


@dataclass(frozen=True)
class Request:
    """Advance a chain to `draws` kept draws, but hand it back after about `seconds`."""

    chain: int
    checkpoint: bytes | None
    draws: int
    seconds: float


@dataclass(frozen=True)
class Batch:
    """New draws from index `first` on, and the chain's place after them."""

    chain: int
    first: int
    draws: dict[str, np.ndarray]
    checkpoint: bytes
    sweeps: int
    cpu_seconds: float
    moments: Moments


@dataclass(frozen=True)
class Failure:
    """A request that came to nothing. `sweep` is known only if the model itself raised."""

    chain: int
    cause: str
    sweep: int | None = None


class Job:
    """What all chains of a run share."""

    def __init__(self, model: Model, sampling: Sampling, threads: int = 1) -> None:
        self.model = model
        self.sampling = sampling
        self.threads = threads
        self.layout = sampling.layout(model)
        self.watched = {
            name: _spread(math.prod(self.layout.shape(name)))
            for name, variable in self.layout.variables.items()
            if variable.group == "posterior" and variable.identified
        }

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_blas"}

    @cached_property
    def _blas(self) -> ThreadpoolController:
        return ThreadpoolController()

    def advance(self, request: Request, interrupted: Callable[[], bool] = bool) -> Batch | Failure:
        sampling, chain, index = self.sampling, request.chain, 0
        deadline, cpu = time.monotonic() + request.seconds, time.process_time()
        try:
            # A threaded BLAS adds in an order that depends on the machine.
            with self._blas.limit(limits=1):
                place = Checkpoint.decode(request.checkpoint) if request.checkpoint else self._start(chain)
                first, kept = sampling.draws_after(place.sweeps), 0
                room = min(request.draws - first, max(BATCH_BYTES // max(self.layout.draw_bytes(), 1), 1))
                draws = self.layout.empty(room)
                for index in range(place.sweeps + 1, sampling.sweeps_for(first + room) + 1):
                    sweep = Sweep(sampling.seed, chain, index, sampling.warmup, self.threads)
                    self.model.sweep(place.state, sweep)
                    if index == sampling.sweeps_for(first + kept + 1):
                        self._record(place.state, sweep, draws, kept)
                        kept += 1
                    place.sweeps = index
                    if time.monotonic() > deadline or interrupted():
                        break
            draws = {name: values[:kept] for name, values in draws.items()}
            if failure := self._not_finite(chain, first, draws):
                return failure
            if kept and self.watched:
                watched = [draws[name].reshape(kept, -1).take(at, axis=1) for name, at in self.watched.items()]
                place.moments.add(np.hstack(watched))
            place.cpu_seconds += time.process_time() - cpu
            return Batch(chain, first, draws, place.encode(), place.sweeps, place.cpu_seconds, place.moments)
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            return Failure(chain, f"{type(error).__name__}: {error} (in {frame.name}, line {frame.lineno})", index)

    def _start(self, chain: int) -> Checkpoint:
        state = self.model.start(Sweep(self.sampling.seed, chain, 0, self.sampling.warmup, self.threads))
        return Checkpoint(0, 0.0, state, Moments.empty(sum(map(len, self.watched.values()))))

    def _record(self, state: State, sweep: Sweep, draws: dict[str, np.ndarray], row: int) -> None:
        values = self.model.record(state, sweep, draws.keys())
        for name, rows in draws.items():
            value = values[name]
            if getattr(value, "shape", ()) != rows.shape[1:] and np.shape(value) != rows.shape[1:]:
                raise ValueError(f"'{name}' has shape {np.shape(value)}, but its dimensions give {rows.shape[1:]}")
            rows[row] = value

    def _not_finite(self, chain: int, first: int, draws: dict[str, np.ndarray]) -> Failure | None:
        found = []
        for name, values in draws.items():
            if self.layout.variables[name].group == "posterior" and not (finite := np.isfinite(values)).all():
                found.append((int(finite.reshape(len(values), -1).all(axis=1).argmin()), name))
        if not found:
            return None
        row, name = min(found)
        return Failure(chain, f"'{name}' is not finite", self.sampling.sweeps_for(first + row + 1))


def _spread(size: int) -> np.ndarray:
    """Flat indices scattered over a variable. An even stride could fall on one outcome or one time alone."""
    return np.sort(np.random.default_rng(0).choice(size, min(size, WATCHED_ELEMENTS), replace=False))
