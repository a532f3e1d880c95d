"""One sweep of the areal model, as a list of named steps. `kernels` has the notation and the conditionals."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from raysampler.contract.model import State, Sweep
from raysampler.contract.plan import Latest, Plan
from raysampler.models.areal.effects_sweep import UnitEffects
from raysampler.models.areal.kernels import (
    centred,
    coefficients,
    evidence,
    fields,
    fixed,
    noise,
    noncentred,
    paths,
    smoothness,
    units,
)
from raysampler.models.areal.kernels.bundles import (
    Cells,
    EtaState,
    Evidence,
    MeanState,
    Parameters,
    WalkState,
    empty_cells,
)
from raysampler.models.areal.priors import PriorArrays
from raysampler.numerics.small import size_of
from raysampler.spatial.blocks import partition
from raysampler.spatial.car import log_determinant_table


class Plans(NamedTuple):
    sweep: Plan
    mu: Plan
    cells: Cells


def gather(bundle: Any, plan: Plan) -> Any:
    """A bundle of the state's arrays of the same names."""
    return bundle(*(plan.state[name] for name in bundle._fields))


class Sampler:
    """Areas are renumbered block by block, so that a block's memory is contiguous. A step adds its calls to a plan."""

    known: Evidence | None = None  # what direct estimates say of mu, which no parameter changes
    effects: UnitEffects | None = None

    def __init__(
        self, adjacency: sparse.csr_array, region: np.ndarray, x: np.ndarray, varying: np.ndarray, priors: PriorArrays
    ) -> None:
        """`x` is (J, P, T), led by the intercept. Call `observe` next."""
        self.areas, self.predictors, self.times = x.shape
        blocks = partition(adjacency, region, most=int(np.clip(self.areas // 24, 16, 512)))
        self.order, self.position = blocks.order, np.argsort(blocks.order)
        self.colour_start, self.blocks = blocks.colour_start.tolist(), len(blocks.start) - 1
        self.adjacency, region = adjacency[self.order][:, self.order], region[self.order]
        self.layout = fixed.Layout(blocks.start, region)
        self.linked = fixed.LinkedLayout(*self.layout, fixed.sort_neighbours(self.adjacency, region))
        moving = np.ptp(x, axis=2).any(axis=0)
        self.design = fixed.Design(np.ascontiguousarray(x[self.order]), moving, varying, bool(moving.any()))
        self.pairs = fixed.pair_regions(self.linked, self.design.x)
        self.directions = fixed.choose_directions(self.design, self.adjacency, self.linked.neighbours.degree)
        self.regions, self.region_cells = int(region.max()) + 1, np.bincount(region) * self.times

        self.priors = priors.by_region(self.regions)
        self.beta_prior = fixed.BetaPrior(priors.beta_mean, priors.beta_sd**-2)
        self.area_predictors = varying if 0 in varying else np.append(varying, 0)
        self.intercept = int(np.argmin(self.area_predictors))  # its place in eta, or Q if it does not vary
        n = len(priors.beta_mean)
        self.outcomes, self.entries, self.eta_size = size_of(n), size_of(n * (n + 1) // 2), size_of(n * len(varying))

    def observe(self, area: np.ndarray, step: np.ndarray, y: np.ndarray, weight: np.ndarray | None = None) -> None:
        """Take the units, on the model's scale, with `area` in the user's order. Each is worth `weight` units."""
        measured = ~np.isnan(y).all(axis=1)
        area, step, y = self.position[area[measured]], step[measured], y[measured]
        weight = None if weight is None else weight[measured]
        self.units = fixed.summarise_units(area, step, y, self.areas, self.times, weight)
        self.outcome_order = fixed.order_outcomes(area, y, self.areas)
        occupied = np.zeros((self.areas, self.times), bool)
        occupied[area, step] = True
        self._occupy(occupied)

    def observe_estimates(self, area: np.ndarray, step: np.ndarray, y: np.ndarray, se: np.ndarray) -> None:
        """Take direct estimates with known standard errors, in place of units."""
        weight = np.where(np.isnan(y), 0, se**-2.0)
        precision, linear = (self._by_cell(area, step, values) for values in (weight, weight * np.nan_to_num(y)))
        self.known = Evidence(precision[..., None] * np.eye(y.shape[1]), linear)
        self._occupy(precision.sum(axis=2) > 0)

    def _by_cell(self, area: np.ndarray, step: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = fixed.sum_by(self.position[area] * self.times + step, values, self.areas * self.times)
        return sums.reshape(self.areas, self.times, -1)

    def _occupy(self, occupied: np.ndarray) -> None:
        self.occupied = occupied
        self.by_region = fixed.group_blocks(self.layout, self.occupied)
        # The data pin each area's level, which is this combination of its steps of v. Any would be exact.
        later = np.cumsum(self.occupied.sum(axis=0)[::-1])[::-1] if occupied.any() else np.ones(self.times)
        self.level_direction = later / np.linalg.norm(later)
        self._plans: Latest[Plans] = Latest()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"log_determinants": self.log_determinants}  # factorise the graph once, not in every chain

    def steps(self) -> list[tuple[str, Callable[[Plan, Cells], None]]]:
        """The sweep. mu is integrated out until it is drawn."""
        return [
            ("likelihood of cells", self.weigh_cells),
            ("u and eta", self.draw_paths),
            ("rho_v with v", self.move_smoothness),
            ("sigma_u given v", self.draw_walk_factors),
            ("tau2_eta and rho_eta", self.draw_field_scales),
            ("beta with eta", self.draw_coefficients),
            ("beta, sigma_u and rho_v, centred", self.draw_centred),
            ("mu and sigma_epsilon", self.draw_noise_covariances),
            *[("sigma_delta", self.draw_unit_covariances)] * (self.known is None),
            *(self.effects.steps() if self.effects else []),
        ]

    def begin(self, state: State, sweep: Sweep) -> State:
        """A dispersed start, less what these data have no use for."""
        return {name: values for name, values in state.items() if name != "sigma_delta" or self.known is None}

    @cached_property
    def log_determinants(self) -> np.ndarray:
        return log_determinant_table(self.adjacency, negative=min(self.priors.rho_v[0], self.priors.rho_eta[0]) < 0)

    @property
    def most_scans(self) -> int:
        """Extra scans of eta repay their cost only on large maps."""
        return min(self.areas // 40, 16)

    @property
    def field_rounds(self) -> int:
        """A second round pays where fields compete, unless the map is large enough for threads to wait on it."""
        return 2 if len(self.design.varying) > 1 and self.areas < 1000 else 1

    @property
    def smooths(self) -> bool:
        """On large maps rho_v's non-centred step is too short to repay a pass that threads cannot share."""
        return self.areas < 1000

    def sweep(self, state: State, sweep: Sweep) -> None:
        self._plans.get(state, self._plan).sweep.run(sweep)

    def draw_mu(self, state: State, sweep: Sweep) -> np.ndarray:
        """mu (J, T, M) in every cell, given the state."""
        plans = self._plans.get(state, self._plan)
        plans.mu.run(sweep)
        return plans.cells.mean.copy()

    def u(self, state: State, sweep: Sweep) -> np.ndarray:
        u = np.zeros_like(state["walk"])
        sweep.share(noise.add_effects, self.blocks, self.outcomes, self.layout, state["root_u"], state["walk"], u)
        return u

    def log_likelihood(self, state: State, mu: np.ndarray) -> float:
        """For direct estimates, less its greatest value."""
        if self.known is not None:
            precision = np.einsum("jtmm->jtm", self.known.precision)
            return -((self.known.linear - precision * mu) ** 2 / np.where(precision > 0, precision, 1)).sum() / 2
        rows = self.effects.adjust(state) if self.effects else self.units
        return units.log_likelihood(self.outcomes, rows, mu, state["sigma_delta"])

    def weigh_cells(self, plan: Plan, cells: Cells) -> None:
        self.weigh_rows(plan, cells)
        self.integrate_mu(plan, cells)

    def weigh_rows(self, plan: Plan, cells: Cells) -> None:
        if self.known is None:
            given = self.layout, self._units(plan), plan.state["sigma_delta"]
            self._share(plan, evidence.weigh_units, *given, cells.on_mu)
        else:
            cells.on_mu.precision[:], cells.on_mu.linear[:] = self.known

    def integrate_mu(self, plan: Plan, cells: Cells) -> None:
        given = self.layout, plan.state["root_epsilon"], self.occupied, cells.on_mu
        self._share(plan, evidence.integrate_mu, *given, cells.mu_root, cells.on_mean)

    def draw_paths(self, plan: Plan, cells: Cells) -> None:
        """Leaves `cells.score` current."""
        n = len(self.outcomes)
        scratch = np.empty((self.blocks, self.times, n, n + len(self.eta_size) + 1))
        scan = paths.PathScan(self.eta_size, self.reflection(plan), scratch)
        given = self.linked, self.design, cells.on_mean, scan, gather(Parameters, plan)
        plan.share(paths.scan_paths, self.colour_start, self.outcomes, plan.key("paths"), *given)
        self.score_cells(plan, cells, cells.on_mean)

    def move_smoothness(self, plan: Plan, cells: Cells) -> None:
        """Needs `cells.score`, and keeps it current."""
        proposal = smoothness.RhoProposal(self.level_direction, plan.state["rho_step"], plan.tally())
        prior, scores = self._rho_prior(self.priors.rho_v), cells.expansion(cells.on_mean)
        given = self.linked, prior, proposal, plan.adapting, scores, gather(WalkState, plan)
        for m in range(len(self.outcomes) if self.smooths else 0):
            plan.call(smoothness.propose_rho_v, self.outcomes, plan.key("smooth", m), m, *given)

    def draw_walk_factors(self, plan: Plan, cells: Cells) -> None:
        """Needs `cells.score`."""
        state, precision = gather(Parameters, plan), cells.on_mean.precision
        likelihood = self._factor_likelihood(offset=self.intercept < len(self.design.varying))
        if len(likelihood.offsets):
            terms = self.intercept, precision, state.walk, state.tau2_eta
            self._share(plan, noncentred.find_offsets, self.linked, *terms, likelihood)
        self._share(
            plan, noncentred.measure_factor, self.layout, self.occupied, state.walk, precision, cells.score, likelihood
        )
        given = self.linked, self.by_region, likelihood, self.priors.sigma_u, self.intercept
        key = plan.key("stretch")  # its name fixes a seed's draws
        plan.call(noncentred.draw_root_u, self.outcomes, key, *given, state.root_u, gather(EtaState, plan))

    def draw_field_scales(self, plan: Plan, cells: Cells) -> None:
        if not self.eta_size:
            return
        eta, width = gather(EtaState, plan), len(self.area_predictors) * len(self.outcomes)
        slope, curvature = np.empty((width, self.areas)), np.empty((width, width, self.areas))
        likelihood = fields.AreaLikelihood(self.area_predictors, self.intercept, slope, curvature)
        prior = fields.FieldPrior(self.priors.tau2_shape, self.priors.tau2_scale, self._rho_prior(self.priors.rho_eta))
        self.score_cells(plan, cells, cells.on_mean)
        self._share(plan, fields.measure_areas, self.layout, self.design, cells.expansion(cells.on_mean), likelihood)
        for repeat in range(self.field_rounds):
            if repeat:
                key, neighbours = plan.key("eta", repeat), self.linked.neighbours
                plan.call(fields.scan_eta, self.outcomes, self.eta_size, key, neighbours, likelihood, eta)
            extra = fields.ExtraScans(0 if repeat else self.most_scans, plan.state["data_share"])
            given = self.linked, likelihood, prior, extra, False if repeat else plan.adapting, gather(Parameters, plan)
            plan.call(fields.draw_tau2_rho, self.outcomes, plan.key("fields", repeat), *given)

    def draw_coefficients(self, plan: Plan, cells: Cells) -> None:
        self.score_cells(plan, cells, cells.on_mean)
        self.draw_scored_coefficients(plan, cells)

    def draw_scored_coefficients(self, plan: Plan, cells: Cells) -> None:
        eta, n, count = gather(EtaState, plan), len(self.outcomes), len(self.directions.field)
        sums = coefficients.DirectionSums(
            plan.zeros(self.blocks, count, n), plan.zeros(self.blocks, count, count, n, n)
        )
        given = self.layout, self.design, self.directions, cells.expansion(cells.on_mean), eta
        self._share(plan, coefficients.measure_directions, *given, sums)
        prior, beta = self.beta_prior, plan.state["beta"]
        plan.call(coefficients.draw_beta, plan.key("beta"), self.directions, sums, prior, beta, eta)

    def draw_centred(self, plan: Plan, cells: Cells) -> None:
        state, beta, n, pairs = gather(WalkState, plan), plan.state["beta"], len(self.outcomes), self.pairs
        sums, products = (plan.zeros(len(each), n + self.predictors, n) for each in (pairs.slot_pair, pairs.regions))
        given_up, rescaling = plan.zeros(self.regions, n, self.predictors), plan.zeros(self.regions, n, n)
        change = centred.Restatement(products, given_up, rescaling)
        self._share(plan, centred.measure_innovations, self.linked, pairs.edge_slot, self.design, state.walk, sums)
        plan.call(
            centred.shift_beta, self.outcomes, plan.key("shift"), pairs, sums, self.beta_prior, beta, state, change
        )
        given = pairs, self.region_cells, self.priors.sigma_u, self._rho_prior(self.priors.rho_v), state, change
        plan.call(centred.draw_sigma_u_rho_v, self.outcomes, plan.key("sigma_u"), *given)
        self._share(plan, centred.restate_walks, self.layout, self.design, change, state.walk)

    def draw_noise_covariances(self, plan: Plan, cells: Cells) -> None:
        """Leaves mu in `cells.mean`, for the occupied cells."""
        root, likelihood = plan.state["root_epsilon"], self._factor_likelihood(offset=False)
        squares, interim = self._draw_noise(plan, cells, "noise", everywhere=False), np.empty_like(root)
        terms = self.occupied, cells.noise, cells.on_mu.precision, cells.score
        self._share(plan, noncentred.measure_factor, self.layout, *terms, likelihood)
        given = self.by_region, likelihood, squares, self.priors.sigma_epsilon, interim, root
        plan.call(noncentred.draw_root_epsilon, self.outcomes, plan.key("sigma_epsilon"), *given)
        self._share(plan, noise.add_effects, self.layout, interim, cells.noise, cells.mean)

    def draw_unit_covariances(self, plan: Plan, cells: Cells) -> None:
        """Needs mu in `cells.mean`."""
        n = len(self.outcomes)
        regressions = units.Regressions(self.priors.sigma_delta, self.outcome_order, np.empty((self.blocks, n, n, n)))
        given = self.layout, self._units(plan), regressions, cells.mean, plan.state["sigma_delta"]
        self._share(plan, units.draw_sigma_delta, plan.key("sigma_delta"), *given)

    def reflection(self, plan: Plan) -> np.ndarray:
        chosen = np.empty(1)
        plan.call(paths.choose_reflection, plan.state["rho_v"], self.areas, chosen)
        return chosen

    def score_cells(self, plan: Plan, cells: Cells, of: Evidence) -> None:
        state = gather(MeanState, plan)
        self._share(plan, evidence.find_scores, self.layout, self.design, state, of, cells.mean, cells.score)

    def _plan(self, state: State) -> Plans:
        sweep, mu, cells = Plan(state), Plan(state), empty_cells(self.occupied, len(self.outcomes))
        for name, add_calls in self.steps():
            sweep.step(name)
            add_calls(sweep, cells)
        self.plan_mu(mu, cells)
        return Plans(sweep, mu, cells)

    def plan_mu(self, plan: Plan, cells: Cells) -> None:
        """Leaves a draw of mu in `cells.mean`, for every cell."""
        self.weigh_cells(plan, cells)
        self._draw_noise(plan, cells, "mu", everywhere=True)
        self._share(plan, noise.add_effects, self.layout, plan.state["root_epsilon"], cells.noise, cells.mean)

    def _share(self, plan: Plan, kernel: Callable[..., None], *arguments: Any) -> None:
        plan.share(kernel, [0, self.blocks], self.outcomes, *arguments)

    def _units(self, plan: Plan) -> fixed.Units:
        return self.effects.adjusted(plan) if self.effects else self.units

    def _draw_noise(self, plan: Plan, cells: Cells, key: str, everywhere: bool) -> np.ndarray:
        squares, root = np.empty((self.blocks, len(self.outcomes), len(self.outcomes))), plan.state["root_epsilon"]
        self.score_cells(plan, cells, cells.on_mu)
        self._share(plan, noise.draw_noise, plan.key(key), self.layout, everywhere, root, cells, squares)
        return squares

    def _factor_likelihood(self, offset: bool) -> noncentred.FactorLikelihood:
        size = len(self.entries)
        offsets = np.empty((self.areas if offset else 0, size))
        return noncentred.FactorLikelihood(self.entries, offsets, np.empty((self.blocks, size + 1, size)))

    def _rho_prior(self, bounds: np.ndarray) -> fixed.RhoPrior:
        return fixed.RhoPrior(bounds, self.log_determinants)
