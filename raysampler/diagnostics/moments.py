"""Split R-hat and ESS from batch moments, at a cost that does not grow with the run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raysampler.diagnostics.nested import check_superchains, ess_of_means, nested_rhat

MAX_BATCHES = 32


def batch_size(draws: int) -> int:
    """The size of a batch after this many draws. It doubles so that there are 16 to 31 whole batches."""
    return 2 ** (draws // MAX_BATCHES).bit_length()


def _accumulate(offsets: np.ndarray, sums: np.ndarray) -> None:
    """Add `offsets` (draw, parameter) and their squares to `sums` (2, parameter), in the order of the draws.

    NumPy sums in order along any axis but the last. A kernel would hold up a chain's sweeps while it loaded.
    """
    terms = np.empty((len(offsets) + 1, *sums.shape))
    terms[0], terms[1:, 0] = sums, offsets
    np.square(offsets, out=terms[1:, 1])
    terms.sum(axis=0, out=sums)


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
            _accumulate(offsets, self.sums[batch])
            self.draws += len(offsets)
            if self.draws == MAX_BATCHES * size:
                merged = self.sums[0::2] + self.sums[1::2]
                self.sums = np.concatenate([merged, np.zeros_like(merged)])

    def digest(self) -> np.ndarray:
        """All that `screen` needs, as (8, parameter).

        The rows are the origin; the sum and squares of the first half, of the second, and of all draws; and the
        squares of the halves' batch sums. The halves hold whole batches, so they may leave out the last few draws.
        """
        half = _half_batches(self.draws)
        spans = (self.sums[:half], self.sums[half : 2 * half], self.sums)
        batch_squares = np.square(self.sums[: 2 * half, 0]).sum(axis=0)
        return np.vstack([self.origin, *(span.sum(axis=0) for span in spans), batch_squares])


def screen(
    digests: Sequence[np.ndarray], draws: int, superchains: int | None = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each parameter's split R-hat and batch-means ESS, from every chain's digest at `draws`; None if that is too few.

    A parameter that never moves gets NaN. With `superchains`, R-hat is nested, and the ESS comes from chain means.
    """
    check_superchains(len(digests), superchains)
    rows = np.stack(digests, axis=1)  # (row, chain, parameter)
    origins = rows[0] - rows[0, 0]
    if superchains:
        return _nested_screen(origins, rows[5], rows[6], draws, superchains) if draws else None
    size, half = batch_size(draws), _half_batches(draws)
    length, batches = size * half, 2 * half
    if length < 8:
        return None
    means = rows[[1, 3]] / length
    within = ((rows[[2, 4]] - length * means**2) / (length - 1)).mean(axis=(0, 1))
    total = within * (length - 1) / length + (means + origins).var(axis=(0, 1), ddof=1)
    centres = means.mean(axis=0)
    scatter = rows[7] / size**2 - batches * centres**2 + batches * (centres + origins).var(axis=0)
    long_run = size * np.maximum(scatter.sum(axis=0), 0) / (batches * len(digests) - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(total / within), 2 * length * len(digests) * total / long_run


def _nested_screen(
    origins: np.ndarray, sums: np.ndarray, squares: np.ndarray, draws: int, superchains: int
) -> tuple[np.ndarray, np.ndarray]:
    within = np.maximum(squares - sums**2 / draws, 0).mean(axis=0) / max(draws - 1, 1)
    means = (sums / draws + origins).T
    rhat = nested_rhat(means, within, superchains)
    return rhat, np.where(np.isnan(rhat), np.nan, ess_of_means(means, within, draws))


def _half_batches(draws: int) -> int:
    return draws // batch_size(draws) // 2
