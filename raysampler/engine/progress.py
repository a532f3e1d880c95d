"""A run's progress, as the display shows it and the store keeps it for `status`."""

import time
from typing import Any, Literal

from pydantic import BaseModel

from raysampler.store.layout import PROGRESS
from raysampler.store.objects import Objects


class ChainProgress(BaseModel):
    sweeps: int = 0
    cpu_seconds: float = 0.0
    restarts: int = 0


class Estimate(BaseModel):
    """A variable's worst split R-hat and ESS, from batch moments."""

    rhat: float
    ess: float


class Progress(BaseModel):
    phase: Literal["sampling", "checking", "finished", "interrupted", "failed"] = "sampling"
    chains: list[ChainProgress] = []
    estimates: dict[str, Estimate] = {}
    verdict: Any = None
    """The exact check's result, once the run has finished."""
    notices: list[str] = []
    updated: float = 0.0

    @classmethod
    def read(cls, objects: Objects) -> "Progress":
        data = objects.get(PROGRESS)
        return cls.model_validate_json(data) if data else cls()

    def encode(self) -> bytes:
        self.updated = time.time()
        return self.model_dump_json().encode()

    def worst(self) -> str:
        """One phrase on convergence so far."""
        if not self.estimates:
            return "too few draws for R-hat"
        high = max(self.estimates, key=lambda name: self.estimates[name].rhat)
        low = min(self.estimates, key=lambda name: self.estimates[name].ess)
        return f"R-hat {self.estimates[high].rhat:.3f} ({high}), ESS {self.estimates[low].ess:,.0f} ({low})"
