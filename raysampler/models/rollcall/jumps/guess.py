"""The proposal of a new feature's y."""

import math

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.collapsed import Collapsed
from raysampler.models.rollcall.kernels.arrays import Rows
from raysampler.models.rollcall.priors.conditionals import Autoregression

_POWER_STEPS = 6
_BLIND = 0.2  # the share of guesses that are prior draws, which lets a feature that follows no residual be dropped


class Guess:
    """For feature k, which is off: its prior, or that times a normal fit to the leading direction of the residuals.

    The fit alternates x and y from a fresh prior draw, as the power method does. It needs a prior along lineages; under
    the others every guess is blind. Arrays of y are (member, 1).
    """

    def __init__(self, collapsed: Collapsed, state: State, k: int, rng: np.random.Generator, sweep: Sweep) -> None:
        prior = collapsed.prior.conditional(state, np.array([k]))
        self.prior = prior if isinstance(prior, Autoregression) and len(prior.features) else None
        if self.prior is None:
            return
        rows, self.centre = collapsed.rows(state, np.flatnonzero(state["b"])), state["y"][:, [k]] - self.prior.deviation
        noise = rng.standard_normal(self.centre.shape)
        self.mean = self.centre + prior.factor(np.zeros((len(noise), 1, 1))).colour(noise)
        size, rollcalls, members = np.linalg.norm(self.mean), collapsed.by_rollcall, collapsed.by_member
        for _ in range(_POWER_STEPS):
            y = self.mean * size / (np.linalg.norm(self.mean) or 1)
            x = rollcalls.slopes(_widened(rows, y, 0), sweep)[1][:, -1:] / (
                1 + rollcalls.information(rows, y, sweep)[:, 0]
            )
            self.information = members.information(rows, x, sweep)[:, 0]
            self.factor = prior.factor(self.information[..., None].copy())
            pull = members.slopes(_widened(rows, 0, x), sweep)[1][:, -1:] - self.information * self.centre
            self.mean = self.centre + self.factor.colour(self.factor.whiten(pull))

    def draw(self, rng: np.random.Generator, blind: np.ndarray) -> np.ndarray:
        if self.prior is None or rng.random() < _BLIND:
            return blind
        return self.mean + self.factor.colour(rng.standard_normal(blind.shape))

    def log_excess(self, y: np.ndarray) -> float:
        """The log of the proposal's density over the prior's."""
        if (prior := self.prior) is None:
            return 0.0
        energy = prior.energy(y - self.mean) + (self.information * (y - self.mean) ** 2).sum()
        fitted = self.factor.half_log_determinant() - energy / 2
        blind = (np.log(prior.precision).sum() - prior.energy(y - self.centre)) / 2
        return float(np.logaddexp(math.log(_BLIND), math.log(1 - _BLIND) + fitted - blind))


def _widened(rows: Rows, y: np.ndarray | float, x: np.ndarray | float) -> Rows:
    """With one more column on each side."""
    pairs = zip(rows, (y, x), strict=True)
    return Rows(*(np.hstack([own, np.full((len(own), 1), column, own.dtype)]) for own, column in pairs))
