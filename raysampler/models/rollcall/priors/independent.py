"""The paper's M3: y - c'mu ~ N(0, 1 / precision), for every member alone."""

from functools import cached_property

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.kernels.arrays import Evidence
from raysampler.models.rollcall.kernels.lags import Lags, draw_lagged
from raysampler.models.rollcall.priors.base import MemberPrior, Step
from raysampler.models.rollcall.priors.conditionals import Autoregression, Lineages
from raysampler.moves.gaussian import draw_normals


class Independent(MemberPrior):
    stored = {"precision": ()}
    scaled = ("y", "mu")
    isotropic = along_lineages = True

    @cached_property
    def _lineages(self) -> Lineages:
        return Lineages(np.full(self.design.votes.members, -1))

    def conditional(self, state: State, features: np.ndarray) -> Autoregression:
        eta = state["y"][:, features] - self.design.covariates @ state["mu"][:, features]
        precision = np.full(len(eta), state["precision"])
        return Autoregression(self._lineages, features, eta, np.zeros(len(features)), precision)

    def draw_shared(self, rng: np.random.Generator) -> State:
        return {"precision": self.priors.precision.draw(rng)}

    def draw_eta(self, state: State, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((len(state["y"]), len(features))) / np.sqrt(state["precision"])

    def settle(self, state: State, eta: np.ndarray, rng: np.random.Generator) -> None:
        state["precision"] = np.array(1.0)

    def eta_energy(self, state: State, live: np.ndarray) -> tuple[int, np.ndarray]:
        return len(state["y"]), state["precision"] * self._squares(state)[live]

    def draw_members(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        design, blocks, y = self.design, self.design.member_blocks, state["y"]
        nobody, centre = np.full(len(y), -1), design.covariates @ state["mu"]
        lags = Lags(nobody, nobody, centre, np.zeros(design.features), 0.0, float(state["precision"]))
        given = (sweep.key("y"), blocks, evidence, lags)
        self.move_members(sweep, draw_lagged, len(blocks), *given, y=y, draws=y.size)

    def structure_steps(self) -> dict[str, Step]:
        return {"mu and precision": self._draw_regression}

    def _draw_regression(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        """mu[:, k] ~ N(P^-1 precision C'y[:, k], P^-1), P = precision C'C + I / mu_sd^2; then the gamma precision."""
        rng, live, covariates = sweep.rng("structure"), evidence.live, self.design.covariates
        precision = state["precision"] * covariates.T @ covariates + np.eye(covariates.shape[1]) / self.priors.mu_sd**2
        state["mu"][:, live] = draw_normals(rng, precision, state["precision"] * (covariates.T @ state["y"])[:, live])
        squares = self._squares(state)[live].sum()
        state["precision"] = self.priors.precision.draw(rng, len(covariates) * len(live) / 2, squares / 2)

    def _squares(self, state: State) -> np.ndarray:
        eta = state["y"] - self.design.covariates @ state["mu"]
        return np.einsum("ik,ik->k", eta, eta)
