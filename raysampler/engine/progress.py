"""A run's progress, as the display shows it and the store keeps it for `status`. No draw depends on it."""

import time
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel

from raysampler.diagnostics.verdict import Verdict
from raysampler.store.catalogue import Catalogue, read_catalogue
from raysampler.store.keys import PROGRESS
from raysampler.store.objects import Location, Objects, locate


class ChainProgress(BaseModel):
    sweeps: int = 0
    cpu_seconds: float = 0.0
    restarts: int = 0


class Estimate(BaseModel):
    """A variable's worst split R-hat and ESS, from batch moments."""

    rhat: float
    ess: float


class Progress(BaseModel):
    phase: Literal["sampling", "checking", "finished", "interrupted", "failed", "unknown"] = "sampling"
    chains: list[ChainProgress] = []
    estimates: dict[str, Estimate] = {}
    steps: dict[str, tuple[float, float, float]] = {}
    """Each step's seconds, acceptances and proposals, over all chains."""
    verdict: Any = None
    """The exact check's result, once the run has finished."""
    notices: list[str] = []
    updated: float = 0.0
    run_id: str | None = None
    revision: int = 0

    @classmethod
    def read(cls, objects: Objects, catalogue: Catalogue | None = None) -> "Progress":
        """The phase is unknown if the file is lost, damaged, or speaks of other draws than the store's."""
        data = objects.get(PROGRESS)
        try:
            found = cls.model_validate_json(data or b"")
            if "phase" in found.model_fields_set and found._is_about(catalogue or read_catalogue(objects)):
                return found
        except (ValueError, KeyError, TypeError):
            pass
        return cls(phase="unknown")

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

    def step_rates(self) -> pd.DataFrame:
        """By step, its share of the time and its acceptance rate, which is NaN for an exact draw."""
        seconds, accepted, proposed = np.reshape(list(self.steps.values()), (-1, 3)).T
        with np.errstate(invalid="ignore"):
            columns = {"time_share": np.nan_to_num(seconds / seconds.sum()), "acceptance": accepted / proposed}
        return pd.DataFrame(columns, pd.Index(list(self.steps), name="step"))

    def _is_about(self, catalogue: Catalogue) -> bool:
        if self.run_id not in (None, catalogue.run_id):
            return False
        if self.phase != "finished":
            return self.verdict is None
        verdict = Verdict.from_json(self.verdict)
        return (self.revision, verdict.draws, verdict.chains) == catalogue.standing()


def step_table(store: Location) -> pd.DataFrame:
    return Progress.read(locate(store)).step_rates()
