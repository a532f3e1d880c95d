"""All that the engine knows about a model."""

from collections.abc import Callable, Collection, Mapping
from functools import cache
from hashlib import blake2b
from typing import Any, ParamSpec, Protocol, TypeVar

import numpy as np

from raysampler.contract.steps import Meter
from raysampler.numerics.threads import share
from raysampler.store.variable import Variable as Variable

_P = ParamSpec("_P")
_R = TypeVar("_R")

State = dict[str, np.ndarray]
"""Everything that a chain carries from one sweep to the next, tuning included. It is the checkpoint."""

Draw = Mapping[str, Any]
"""One draw of some stored variables, by name."""


class Sweep:
    """One sweep's steps, random streams and threads. Sweeps count from 1; the start is sweep 0."""

    __slots__ = ("_key", "_step", "index", "meter", "threads", "warmup")

    def __init__(
        self, seed: int, chain: int, index: int, warmup: int = 0, threads: int = 1, meter: Meter | None = None
    ) -> None:
        self.meter = meter or Meter()
        self._step = "other"
        self.index = index
        self.warmup = warmup
        self.threads = threads
        self._key = _hash(b"%d/%d/%d" % (seed, chain, index))

    @property
    def adapting(self) -> bool:
        """Whether this sweep belongs to the warm-up, the only time when a sampler may tune itself."""
        return self.index <= self.warmup

    @property
    def tuning(self) -> int:
        """The index in the warm-up and 0 after it, for moves that tune themselves less and less."""
        return self.index if self.adapting else 0

    def step(self, name: str, function: Callable[_P, _R], /, *arguments: _P.args, **keywords: _P.kwargs) -> _R:
        """Return `function(*arguments)`, and count its time under `name`. A step inside another counts only once."""
        outer, self._step, mark = self._step, name, self.meter.mark()
        result = function(*arguments, **keywords)
        self.meter.add(name, self.meter.since(mark))
        self._step = outer
        return result

    def tally(self, accepted: float, proposed: float = 1) -> None:
        """Count Metropolis proposals of the step that is running. Call it on the chain's own thread."""
        self.meter.add(self._step, 0.0, float(accepted), float(proposed))

    def key(self, step: str, repeat: int = 0) -> int:
        """The key of one named step. A kernel turns it into a stream for each block. Use each key once."""
        return self._key ^ _step_hash(step, repeat)

    def rng(self, step: str, repeat: int = 0) -> np.random.Generator:
        """A NumPy generator for one named step."""
        return np.random.default_rng(self.key(step, repeat))

    def share(self, kernel: Callable[..., object], blocks: int | range, *arguments: Any) -> None:
        """Call `kernel(first, stop, *arguments)` on ranges that cover `blocks`, on the chain's threads.

        No block may read what another writes, so the result does not depend on the ranges.
        """
        share(kernel, blocks if isinstance(blocks, range) else range(blocks), self.threads, arguments)


class Model(Protocol):
    """A posterior and a way to move through it. One object serves many chains, so it holds no chain's state."""

    def variables(self) -> Mapping[str, Variable]:
        """What can be stored."""

    def coords(self) -> Mapping[str, Any]:
        """The labels along each dimension. A pair (dimension, values) is a further coordinate on that dimension."""

    def start(self, sweep: Sweep) -> State:
        """A starting point, dispersed between chains."""

    def sweep(self, state: State, sweep: Sweep) -> None:
        """Advance `state` by one sweep, in place, with no randomness but `sweep`'s."""

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        """The values of at least the named variables after a kept sweep. It leaves `state` unchanged."""


def _hash(text: bytes) -> int:
    return int.from_bytes(blake2b(text, digest_size=8).digest(), "little") >> 1  # fits a kernel's int64


@cache
def _step_hash(step: str, repeat: int) -> int:
    return _hash(f"{step}/{repeat}".encode())
