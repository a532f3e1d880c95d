"""A chain between two sweeps, and its form in a store: an .npz of plain arrays."""

import io
from dataclasses import dataclass

import numpy as np

from raysampler.contract.model import State
from raysampler.diagnostics.moments import Moments


@dataclass
class Checkpoint:
    sweeps: int
    cpu_seconds: float
    state: State
    moments: Moments

    def encode(self) -> bytes:
        arrays = {f"state/{name}": np.asarray(values) for name, values in self.state.items()}
        arrays |= {f"moments/{name}": np.asarray(values) for name, values in vars(self.moments).items()}
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, sweeps=self.sweeps, cpu_seconds=self.cpu_seconds, **arrays)
        return buffer.getvalue()

    @classmethod
    def decode(cls, data: bytes) -> "Checkpoint":
        with np.load(io.BytesIO(data), allow_pickle=False) as saved:
            state = {key.removeprefix("state/"): saved[key] for key in saved if key.startswith("state/")}
            moments = Moments(int(saved["moments/draws"]), saved["moments/origin"], saved["moments/sums"])
            return cls(int(saved["sweeps"]), float(saved["cpu_seconds"]), state, moments)
