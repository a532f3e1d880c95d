"""The chain loop: some sweeps, and the draws that they give. It knows neither Ray nor the store."""

import math
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import ThreadpoolController

from raysampler.contract.model import Model, Sweep
from raysampler.contract.steps import Meter, StepTotals
from raysampler.engine.origin import for_workers
from raysampler.engine.sampling import Sampling
from raysampler.store.catalogue import Catalogue
from raysampler.store.checkpoints import Snapshot
from raysampler.store.layout import Layout
from raysampler.store.states import freeze, thaw

BATCH_BYTES = 2**26
WATCHED_ELEMENTS = 1024
"""Batch moments follow at most this many elements of a variable. The exact check covers them all."""


class ModelError(Exception):
    """The model raised, or gave a draw that cannot be stored. The chain's state is of no more use."""

    def __init__(self, cause: str, sweep: int) -> None:
        super().__init__(cause, sweep)
        self.cause, self.sweep = cause, sweep


class Job:
    """What all chains of a run share."""

    def __init__(self, model: Model, sampling: Sampling, threads: int = 1, stored: Catalogue | None = None) -> None:
        self.model = model
        self.sampling = sampling
        self.threads = threads
        self.layout = _stored_layout(model, stored) if stored else sampling.layout(model)
        self.paths = self.layout.paths()
        self.watched = {
            name: _spread(math.prod(self.layout.shape(name)))
            for name, variable in self.layout.variables.items()
            if variable.group == "posterior" and variable.identified
        }

    def __getstate__(self) -> dict[str, object]:
        kept = {name: value for name, value in vars(self).items() if name != "blas"}
        return kept | {"model": for_workers(self.model)}

    @cached_property
    def blas(self) -> ThreadpoolController:
        return ThreadpoolController()


class Chain:
    """One chain's state, which stays in place from batch to batch. With no `snapshot` it is at its start."""

    def __init__(self, job: Job, number: int, snapshot: Snapshot | None = None) -> None:
        self.job, self.number = job, number
        self.sweeps, self.cpu_seconds, self.resumed = 0, 0.0, bool(snapshot and snapshot.sweeps)
        if snapshot is None:
            sampling = job.sampling
            leader = number % sampling.superchains if sampling.superchains else number
            with self._running():
                start = job.model.start(Sweep(sampling.seed, leader, 0, sampling.warmup, job.threads))
                state, forms = freeze(start)  # a copy, since `start` may hand every chain the model's own arrays
            snapshot = Snapshot(0, self.cpu_seconds, state, {"forms": forms})
        self.sweeps, self.cpu_seconds, self.notes = snapshot.sweeps, snapshot.cpu_seconds, dict(snapshot.notes)
        self.state = thaw(snapshot.state, self.notes.get("forms", {}))
        self.meter = Meter({name: StepTotals(*each) for name, each in self.notes.get("steps", {}).items()})

    @property
    def draws(self) -> int:
        return self.job.sampling.draws_after(self.sweeps)

    def advance(self, last: int, seconds: float = math.inf, stop: Callable[[], bool] = bool) -> dict[str, np.ndarray]:
        """The draws, by path, of a batch that ends at sweep `last` or when it is full, late or told to `stop`."""
        job, sampling, first = self.job, self.job.sampling, self.draws
        room = min(max(sampling.draws_after(last) - first, 0), max(BATCH_BYTES // max(job.layout.draw_bytes(), 1), 1))
        if first + room < sampling.draws_after(last):
            last = sampling.sweeps_for(first + room)
        deadline, draws, kept, due = (
            time.monotonic() + seconds,
            job.layout.empty(room),
            0,
            sampling.sweeps_for(first + 1),
        )
        with self._running():
            while self.sweeps < last:
                self.sweeps += 1
                sweep = self.sweep()
                job.model.sweep(self.state, sweep)
                if self.sweeps == due:
                    self._record(sweep, draws, kept)
                    kept, due = kept + 1, due + sampling.thin
                if time.monotonic() > deadline or stop():
                    break
        draws = {name: values[:kept] for name, values in draws.items()}
        self._check_finite(first, draws)
        return {job.paths[name]: values for name, values in draws.items()}

    def sweep(self) -> Sweep:
        sampling = self.job.sampling
        return Sweep(sampling.seed, self.number, self.sweeps, sampling.warmup, self.job.threads, self.meter)

    def snapshot(self) -> Snapshot:
        with self._running():
            state, forms = freeze(self.state)
        notes: dict[str, Any] = self.notes | {"forms": forms, "steps": self.meter.totals()}
        return Snapshot(self.sweeps, self.cpu_seconds, state, notes)

    @contextmanager
    def _running(self) -> Iterator[None]:
        began = time.process_time()
        try:
            with one_blas_thread(self.job.blas):
                yield
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__}: {error} (in {frame.name}, line {frame.lineno})"
            raise ModelError(cause, self.sweeps) from error
        self.cpu_seconds += time.process_time() - began

    def _record(self, sweep: Sweep, draws: dict[str, np.ndarray], row: int) -> None:
        values = self.job.model.record(self.state, sweep, draws.keys())
        for name, rows in draws.items():
            value = values[name]
            if getattr(value, "shape", ()) != rows.shape[1:] and np.shape(value) != rows.shape[1:]:
                raise ValueError(f"'{name}' has shape {np.shape(value)}, but its dimensions give {rows.shape[1:]}")
            rows[row] = value

    def _check_finite(self, first: int, draws: dict[str, np.ndarray]) -> None:
        found = []
        for name, values in draws.items():
            if self.job.layout.variables[name].group == "posterior" and not (finite := np.isfinite(values)).all():
                found.append((int(finite.reshape(len(values), -1).all(axis=1).argmin()), name))
        if found:
            row, name = min(found)
            raise ModelError(f"'{name}' is not finite", self.job.sampling.sweeps_for(first + row + 1))


_blas_lock, _blas_limits = threading.Lock(), ExitStack()
_blas_users = 0


@contextmanager
def one_blas_thread(blas: ThreadpoolController) -> Iterator[None]:
    """A threaded BLAS adds in an order that depends on the machine. The limit is the process's, so its users count."""
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limits.enter_context(blas.limit(limits=1))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limits.close()


def _stored_layout(model: Model, stored: Catalogue) -> Layout:
    """A run keeps the variables that it began with, though a later release may store or judge others."""
    variables = {}
    for name, variable in model.variables().items():
        if grid := stored.grids.get(f"{variable.group}/{name}"):
            identified = bool(stored.nodes[grid.path]["attributes"]["identified"])
            variables[name] = replace(variable, dtype=grid.dtype.str, identified=identified)
    return Layout.of(variables, model.coords())


def _spread(size: int) -> np.ndarray:
    """Flat indices scattered over a variable. An even stride could fall on one outcome or one time alone."""
    return np.sort(np.random.default_rng(0).choice(size, min(size, WATCHED_ELEMENTS), replace=False))
