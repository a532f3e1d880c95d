"""The paper's M3: y - c'mu ~ N(0, 1 / precision), for every member alone."""

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.evidence import Evidence
from raysampler.models.rollcall.lag_kernels import Lags, draw_lagged
from raysampler.models.rollcall.member_prior import MemberPrior, draw_gamma


class Independent(MemberPrior):
    stored = {"precision": ()}
    scaled = ("y", "mu")

    def draw_shared(self, rng: np.random.Generator) -> State:
        return {"precision": draw_gamma(rng, self.priors.precision)}

    def draw_eta(self, state: State, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((len(state["y"]), len(features))) / np.sqrt(state["precision"])

    def settle(self, state: State, eta: np.ndarray, rng: np.random.Generator) -> None:
        state["precision"] = np.array(1.0)

    def eta_energy(self, state: State, live: np.ndarray) -> tuple[int, np.ndarray]:
        return len(state["y"]), state["precision"] * self._squares(state)[live]

    def draw_members(self, state: State, seen: Evidence, sweep: Sweep) -> None:
        design, blocks = self.design, self.design.member_blocks
        nobody = np.full(design.votes.members, -1)
        lags = Lags(nobody, nobody, np.zeros(design.features), 0.0, float(state["precision"]))
        centre = design.covariates @ state["mu"]
        sweep.share(draw_lagged, len(blocks), sweep.key("y"), blocks, seen, lags, design.positive, centre, state["y"])

    def draw_structure(self, state: State, seen: Evidence, sweep: Sweep) -> None:
        rng, live, covariates = sweep.rng("structure"), seen.live, self.design.covariates
        precision = state["precision"] * covariates.T @ covariates + np.eye(covariates.shape[1]) / self.priors.mu_sd**2
        noise = np.linalg.cholesky(precision) @ rng.standard_normal((len(precision), len(live)))
        linear = state["precision"] * (covariates.T @ state["y"])[:, live]
        state["mu"][:, live] = np.linalg.solve(precision, linear + noise)
        squares = self._squares(state)[live].sum()
        state["precision"] = draw_gamma(rng, self.priors.precision, len(covariates) * len(live) / 2, squares / 2)

    def _squares(self, state: State) -> np.ndarray:
        eta = state["y"] - self.design.covariates @ state["mu"]
        return np.einsum("ik,ik->k", eta, eta)
