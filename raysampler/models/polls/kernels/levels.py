"""The regression of the units' first-day levels on their covariates."""

from collections.abc import Callable

import numpy as np

from raysampler.contract.model import State
from raysampler.contract.priors import LogNormal
from raysampler.models.polls.priors import slice_scale
from raysampler.models.polls.settings import Initial


class LevelRegression:
    """level ~ N(initial.mean + X b, sd² I), with b ~ N(0, initial.sd² I) and X = [1, standardised points].

    The work is done along X's singular vectors, where the elements of X b are independent.
    """

    def __init__(self, points: np.ndarray, initial: Initial) -> None:
        design = np.column_stack([np.ones(len(points)), (points - points.mean(0)) / points.std(0, ddof=1)])
        self.directions, lengths, _ = np.linalg.svd(design, full_matrices=False)
        self.centre, self.variances = initial.mean, (initial.sd * lengths) ** 2

    def log_likelihood(self, levels: np.ndarray) -> Callable[[float], float]:
        """The log density of `levels` (unit) as a function of sd, with b integrated out and up to a constant."""
        along = (levels - self.centre) @ self.directions
        across = levels - self.centre - self.directions @ along
        squares, rest, others = along**2, across @ across, len(levels) - len(along)

        def at(sd: float) -> float:
            total = self.variances + sd * sd
            return -0.5 * ((np.log(total) + squares / total).sum() + rest / sd**2) - others * np.log(sd)

        return at

    def draw_mean(self, levels: np.ndarray, sd: float, rng: np.random.Generator) -> np.ndarray:
        """initial.mean + X b (unit), from b's normal conditional given `levels` (unit) and sd."""
        kept = self.variances / (self.variances + sd * sd)
        along = kept * ((levels - self.centre) @ self.directions) + sd * np.sqrt(kept) * rng.normal(size=len(kept))
        return self.centre + self.directions @ along

    def draw_prior_mean(self, rng: np.random.Generator) -> np.ndarray:
        return self.centre + self.directions @ rng.normal(0, np.sqrt(self.variances))

    def draw(self, sd_prior: LogNormal | None, state: State, rng: np.random.Generator) -> None:
        """Given the first day's support, draw level_sd with b integrated out, unless it is fixed; then b."""
        levels = state["support"][0, :-1]
        if sd_prior:
            state["level_sd"] = slice_scale(sd_prior, self.log_likelihood(levels), state["level_sd"], rng)
        state["level_mean"] = self.draw_mean(levels, float(state["level_sd"]), rng)
