"""A legislator's y is N(c'mu, 1) in the first year served, and then a random walk with a learned `step_variance`."""

import math

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.data.design import Design
from raysampler.models.rollcall.kernels.arrays import Evidence
from raysampler.models.rollcall.priors.base import MemberPrior, Step
from raysampler.models.rollcall.priors.conditionals import Autoregression, Lineages
from raysampler.moves.gaussian import draw_normals
from raysampler.moves.relaxation import MOST_REFLECTION
from raysampler.moves.scale import draw_scale
from raysampler.numerics.streams import stream


class Dynamic(MemberPrior):
    stored = {"step_variance": ()}
    scaled = ("y", "mu")
    isotropic = along_lineages = True

    def __init__(self, design: Design, previous: np.ndarray) -> None:
        """`previous` is the same legislator's last year served, or -1. A step over g years has g times the variance."""
        super().__init__(design)
        self.lineages, self.first = Lineages(previous), previous < 0
        year = design.years[design.votes.member_year]
        self.gap = np.where(self.first, 1, year - year[previous])

    def _precision(self, state: State) -> np.ndarray:
        return np.where(self.first, 1, 1 / (self.gap * state["step_variance"]))

    def conditional(self, state: State, features: np.ndarray) -> Autoregression:
        centre = self.design.covariates[self.lineages.head] @ state["mu"][:, features]
        deviation = state["y"][:, features] - centre
        return Autoregression(self.lineages, features, deviation, np.ones(len(features)), self._precision(state))

    def draw_shared(self, rng: np.random.Generator) -> State:
        return {"step_variance": self.priors.step_variance.draw(rng)}

    def draw_eta(self, state: State, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        walk = rng.standard_normal((len(self.first), len(features))) / np.sqrt(self._precision(state))[:, None]
        for members, _, _ in self.design.votes.by_year():
            walk[members] += ~self.first[members, None] * walk[self.lineages.parent[members]]
        covariates = self.design.covariates  # only the first year's count
        return walk + (covariates[self.lineages.head] - covariates) @ state["mu"][:, features]

    def settle(self, state: State, eta: np.ndarray, rng: np.random.Generator) -> None:
        state["step_variance"] = np.array(10 ** rng.uniform(-2, -0.5))

    def eta_energy(self, state: State, live: np.ndarray) -> tuple[int, np.ndarray]:
        return len(self.first), self._precision(state) @ self.conditional(state, live).shocks() ** 2

    def draw_members(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        """Every legislator's whole path at once: the change is N(P^-1 g, P^-1), over-relaxed.

        P is the walk's precision plus each year's gram, and g the walk's gradient plus the scores.
        """
        if size := len(evidence.live):
            walk = self.conditional(state, evidence.live)
            factor = walk.factor(evidence.gram[:, :size, :size][evidence.group])
            pull = (1 + MOST_REFLECTION) * factor.whiten(walk.gradient(0.0) + evidence.score[:, :size])
            noise = math.sqrt(1 - MOST_REFLECTION**2) * sweep.rng("y").standard_normal(pull.shape)
            _move(state, evidence, factor.colour(pull + noise))
        sweep.step("step variance", self._draw_step_variance, state, evidence, sweep)  # too slow to wait its turn

    def structure_steps(self) -> dict[str, Step]:
        return {"mu": self._draw_mu}

    def _draw_mu(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        """mu[:, k] ~ N(P^-1 C'y[:, k], P^-1), P = C'C + I / mu_sd^2, over the first years served."""
        covariates, y = self.design.covariates[self.first], state["y"][self.first][:, evidence.live]
        precision = covariates.T @ covariates + np.eye(covariates.shape[1]) / self.priors.mu_sd**2
        state["mu"][:, evidence.live] = draw_normals(sweep.rng("structure"), precision, covariates.T @ y)

    def _draw_step_variance(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        """First inverse gamma given the steps. Then times s^2, as each path's departures d from its mean become s d.

        The second move leaves the steps' density alone, so s sees the scores, the grams and the first years' prior.
        """
        (live, group, gram, score), size, prior = evidence, len(evidence.live), self.priors.step_variance
        walk, line = self.conditional(state, live), self.lineages.line
        squares = (walk.shocks() ** 2 / self.gap[:, None])[~self.first]
        variance = prior.draw(sweep.rng("step variance"), squares.size / 2, squares.sum() / 2)
        totals = np.zeros((line.max() + 1, size))
        np.add.at(totals, line, walk.deviation)
        departure = walk.deviation - (totals / np.bincount(line)[:, None])[line]
        first = departure[self.first]
        slope = (score[:, :size] * departure).sum() - (walk.deviation[self.first] * first).sum()
        curvature = np.einsum("ia,iab,ib", departure, gram[:, :size, :size][group], departure) + (first**2).sum()
        rng = stream(sweep.key("step scale"), 0)
        scale = draw_scale(rng, -2.0 * prior.shape, float(slope), float(curvature), float(2 * prior.scale / variance))
        state["step_variance"] = np.array(scale**2 * variance)
        _move(state, evidence, (scale - 1) * departure)


def _move(state: State, evidence: Evidence, change: np.ndarray) -> None:
    live, group, gram, score = evidence
    state["y"][:, live] += change
    score -= np.einsum("iab,ib->ia", gram[:, :, : len(live)][group], change)
