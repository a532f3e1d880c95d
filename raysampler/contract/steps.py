"""The named steps of a sweep, and what each has cost and achieved."""

from collections.abc import Mapping
from time import perf_counter
from typing import NamedTuple

from numba.core import event


class StepTotals(NamedTuple):
    """Sums over sweeps. A step that proposes nothing is an exact draw."""

    seconds: float = 0.0
    accepted: float = 0.0
    proposed: float = 0.0


class Meter:
    """One chain's totals by step, in the order of the sweep. No draw depends on them."""

    def __init__(self, earlier: Mapping[str, StepTotals] | None = None) -> None:
        self._totals = {name: list(totals) for name, totals in (earlier or {}).items()}
        self._counted = 0.0

    def add(self, step: str, seconds: float, accepted: float = 0.0, proposed: float = 0.0) -> None:
        totals = self._totals.setdefault(step, [0.0, 0.0, 0.0])
        totals[0] += seconds
        totals[1] += accepted
        totals[2] += proposed
        self._counted += seconds

    def mark(self) -> tuple[float, int]:
        """The moment at which a step begins."""
        return perf_counter() - self._counted, _compiler.entries

    def since(self, mark: tuple[float, int]) -> float:
        """The seconds since `mark` that no other step has counted. None count if numba compiled or loaded a kernel."""
        return perf_counter() - self._counted - mark[0] if mark[1] == _compiler.entries else 0.0

    def totals(self) -> dict[str, StepTotals]:
        return {name: StepTotals(*totals) for name, totals in self._totals.items()}


class _CompilerWatch(event.Listener):
    entries = 0

    def on_start(self, _: event.Event) -> None:
        self.entries += 1

    def on_end(self, _: event.Event) -> None:
        pass


_compiler = _CompilerWatch()
event.register("numba:compiler_lock", _compiler)
