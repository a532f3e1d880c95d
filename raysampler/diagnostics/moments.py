"""Split R-hat and ESS from batch moments, at a cost that does not grow with the run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raysampler.numerics.jit import lean

MAX_BATCHES = 32


def batch_size(draws: int) -> int:
    """The size of a batch after this many draws. It doubles so that there are 16 to 31 whole batches."""
    return 2 ** (draws // MAX_BATCHES).bit_length()


@lean
def _accumulate(offsets: np.ndarray, sums: np.ndarray) -> None:
    """Add `offsets` (draw, parameter) and their squares to `sums` (2, parameter)."""
    for row in offsets:
        for k in range(len(row)):
            sums[0, k] += row[k]
            sums[1, k] += row[k] * row[k]


@dataclass
class Moments:
    """One chain's sums and sums of squares about its first draw, by batch and parameter."""

    draws: int
    origin: np.ndarray  # (parameter,)
    sums: np.ndarray  # (MAX_BATCHES, 2, parameter)

    @classmethod
    def empty(cls, parameters: int) -> "Moments":
        return cls(0, np.zeros(parameters), np.zeros((MAX_BATCHES, 2, parameters)))

    def add(self, values: np.ndarray) -> None:
        """Take in (draw, parameter) values. They are added one by one, so their grouping into calls changes no bit."""
        if self.draws == 0 and len(values):
            self.origin = values[0].astype(float)
        while len(values):
            size = batch_size(self.draws)
            batch, filled = divmod(self.draws, size)
            offsets, values = values[: size - filled] - self.origin, values[size - filled :]
            _accumulate(np.ascontiguousarray(offsets), self.sums[batch])
            self.draws += len(offsets)
            if self.draws == MAX_BATCHES * size:
                merged = self.sums[0::2] + self.sums[1::2]
                self.sums = np.concatenate([merged, np.zeros_like(merged)])


def screen(chains: Sequence[Moments]) -> tuple[np.ndarray, np.ndarray] | None:
    """Each parameter's split R-hat and batch-means ESS over the draws that all chains share; None if too few.

    A parameter that never moves gets NaN.
    """
    size = batch_size(max(chain.draws for chain in chains))
    half = min(chain.draws for chain in chains) // size // 2
    if half < 2 or size * half < 8:
        return None
    sums = np.stack([_regroup(chain, size, 2 * half) for chain in chains])  # (chain, batch, 2, parameter)
    origins = np.stack([chain.origin for chain in chains])[:, None] - chains[0].origin
    halves = sums.reshape(len(chains), 2, half, 2, -1).sum(axis=2)
    length = size * half
    means = halves[:, :, 0] / length
    within = ((halves[:, :, 1] - length * means**2) / (length - 1)).mean(axis=(0, 1))
    total = within * (length - 1) / length + (means + origins).var(axis=(0, 1), ddof=1)
    long_run = size * (sums[:, :, 0] / size + origins).var(axis=(0, 1), ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(total / within), 2 * length * len(chains) * total / long_run


def _regroup(chain: Moments, size: int, batches: int) -> np.ndarray:
    factor = size // batch_size(chain.draws)
    return chain.sums[: batches * factor].reshape(batches, factor, 2, -1).sum(axis=1)
