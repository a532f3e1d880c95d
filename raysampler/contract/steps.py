"""The named steps of a sweep, and what each has cost and achieved."""

from collections.abc import Mapping
from typing import NamedTuple


class StepTotals(NamedTuple):
    """Sums over sweeps. A step that proposes nothing is an exact draw."""

    seconds: float = 0.0
    accepted: float = 0.0
    proposed: float = 0.0


class Meter:
    """One chain's totals by step, in the order of the sweep. No draw depends on them."""

    def __init__(self, earlier: Mapping[str, StepTotals] | None = None) -> None:
        self._totals = {name: list(totals) for name, totals in (earlier or {}).items()}

    def add(self, step: str, seconds: float, accepted: float = 0.0, proposed: float = 0.0) -> None:
        totals = self._totals.setdefault(step, [0.0, 0.0, 0.0])
        totals[0] += seconds
        totals[1] += accepted
        totals[2] += proposed

    def totals(self) -> dict[str, StepTotals]:
        return {name: StepTotals(*totals) for name, totals in self._totals.items()}
