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


class Late(NamedTuple):
    """An argument that is taken from each sweep."""

    value: Callable[[Sweep], object]


class _Call(NamedTuple):
    kernel: Any
    arguments: list[Any]
    turns: list[int]  # empty unless threads may share the call


class Plan:
    adapting = Late(operator.attrgetter("adapting"))

    def __init__(self, state: State) -> None:
        self.state = state
        self._calls: list[_Call] = []
        self._late: list[tuple[list[Any], int, Callable[[Sweep], object]]] = []
        self._zeros: list[np.ndarray] = []
        self._runs = 0

    def key(self, step: str, repeat: int = 0) -> Late:
        """Stands for `sweep.key(step, repeat)`."""
        return Late(operator.methodcaller("key", step, repeat))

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
        for arguments, place, value in self._late:
            arguments[place] = value(sweep)
        for array in self._zeros:
            array.fill(0.0)
        self._runs += 1
        if self._runs == _RUNS_BEFORE_TYPING:
            self._calls = [_typed(call) for call in self._calls]
        alone = sweep.threads == 1
        for kernel, arguments, turns in self._calls:
            if alone or not turns:
                kernel(*arguments)
            else:
                for first, stop in zip(turns, turns[1:], strict=False):
                    share(kernel, range(first, stop), sweep.threads, arguments[2:])

    def _add(self, call: _Call) -> None:
        self._calls.append(call)
        self._late += [(call.arguments, at, a.value) for at, a in enumerate(call.arguments) if isinstance(a, Late)]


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
