"""The sweep for counts, direct estimates, the Leroux CAR, AR(1) dynamics and no noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import expit

from raysampler.contract.model import Sweep
from raysampler.contract.plan import Plan
from raysampler.models.areal.general_sweep import GeneralSampler, first_surrogate
from raysampler.models.areal.settings import Structure
from raysampler.spatial.blocks import partition
from raysampler.spatial.car import leroux_table, log_determinant
from raysampler.testing import failures, geweke_z
from tests.areal.cases import Case, copied, quadratic


class GeneralCase(Case):
    """The same awkward design, whose 21 rows have about `size` for their exposure, trials or standard error."""

    def __init__(self, family, car="leroux", dynamics="ar1", noise=True, size=1.5, **design):
        super().__init__(**design)
        self.family, self.structure = family, Structure(car, dynamics, noise)
        self.size = size * np.random.default_rng(2).uniform(0.5, 1.5, self.seen.shape)
        self.size = np.ceil(self.size) if family == "binomial" else self.size
        shape = 0.6 * np.eye(self.n) + 0.4
        self.priors = replace(
            self.priors,
            beta_mean=self.priors.beta_mean / 4,
            beta_sd=self.priors.beta_sd / 2,
            sigma_u=self.priors.sigma_u._replace(df=self.n + 7, scale=2 * shape),
            sigma_epsilon=self.priors.sigma_epsilon._replace(df=self.n + 6),
            tau2_shape=4.0,
            tau2_scale=self.priors.tau2_scale / 3,
            rho_v=np.array([0.1, 0.95]),
            rho_eta=np.array([0.0, 0.9]),
            persistence=np.array([-0.2, 1.0]),
        )
        self.sampler = GeneralSampler(
            self.graph.matrix(), self.region, self.x, self.varying, self.priors, self.structure
        )
        if car == "leroux":
            self.d, self.w = np.eye(7), self.w + np.diag(1 - self.w.sum(1))

    def draw_prior(self, rng):
        state, ar1 = super().draw_prior(rng), self.structure.dynamics == "ar1"
        keep = rng.uniform(*self.priors.persistence, self.n) if ar1 else np.ones(self.n)
        region = self.region[self.sampler.order]
        u = np.einsum("jab,jtb->jta", state["root_u"][region], np.diff(state.pop("walk"), axis=1, prepend=0))
        for t in range(1, self.steps):
            u[:, t] += keep * u[:, t - 1]
        state |= {"u": np.ascontiguousarray(u), "persistence": keep, "steps": np.ones((self.n, 2))}
        state["data_share"] = 0.5 * np.arange(self.n)  # the outcomes then carry v in different ways
        if self.family in ("poisson", "binomial"):
            state |= {"surrogate": np.zeros((*u.shape, 3)), "slicing": np.full(7, 0.3)}
            if self.structure.noise:
                occupied = np.zeros((7, self.steps, 1))
                np.add.at(occupied, (self.sampler.position[self.area], self.step), self.seen.any(1)[:, None])
                epsilon = np.einsum("jab,jtb->jta", state["root_epsilon"][region], rng.normal(size=u.shape))
                state["epsilon"] = np.ascontiguousarray(epsilon * (occupied > 0))
        return state

    def mean(self, state):
        return super().mean(state | {"walk": state["u"], "root_u": np.tile(np.eye(self.n), (2, 1, 1))})

    def v(self, state):
        u = state["u"][self.sampler.position]
        steps = u - state["persistence"] * np.pad(u, ((0, 0), (1, 0), (0, 0)))[:, :-1]
        return np.einsum("jab,jtb->jta", np.linalg.inv(state["root_u"])[self.region], steps)

    def log_effects(self, state):
        return super().log_effects(state | {"walk": self.v(state).cumsum(1)[self.sampler.order]})

    def mu(self, state):
        """At the rows, with the noise if the state holds it."""
        mu = self.mean(state) + (state["epsilon"][self.sampler.position] if "epsilon" in state else 0)
        return mu[self.area, self.step]

    def draw_data(self, state, rng):
        if self.family in ("poisson", "binomial"):
            mu, poisson = self.mu(state), self.family == "poisson"
            y = rng.poisson(self.size * np.exp(mu)) if poisson else rng.binomial(self.size.astype(int), expit(mu))
            return np.where(self.seen, y, np.nan)
        given = state | {"root_epsilon": state["root_epsilon"] * self.structure.noise}
        if self.family == "units":
            return super().draw_data(given, rng)
        exact = super().draw_data(given | {"sigma_delta": 1e-20 * state["sigma_delta"]}, rng)
        return exact + self.size * rng.normal(size=exact.shape)

    def observe(self, state, y):
        if self.family == "units":
            self.sampler.observe(self.area, self.step, y)
        elif self.family == "estimates":
            self.sampler.observe_estimates(self.area, self.step, y, self.size)
        else:
            self.sampler.observe_counts(self.area, self.step, y, self.size, self.family == "binomial")
            centre, slope, curvature = np.moveaxis(first_surrogate(self.sampler.counts), -1, 0)
            # Any surrogate must be exact. A good one would hide a missing test.
            state["surrogate"][:] = np.stack([centre, slope + 0.4 * np.sqrt(curvature), 0.7 * curvature], -1)

    def misfit(self, state, y):
        mu = self.mu(state)
        if self.family == "poisson":
            return np.nansum(stats.poisson._logpmf(y, self.size * np.exp(mu)))
        if self.family == "binomial":
            return np.nansum(stats.binom._logpmf(y, self.size, expit(mu)))
        return np.nansum((y - mu) ** 2)


def scores(case, chains=100, sweeps=4):
    def advance(state, y, sweep):
        case.observe(state, y)
        for index in range(1, 7):
            case.sampler.sweep(state, Sweep(sweep.key("chain"), 0, index))

    def statistics(state, y):
        at, v, lower = case.sampler.position, case.v(state), np.tril_indices(case.n)
        chosen = {name: state[name] for name in ("beta", "tau2_eta", "rho_eta", "rho_v", "persistence")}
        chosen |= {name: state[name][:, *lower] for name in ("root_u", "root_epsilon")}
        chosen |= {"sigma_delta": state["sigma_delta"][at[0]][lower], "eta": state["eta"][at[[1, 6]]]}
        chosen |= {"u": state["u"][at[[2, 3]], -1], "misfit": case.misfit(state, y), "effects": case.log_effects(state)}
        chosen |= {"smoothness": np.einsum("jtm,jk,ktm->m", v, case.w, v), "memory": (v[:, 1:] * v[:, :-1]).sum((0, 1))}
        chosen |= {"mu": case.mu(state)[[0, 14]], "mean mu": case.mu(state).mean(0)}
        chosen |= {"noise": (state["epsilon"] ** 2).sum((0, 1))} if "epsilon" in state else {}
        return {f"{name}{at}": value for name, values in chosen.items() for at, value in np.ndenumerate(values)}

    return geweke_z(case.draw_prior, case.draw_data, advance, statistics, chains=chains, sweeps=sweeps)


@pytest.fixture(autouse=True)
def as_on_a_large_map(monkeypatch):
    monkeypatch.setattr(GeneralSampler, "reflection", lambda self, plan: np.array([0.5]))
    monkeypatch.setattr("raysampler.models.areal.sweep.partition", lambda *given, most: partition(*given, most=2))


DESIGNS = {
    "rare counts": {"family": "poisson"},
    "a few trials": {"family": "binomial", "car": "proper", "noise": False},
    "estimates": {"family": "estimates", "dynamics": "random_walk", "size": 0.7},
    "units": {"family": "units", "noise": False},
}
MORE_DESIGNS = {
    "many counts": {"family": "poisson", "car": "proper", "dynamics": "random_walk", "noise": False, "size": 50},
    "almost no events": {"family": "poisson", "size": 0.05, "varying": (2, 1)},
    "millions of trials": {"family": "binomial", "size": 3e6},
    "noisy units": {"family": "units", "car": "proper"},
    "estimates without noise": {"family": "estimates", "car": "proper", "noise": False, "moving": False},
    "one outcome": {"family": "poisson", "outcomes": 1, "varying": (), "noise": False},
    "one step": {"family": "binomial", "steps": 1},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_sweep_keeps_the_joint_distribution(design):
    assert not failures(scores(GeneralCase(**DESIGNS[design])))


@pytest.mark.long
@pytest.mark.parametrize("design", DESIGNS | MORE_DESIGNS)
def test_the_sweep_keeps_the_joint_distribution_closely(design):
    assert not failures(scores(GeneralCase(**(DESIGNS | MORE_DESIGNS)[design]), chains=400, sweeps=6))


@pytest.mark.long
@pytest.mark.parametrize("step", range(1, 8), ids=["paths", "dynamics", "factor", "fields", "beta", "centred", "noise"])
def test_each_step_alone_keeps_the_joint_distribution(step):
    """In a whole sweep, the other steps could repair most of what one gets wrong."""
    case = GeneralCase("poisson")
    steps = case.sampler.general_steps

    def keep_noise(work):
        spread = work.remainder.spread[case.sampler.layout.region]
        work.epsilon[:] = work.remainder.held + np.einsum("jab,jtb->jta", spread, work.fit.score)

    ending = [("mu", lambda plan, work: plan.call(keep_noise, work))] * (step < 7)
    case.sampler.general_steps = lambda full: [steps(True)[0], steps(True)[step], *ending]
    assert not failures(scores(case, chains=400, sweeps=4))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_sampling_the_surrogate_is_caught(family, monkeypatch):
    monkeypatch.setattr("raysampler.models.areal.general_sweep._INDEX", 0)
    assert failures(scores(GeneralCase(family, size=5), chains=60))


def test_the_proper_cars_determinant_for_lerouxs_is_caught():
    case = GeneralCase("estimates")
    case.sampler.log_determinants = GeneralCase("estimates", car="proper").sampler.log_determinants
    assert any("rho" in name for name in failures(scores(case, chains=40)))


def test_a_random_walk_for_an_autoregression_is_caught():
    case = GeneralCase("estimates")
    sweep, walk, case.sampler.persistence_bounds = case.sampler.sweep, np.ones(2), np.ones(2)
    case.sampler.sweep = lambda state, given: sweep(state | {"persistence": walk}, given)
    assert failures(scores(case, chains=60))


def test_the_scan_of_an_area_has_the_dense_conditional(monkeypatch):
    monkeypatch.setattr(GeneralSampler, "reflection", lambda self, plan: np.array([0.0]))
    case, rng = GeneralCase("units"), np.random.default_rng(1)
    state = case.draw_prior(rng)
    y = case.draw_data(state, rng)
    case.observe(state, y)
    cut = state["u"][0].size

    def moved(z):
        new = copied(state)
        new["u"][0] += z[:cut].reshape(-1, case.n)
        new["eta"][0] += z[cut:].reshape(-1, case.n)
        return new

    size = cut + state["eta"][0].size
    slope, curvature = quadratic(lambda z: case.log_likelihood(moved(z), y) + case.log_effects(moved(z)), size)
    live = copied(state)
    plan, work, draws = Plan(live), case.sampler._general_plan(live).work, []
    case.sampler.weigh(plan, work)
    case.sampler.scan_areas(plan, work)
    for index in range(1, 3001):
        live["u"][:], live["eta"][:] = state["u"], state["eta"]
        plan.run(Sweep(1, 0, index))
        draws.append(np.append(live["u"][0] - state["u"][0], live["eta"][0] - state["eta"][0]))
    white = (np.array(draws) - np.linalg.solve(curvature, slope)) @ np.linalg.cholesky(curvature)
    assert np.abs(white.mean(0)).max() < 4.5 / np.sqrt(3000)
    assert np.abs(np.cov(white.T) - np.eye(size)).max() < 4.5 * np.sqrt(2 / 3000)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_surrogate_and_its_remainder_add_up_to_the_likelihood(family):
    case, rng, totals = GeneralCase(family, size=30), np.random.default_rng(1), []
    y = case.draw_data(case.draw_prior(rng), rng)
    for _ in range(3):
        state = case.draw_prior(rng)
        case.observe(state, y)
        plan, work = Plan(state), case.sampler._general_plan(state).work
        case.sampler.weigh(plan, work)
        plan.run(Sweep(1, 0, 1))
        mu, (precision, linear) = work.fit.mean + state["epsilon"], work.cells.on_mu
        quadratic_part = (linear * mu).sum() - np.einsum("jta,jtab,jtb", mu, precision, mu) / 2
        totals.append(quadratic_part + work.remainder.total.sum() - case.misfit(state, y))
    assert np.ptp(totals) < 1e-8


def test_the_table_of_lerouxs_determinant():
    rng = np.random.default_rng(1)
    w = np.triu(rng.random((60, 60)) < 0.07, 1)
    w[0, 1:25], w[:, 59] = True, False  # a hub and an island
    w = (w + w.T).astype(float)
    table, eigenvalues = leroux_table(sparse.csr_array(w)), np.linalg.eigvalsh(np.diag(w.sum(1)) - w).clip(0)
    for rho in [0, 1e-4, 3e-4, 0.004, *rng.random(20), 0.999, 1 - 1e-6]:
        assert log_determinant(table, rho) == pytest.approx(np.log(rho * eigenvalues + 1 - rho).sum(), abs=60e-8)
