"""One sweep with counts, a Leroux CAR, AR(1) dynamics or no noise. `kernels.general` has the conditionals."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from raysampler.contract.model import State, Sweep
from raysampler.contract.plan import Late, Latest, Plan
from raysampler.models.areal.families import shrunk_link
from raysampler.models.areal.kernels import evidence, fields, fixed
from raysampler.models.areal.kernels.bundles import Cells, EtaState, Evidence, MeanState, WalkState, empty_cells
from raysampler.models.areal.kernels.centred import Restatement, draw_sigma_u_rho_v, restate_walks
from raysampler.models.areal.kernels.general import bundles, centred, noise, noncentred, paths, smoothness, surrogate
from raysampler.models.areal.kernels.general.bundles import Dynamics, DynamicsPrior, Fit, Remainder
from raysampler.models.areal.priors import PriorArrays
from raysampler.models.areal.settings import Structure
from raysampler.models.areal.sweep import Sampler, gather
from raysampler.spatial.car import leroux_table, log_determinant_table

_TUNING, _INDEX = Late(attrgetter("tuning")), Late(attrgetter("index"))
_STARTING_SWEEPS = 8
_SHARE_EVERY = 10


class Work(NamedTuple):
    """What the steps of one sweep hand to each other."""

    cells: Cells
    fit: Fit
    remainder: Remainder
    v: np.ndarray  # (J, T, M)
    epsilon: np.ndarray  # (J, T, M) the state's, or zeros
    spares: dict[tuple[int, int], np.ndarray]  # room for copies, by place and length, which all tests share


class GeneralPlans(NamedTuple):
    full: Plan
    centred: Plan  # without the steps that repay their cost only on weak data
    mu: Plan
    work: Work


class GeneralSampler(Sampler):
    """The state has `u` in place of the walk, and for counts also their noise `epsilon` and their `surrogate`."""

    counts: surrogate.Counts | None = None

    def __init__(
        self,
        adjacency: sparse.csr_array,
        region: np.ndarray,
        x: np.ndarray,
        varying: np.ndarray,
        priors: PriorArrays,
        structure: Structure,
    ) -> None:
        super().__init__(adjacency, region, x, varying, priors)
        self.structure = structure
        car = self.car = bundles.link_areas(self.adjacency, self.layout.region, structure.car == "leroux")
        self.runs, self.pairs = bundles.cut_rows(self.layout, car, self.design.x)
        w = self.adjacency + sparse.diags_array(car.own)
        self.directions = fixed.choose_directions(self.design, w, car.degree)
        self.spectrum = smoothness.Spectrum.of(w, car.degree)
        self.persistence_bounds = priors.persistence if structure.dynamics == "ar1" else np.ones(2)

    def observe_counts(
        self, area: np.ndarray, step: np.ndarray, y: np.ndarray, size: np.ndarray, binomial: bool
    ) -> None:
        """Take rows of events, and their exposures or trials."""
        seen = ~np.isnan(y)
        self.counts = surrogate.Counts(binomial, *(self._by_cell(area, step, np.where(seen, z, 0)) for z in (y, size)))
        self._occupy(self.counts.size.sum(axis=2) > 0)

    def _occupy(self, occupied: np.ndarray) -> None:
        super()._occupy(occupied)
        self._general_plans: Latest[GeneralPlans] = Latest()

    @cached_property
    def log_determinants(self) -> np.ndarray:
        if self.structure.car == "leroux":
            return leroux_table(self.adjacency)
        return log_determinant_table(self.adjacency, negative=min(self.priors.rho_v[0], self.priors.rho_eta[0]) < 0)

    def begin(self, state: State, sweep: Sweep) -> State:
        """The paper's model's dispersed start, made into this one's."""
        n, (low, high) = len(self.outcomes), self.persistence_bounds
        state = super().begin(state, sweep)
        state["u"] = state.pop("walk")
        del state["rho_step"]
        state["persistence"] = low + (high - low) * sweep.rng("persistence").uniform(0.05, 0.95, n)
        state |= {"steps": np.ones((n, 2)), "data_share": np.zeros(n)}
        if not self.structure.noise:
            del state["root_epsilon"]
        if self.counts is not None:
            del state["sigma_delta"]
            state |= {"surrogate": first_surrogate(self.counts), "slicing": np.full(self.areas, 0.3)}
            state |= {"epsilon": np.zeros_like(state["u"])} if self.structure.noise else {}
            # Far from the data the surrogate is poor, and tests would refuse the way there. Sweep 0 makes none.
            for repeat in range(_STARTING_SWEEPS):
                self.sweep(state, Sweep(sweep.key("start", repeat + 1), 0, 0, threads=sweep.threads))
        return state

    def general_steps(self, full: bool) -> list[tuple[str, Callable[[Plan, Work], None]]]:
        """The sweep. mu is integrated out of the surrogate until the noise is drawn."""
        counts, noisy, varies = self.counts is not None, self.structure.noise, bool(self.eta_size)
        steps = [
            (True, "likelihood of cells", self.weigh),
            (True, "u and eta", self.scan_areas),
            (full, "rho_v and persistence with u", self.move_dynamics),
            (full, "sigma_u given v", self.stretch_u),
            (varies, "tau2_eta and rho_eta", self.stretch_eta),
            (full or varies, "beta with eta", self.move_beta),
            (True, "beta, persistence, sigma_u and rho_v, centred", self.draw_given_u),
            (noisy, "mu and sigma_epsilon", self.draw_count_noise if counts else self.draw_normal_noise),
            (not counts and self.known is None, "sigma_delta", lambda p, w: self.draw_unit_covariances(p, w.cells)),
            (counts, "surrogate", self.learn),
        ]
        for name, step in self.effects.steps() if self.effects else []:
            steps.append((True, name, partial(_on_cells, step)))
        return [(name, step) for wanted, name, step in steps if wanted]

    def sweep(self, state: State, sweep: Sweep) -> None:
        plans = self._general_plans.get(state, self._general_plan)
        period = max(int(12 * min(state["data_share"].tolist())), 1)
        (plans.centred if sweep.index % period else plans.full).run(sweep)
        if sweep.tuning and sweep.index % _SHARE_EVERY == 0:
            state["data_share"] += 0.3 * (self._data_share(state, plans.work.fit) - state["data_share"])

    def draw_mu(self, state: State, sweep: Sweep) -> np.ndarray:
        plans = self._general_plans.get(state, self._general_plan)
        plans.mu.run(sweep)
        mu = plans.work.fit.mean + plans.work.epsilon
        if "epsilon" in state and not self.occupied.all():
            area, step = np.nonzero(~self.occupied)
            white = sweep.rng("mu").standard_normal((len(area), len(self.outcomes)))
            mu[area, step] += np.einsum("iab,ib->ia", state["root_epsilon"][self.layout.region[area]], white)
        return mu

    def u(self, state: State, sweep: Sweep) -> np.ndarray:
        return state["u"]

    def log_likelihood(self, state: State, mu: np.ndarray) -> float:
        """For counts, less the terms in the data alone."""
        return super().log_likelihood(state, mu) if self.counts is None else surrogate.log_likelihood(self.counts, mu)

    def weigh(self, plan: Plan, work: Work) -> None:
        """Leaves `work.fit` and `work.remainder` current, as every step does until the noise is drawn."""
        cells, state, remainder = work.cells, plan.state, work.remainder
        if self.counts is not None:
            given = self.counts, _INDEX, state["surrogate"], cells.on_mu, remainder.terms
            plan.share(surrogate.weigh_counts, [0, self.blocks], self.layout, *given)
        else:
            self.weigh_rows(plan, cells)
        if self.structure.noise:
            self.integrate_mu(plan, cells)
        self.score_cells(plan, cells, cells.on_mean)
        if "epsilon" in state:
            plan.call(noise.square_roots, state["root_epsilon"], remainder.spread)
            self._share(plan, noise.hold_noise, self.layout, cells.score, work.epsilon, remainder)
        if self.counts is not None:
            self._share(plan, surrogate.sum_remainders, self.layout, work.fit, remainder)

    def scan_areas(self, plan: Plan, work: Work) -> None:
        n, happened, slicing = (
            len(self.outcomes),
            np.empty(self.areas, np.int64),
            plan.state.get("slicing", np.zeros(0)),
        )
        scratch, line = (np.empty((self.blocks, self.times, n, last)) for last in (2 * n + len(self.eta_size) + 5, 3))
        scan = paths.PathScan(self.layout.start, self.reflection(plan), slicing, happened, work.v, scratch, line)
        self._find_v(plan, work)
        given = self.car, self.design, work.fit, work.remainder, scan, gather(Dynamics, plan), gather(EtaState, plan)
        plan.share(paths.scan_paths, self.colour_start, self.outcomes, self.eta_size, plan.key("paths"), *given)
        if self.counts is not None:
            plan.call(surrogate.count_turns, happened, _TUNING, slicing, plan.tally())

    def move_dynamics(self, plan: Plan, work: Work) -> None:
        state = gather(Dynamics, plan)
        prior = DynamicsPrior(self.priors.sigma_u, self._rho_prior(self.priors.rho_v), self.persistence_bounds)
        for m in range(len(self.outcomes)):
            self._find_v(plan, work)
            number = 4 if self.structure.dynamics == "ar1" else 2
            tries = smoothness.Tries(m, number, plan.state["steps"], work.v, plan.state["data_share"], self.spectrum)
            with self._tested(plan, work, "dynamics", m, *state, plan.state["eta"]) as key:
                given = tries, _TUNING, self.car, prior, work.fit, self._level(plan), state
                plan.call(smoothness.propose_dynamics, self.outcomes, key, *given)

    def stretch_u(self, plan: Plan, work: Work) -> None:
        state = gather(Dynamics, plan)
        for number, entry in enumerate(self._entries(self.priors.sigma_u)):
            with self._tested(plan, work, "root_u", number, state.u, state.root_u, plan.state["eta"]) as key:
                given = entry, self.car, work.fit, self._level(plan), state
                plan.call(noncentred.stretch_factor, self.outcomes, key, *given)

    def stretch_eta(self, plan: Plan, work: Work) -> None:
        state, eta = gather(Dynamics, plan), gather(EtaState, plan)
        prior = fields.FieldPrior(self.priors.tau2_shape, self.priors.tau2_scale, self._rho_prior(self.priors.rho_eta))
        plan.call(centred.draw_tau2_rho, plan.key("fields"), self.car, prior, eta)
        for number, field in enumerate(np.ndindex(eta.tau2_eta.shape)):
            self._find_v(plan, work)
            with self._tested(plan, work, "field", number, state.u, eta.eta, eta.tau2_eta) as key:
                given = field, self.car, self.design, prior, work.fit, work.v, state, eta
                plan.call(noncentred.stretch_field, self.outcomes, key, *given)

    def move_beta(self, plan: Plan, work: Work) -> None:
        with self._tested(plan, work, "coefficients", 0, plan.state["beta"], plan.state["eta"]):
            self.draw_scored_coefficients(plan, work.cells)

    def draw_given_u(self, plan: Plan, work: Work) -> None:
        state, n, pairs, regions = gather(Dynamics, plan), len(self.outcomes), self.pairs, self.regions
        sums = plan.zeros(len(pairs.slot_pair), 2 * (n + self.predictors), 2 * n)
        products, given_up = np.empty((len(pairs.regions), n, n)), np.empty((regions, n, self.predictors))
        change, scratch = (
            Restatement(products, given_up, plan.zeros(regions, n, n)),
            np.empty((self.blocks, self.times)),
        )
        self._share(plan, centred.measure_lags, self.layout, self.runs, self.design.x, state.u, scratch, sums)
        given: tuple[Any, ...] = pairs, sums, self.beta_prior, self.persistence_bounds, plan.state["beta"], state
        plan.call(centred.draw_beta_persistence, self.outcomes, plan.key("shift"), *given, change)
        given = pairs, self.region_cells, self.priors.sigma_u, self._rho_prior(self.priors.rho_v), WalkState(*state[:3])
        plan.call(draw_sigma_u_rho_v, self.outcomes, plan.key("sigma_u"), *given, change)
        self._share(plan, restate_walks, self.layout, self.design, change._replace(rescaling=self._identity()), state.u)

    def draw_normal_noise(self, plan: Plan, work: Work) -> None:
        self.draw_noise_covariances(plan, work.cells)

    def draw_count_noise(self, plan: Plan, work: Work) -> None:
        """Draws epsilon, and then sigma_epsilon with the standardised noise fixed, and given epsilon."""
        cells, epsilon, root, n = work.cells, work.epsilon, plan.state["root_epsilon"], len(self.outcomes)
        given: tuple[Any, ...] = self.layout, cells, work.remainder, np.empty((self.blocks, 1, n, 3)), epsilon
        self._share(plan, noise.draw_noise, plan.key("noise"), *given)
        fit = Fit(cells.mean, cells.on_mu.precision, cells.score)
        at_mu = work._replace(fit=fit, remainder=work.remainder._replace(spread=np.zeros_like(root), held=epsilon))
        score = partial(plan.share, noise.score_mu, [0, self.blocks], self.layout, cells.on_mu, epsilon, fit)
        level, white = self._level(plan)._replace(intercept=-1), Dynamics(epsilon, root, np.zeros(n), np.zeros(n))
        score()
        for number, entry in enumerate(self._entries(self.priors.sigma_epsilon)):
            with self._tested(plan, at_mu, "root_epsilon", number, epsilon, root, score=score) as key:
                plan.call(noncentred.stretch_factor, self.outcomes, key, entry, self.car, fit, level, white)
        given = self.layout, self.by_region, self.priors.sigma_epsilon, epsilon, root
        plan.call(noise.draw_sigma_epsilon, self.outcomes, plan.key("sigma_epsilon"), *given)

    def learn(self, plan: Plan, work: Work) -> None:
        given = self.counts, _TUNING, work.fit.mean, work.epsilon, plan.state["surrogate"]
        plan.share(surrogate.learn_surrogate, [0, self.blocks], self.layout, *given)

    def reflection(self, plan: Plan) -> np.ndarray:
        chosen, state = np.empty(1), plan.state
        given = state["rho_v"], float(self.car.own.mean()), state["data_share"], self.areas
        plan.call(paths.choose_reflection, *given, chosen)
        return chosen

    def score_cells(self, plan: Plan, cells: Cells, of: Evidence) -> None:
        state = MeanState(plan.state["beta"], plan.state["eta"], plan.state["u"], self._identity())
        self._share(plan, evidence.find_scores, self.layout, self.design, state, of, cells.mean, cells.score)

    @contextmanager
    def _tested(
        self,
        plan: Plan,
        work: Work,
        name: str,
        repeat: int,
        *moved: np.ndarray,
        score: Callable[[], None] | None = None,
    ) -> Iterator[Late]:
        """Around a move of the arrays `moved` that is reversible under the surrogate. Gives its key, and afterwards
        brings `work` up to date and, for counts, keeps or undoes it all."""
        live = tuple(array.reshape(-1) for array in (work.remainder.total, work.fit.mean, work.fit.score, *moved))
        if self.counts is not None:
            saved = tuple(work.spares.setdefault((at, len(one)), np.empty_like(one)) for at, one in enumerate(live))
            plan.call(surrogate.copy_arrays, live, saved)
        yield plan.key(name, repeat)
        if score:
            score()
        else:
            self.score_cells(plan, work.cells, work.cells.on_mean)
        if self.counts is not None:
            self._share(plan, surrogate.sum_remainders, self.layout, work.fit, work.remainder)
            plan.call(surrogate.keep_or_undo, plan.key(f"test {name}", repeat), live, saved, plan.tally())

    def _entries(self, prior: fixed.Wishart) -> list[noncentred.Entry]:
        n = len(self.outcomes)
        places = [(m, True) for m in range(n)] + [(m, False) for m in range(1, n)]
        return [noncentred.Entry(m, diagonal, prior, self.layout.start, self.by_region) for m, diagonal in places]

    def _level(self, plan: Plan) -> noncentred.Level:
        return noncentred.Level(self.intercept if 0 in self.design.varying else -1, gather(EtaState, plan))

    def _find_v(self, plan: Plan, work: Work) -> None:
        self._share(plan, paths.find_innovations, self.layout, gather(Dynamics, plan), work.v)

    def _identity(self) -> np.ndarray:
        return np.tile(np.eye(len(self.outcomes)), (self.regions, 1, 1))

    def _data_share(self, state: State, fit: Fit) -> np.ndarray:
        """(M,) the data's mean share of a cell's conditional precision of u."""
        data, diagonal = np.einsum("jtmm->jtm", fit.precision), np.einsum("rmm->rm", state["root_u"])
        car = self.car.degree[:, None] - self.car.own[:, None] * state["rho_v"]
        prior = car * (1 + (self.times > 1) * state["persistence"] ** 2) / diagonal[self.layout.region] ** 2
        return (data / (data + prior[:, None])).mean(axis=(0, 1))

    def _general_plan(self, state: State) -> GeneralPlans:
        n, counts = len(self.outcomes), self.counts
        cells = empty_cells(self.occupied, n)
        cells.on_mu.precision.fill(0.0)
        cells.on_mu.linear.fill(0.0)
        cells = cells if self.structure.noise else cells._replace(on_mean=cells.on_mu)
        shape, areas = cells.mean.shape, 0 if counts is None else self.areas
        terms, spread = np.empty((areas, *shape[1:], 3)), np.zeros((self.regions, n, n))
        remainder = Remainder(bool(counts and counts.binomial), terms, spread, np.zeros(shape), np.empty(areas))
        fit, epsilon = Fit(cells.mean, cells.on_mean.precision, cells.score), state.get("epsilon", np.zeros(shape))
        work = Work(cells, fit, remainder, np.empty(shape), epsilon, {})
        plans = GeneralPlans(Plan(state), Plan(state), Plan(state), work)
        for plan, full in ((plans.full, True), (plans.centred, False)):
            for name, add_calls in self.general_steps(full):
                plan.step(name)
                add_calls(plan, work)
        if self.structure.noise and counts is None:
            self.plan_mu(plans.mu, cells)
        else:
            self.score_cells(plans.mu, cells, cells.on_mu)
        return plans


def _on_cells(step: Callable[[Plan, Cells], None], plan: Plan, work: Work) -> None:
    step(plan, work.cells)


def first_surrogate(counts: surrogate.Counts) -> np.ndarray:
    """(J, T, M, 3): the log likelihood's expansion about each cell's own rate, shrunk by one event's worth."""
    events, size = counts.events, counts.size
    centre = shrunk_link(events, size, counts.binomial)
    expected = size * (expit(centre) if counts.binomial else np.exp(centre))
    return np.stack([centre, events - expected, expected * (expit(-centre) if counts.binomial else 1)], axis=-1)
