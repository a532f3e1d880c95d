"""A small awkward design, and the areal model's joint density on it written out with dense matrices."""

import numpy as np
from scipy import stats

from raysampler.contract.model import Sweep
from raysampler.contract.plan import Plan
from raysampler.models.areal.kernels.bundles import empty_cells
from raysampler.models.areal.kernels.fixed import Wishart
from raysampler.models.areal.priors import PriorArrays
from raysampler.models.areal.sweep import Sampler
from raysampler.spatial.graph import Graph


class Case:
    """Seven areas in two regions, with an island, an empty area, an empty step and every pattern of gaps."""

    def __init__(self, outcomes=2, varying=(1, 0), steps=3, unit_variance=1.0, moving=True):
        rng = np.random.default_rng(5)
        self.n, self.steps, self.varying = outcomes, steps, np.array(varying, dtype=np.int64)
        self.graph = Graph.from_links("abcdefg", [0, 0, 1, 1, 2, 3, 3, 4], [1, 2, 2, 3, 4, 4, 5, 5])
        self.region = np.array([0, 1, 0, 0, 1, 1, 0])
        self.w = self.graph.matrix().toarray()
        self.d = np.diag(np.maximum(self.w.sum(1), 1))
        self.x = np.ones((7, 3, steps))
        self.x[:, 1], self.x[:, 2] = rng.normal(0.5, 0.7, (7, steps if moving else 1)), rng.normal(0.3, 1, (7, 1))
        self.area = np.concatenate([rng.choice([0, 1, 3, 4, 5, 6], 14), np.zeros(7, int)])
        self.step = np.concatenate([rng.choice([0, steps - 1], 14), np.zeros(7, int)])
        self.seen = rng.random((21, outcomes)) < 0.7
        self.seen[14:17], self.seen[17:] = np.arange(outcomes) == outcomes - 1, np.arange(outcomes) == 0
        shape = 0.6 * np.eye(outcomes) + 0.4
        self.priors = PriorArrays(
            beta_mean=rng.normal(size=(outcomes, 3)),
            beta_sd=rng.uniform(0.5, 1.2, (outcomes, 3)),
            sigma_delta=Wishart(outcomes + 2.5, 3 * unit_variance * shape),
            sigma_epsilon=Wishart(outcomes + 3.0, shape),
            sigma_u=Wishart(outcomes + 3.5, 3 * shape),
            tau2_shape=2.5,
            tau2_scale=rng.uniform(1, 3, (outcomes, len(varying))),
            rho_v=np.array([0.2, 1.0]),
            rho_eta=np.array([-0.5, 0.98]),
        )
        self.sampler = Sampler(self.graph.matrix(), self.region, self.x, self.varying, self.priors)

    def draw_prior(self, rng):
        """A state, whose areas are in the sampler's order."""
        p, n, order = self.priors, self.n, self.sampler.order

        def wisharts(prior, count):
            return stats.invwishart.rvs(*prior, size=count, random_state=rng).reshape(count, n, n)

        def car(rho, copies):
            return np.linalg.solve(np.linalg.cholesky(self.d - rho * self.w).T, rng.normal(size=(7, copies)))[order]

        tau2 = p.tau2_scale / rng.gamma(p.tau2_shape, size=p.tau2_scale.shape)
        rho_eta, rho_v = rng.uniform(*p.rho_eta, tau2.shape), rng.uniform(*p.rho_v, n)
        eta = np.empty((7, len(self.varying), n))
        for m, q in np.ndindex(tau2.shape):
            eta[:, q, m] = np.sqrt(tau2[m, q]) * car(rho_eta[m, q], 1)[:, 0]
        return {
            "beta": rng.normal(p.beta_mean, p.beta_sd),
            "eta": eta,
            "walk": np.stack([car(rho, self.steps).cumsum(1) for rho in rho_v], -1),
            "sigma_delta": np.ascontiguousarray(wisharts(p.sigma_delta, 7)),
            "root_epsilon": np.linalg.cholesky(wisharts(p.sigma_epsilon, 2)),
            "root_u": np.linalg.cholesky(wisharts(p.sigma_u, 2)),
            "tau2_eta": tau2,
            "rho_eta": rho_eta,
            "rho_v": rho_v,
            "rho_step": np.ones(n),
            "data_share": np.full(tau2.shape, 0.1),
        }

    def mean(self, state):
        """The mean of mu (J, T, M), with areas in the user's order."""
        at = self.sampler.position
        u = np.einsum("jab,jtb->jta", state["root_u"][self.region], state["walk"][at])
        slopes = np.einsum("jqm,jqt->jtm", state["eta"][at], self.x[:, self.varying])
        return u + slopes + np.einsum("mp,jpt->jtm", state["beta"], self.x)

    def draw_data(self, state, rng):
        mean = self.mean(state)
        mu = mean + np.einsum("jab,jtb->jta", state["root_epsilon"][self.region], rng.normal(size=mean.shape))
        roots = np.linalg.cholesky(state["sigma_delta"])[self.sampler.position[self.area]]
        y = mu[self.area, self.step] + np.einsum("iab,ib->ia", roots, rng.normal(size=self.seen.shape))
        return np.where(self.seen, y, np.nan)

    def observe(self, state, y):
        self.sampler.observe(self.area, self.step, y)

    def covariances(self, state):
        """Over all measured values: the units' own covariance, and that of the cells' noise."""
        own = np.einsum("ik,iab->iakb", np.eye(21), state["sigma_delta"][self.sampler.position[self.area]])
        cell = self.area * self.steps + self.step
        sigma = state["root_epsilon"] @ state["root_epsilon"].swapaxes(1, 2)
        shared = np.einsum("ik,iab->iakb", cell[:, None] == cell, sigma[self.region[self.area]])
        return own[self.seen][:, self.seen], shared[self.seen][:, self.seen]

    def log_likelihood(self, state, y):
        """With mu integrated out, and up to terms in sigma_delta and sigma_epsilon alone."""
        residual = (y - self.mean(state)[self.area, self.step])[self.seen]
        return -residual @ np.linalg.solve(sum(self.covariances(state)), residual) / 2

    def log_effects(self, state):
        """The prior of beta, eta and the walks, up to terms in the other parameters alone."""
        at = self.sampler.position
        v, eta = np.diff(state["walk"][at], axis=1, prepend=0), state["eta"][at]
        total = (((state["beta"] - self.priors.beta_mean) / self.priors.beta_sd) ** 2).sum()
        for m in range(self.n):
            total += np.trace(v[..., m].T @ (self.d - state["rho_v"][m] * self.w) @ v[..., m])
            for q in range(len(self.varying)):
                precision = (self.d - state["rho_eta"][m, q] * self.w) / state["tau2_eta"][m, q]
                total += eta[:, q, m] @ precision @ eta[:, q, m]
        return -total / 2


def quadratic(function, size):
    """The slope and curvature at zero of a function that is exactly quadratic."""
    unit, centre = np.eye(size), function(np.zeros(size))
    up, down = (np.array([function(sign * step) for step in unit]) for sign in (1, -1))
    pairs = np.array([[function(a + b) for a in unit] for b in unit])
    return (up - down) / 2, up[:, None] + up - centre - pairs


def copied(state):
    return {name: values.copy() for name, values in state.items()}


def run(step, state, sweep, *arguments):
    """Plan one step of the sampler, and take it."""
    plan = Plan(state)
    step(plan, *arguments)
    plan.run(sweep)


def scored(case, state):
    """The cells' evidence and score, which draw nothing."""
    cells = empty_cells(case.sampler.occupied, case.n)
    run(case.sampler.weigh_cells, state, Sweep(0, 0, 1), cells)
    run(case.sampler.score_cells, state, Sweep(0, 0, 1), cells, cells.on_mean)
    return cells
