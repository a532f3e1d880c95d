"""A sweep's kernel calls, listed once for a state and then repeated.

On small data Python can take as long to prepare a sweep's calls, and numba to work out their types, as the kernels
take to run. A plan does both once. So whatever builds a plan may read the shapes of arrays, but never their values.
"""

import operator
import threading
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numba
import numpy as np
from numba.extending import is_jitted

from raysampler.contract.model import State, Sweep
from raysampler.numerics.threads import share

BuiltT = TypeVar("BuiltT")

_RUNS_BEFORE_TYPING = 50  # typing the calls takes about as long as it saves in this many runs
_TIMED_ONE_IN = 32  # after the first few sweeps, since reading the clock at every step would slow a small model
_ALWAYS_TIMED = 16


class Late(NamedTuple):
    """An argument that is taken from each sweep."""

    value: Callable[[Sweep], Any]


class _Key(Late):
    """A step's key. Two steps' keys differ by the same bits in every sweep, which spares a call for each."""


class _Call(NamedTuple):
    kernel: Any
    arguments: list[Any]
    turns: list[int]  # empty unless threads may share the call


class _Step(NamedTuple):
    name: str
    first_call: int
    tally: np.ndarray


class Plan:
    adapting = Late(operator.attrgetter("adapting"))

    def __init__(self, state: State) -> None:
        self.state = state
        self._calls: list[_Call] = []
        self._late: list[tuple[list[Any], int, Callable[[Sweep], object]]] = []
        self._keys: list[tuple[list[Any], int, int]] = []
        self._zeros: list[np.ndarray] = []
        self._steps: list[_Step] = []
        self._runs = 0

    def step(self, name: str) -> None:
        """Count the calls that follow, up to the next step, under `name`."""
        self._steps.append(_Step(name, len(self._calls), np.zeros(2)))

    def tally(self) -> np.ndarray:
        """The latest step's (accepted, proposed), for a kernel that threads do not share to add to."""
        return self._steps[-1].tally if self._steps else np.zeros(2)

    def key(self, step: str, repeat: int = 0) -> Late:
        """Stands for `sweep.key(step, repeat)`."""
        return _Key(operator.methodcaller("key", step, repeat))

    def zeros(self, *shape: int) -> np.ndarray:
        """An array that is zero at the start of every run."""
        self._zeros.append(np.zeros(shape))
        return self._zeros[-1]

    def call(self, kernel: Callable[..., object], *arguments: Any) -> None:
        self._add(_Call(kernel, list(arguments), []))

    def share(self, kernel: Callable[..., object], turns: list[int], *arguments: Any) -> None:
        """Add `kernel(first, stop, *arguments)`. Threads share the blocks between two of `turns`, turn after turn."""
        self._add(_Call(kernel, [turns[0], turns[-1], *arguments], turns))

    def run(self, sweep: Sweep) -> None:
        own = sweep.key("meter")
        for arguments, place, difference in self._keys:
            arguments[place] = own ^ difference
        for arguments, place, value in self._late:
            arguments[place] = value(sweep)
        for array in self._zeros:
            array.fill(0.0)
        self._runs += 1
        if self._runs == _RUNS_BEFORE_TYPING:
            self._calls = [_typed(call) for call in self._calls]
        if self._steps and sweep.index <= _ALWAYS_TIMED:
            self._run_timed(sweep, 1)
        elif self._steps and own % _TIMED_ONE_IN == 0:  # a hash, so in step with no period or thinning
            self._run_timed(sweep, _TIMED_ONE_IN)
        else:
            _make(self._calls, sweep.threads)

    def _run_timed(self, sweep: Sweep, weight: int) -> None:
        """Run, and count each step's time for the `weight` sweeps that this one stands for."""
        meter, stops = sweep.meter, [step.first_call for step in self._steps]
        _make(self._calls[: stops[0]], sweep.threads)
        for (name, first, tally), stop in zip(self._steps, [*stops[1:], len(self._calls)], strict=True):
            if first < stop:
                mark = meter.mark()
                _make(self._calls[first:stop], sweep.threads)
                meter.add(name, weight * meter.since(mark), *tally.tolist())
                tally.fill(0.0)

    def _add(self, call: _Call) -> None:
        self._calls.append(call)
        for place, argument in enumerate(call.arguments):
            if isinstance(argument, _Key):
                any_sweep = Sweep(0, 0, 0)
                self._keys.append((call.arguments, place, any_sweep.key("meter") ^ argument.value(any_sweep)))
            elif isinstance(argument, Late):
                self._late.append((call.arguments, place, argument.value))


def _make(calls: list[_Call], threads: int) -> None:
    for kernel, arguments, turns in calls:
        if threads == 1 or not turns:
            kernel(*arguments)
        else:
            for first, stop in zip(turns, turns[1:], strict=False):
                share(kernel, range(first, stop), threads, arguments[2:])


def _typed(call: _Call) -> _Call:
    """The call, straight to the kernel's code for these arguments."""
    if not is_jitted(call.kernel):
        return call
    return call._replace(kernel=call.kernel.compile(tuple(map(numba.typeof, call.arguments))))


class Latest(threading.local, Generic[BuiltT]):
    """What a thread last built for a state, kept while that state holds the same arrays. It is never pickled."""

    _arrays: tuple[np.ndarray, ...] = ()
    _built: BuiltT | None = None

    def get(self, state: State, build: Callable[[State], BuiltT]) -> BuiltT:
        if (
            self._built is None
            or len(state) != len(self._arrays)
            or not all(map(operator.is_, state.values(), self._arrays))
        ):
            self._built = None  # frees the old arrays first
            self._built, self._arrays = build(state), tuple(state.values())
        return self._built

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Latest, ()
