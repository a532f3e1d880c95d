"""One sweep of the areal model. Areas are renumbered block by block, so that a block's memory is contiguous.

The state holds Cholesky factors in place of sigma_u and sigma_epsilon, and each path as its `walk`, the running sum of
v. It holds no mu: most steps integrate mu out, and a kept sweep draws it given the rest.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from raysampler.contract.model import State, Sweep
from raysampler.models.areal import arrays, cells, coefficients, fields, innovations, paths, smoothing, stretches, units
from raysampler.models.areal.priors import PriorArrays
from raysampler.models.plan import Latest, Plan
from raysampler.numerics.small import size_of
from raysampler.spatial.blocks import partition
from raysampler.spatial.car import log_determinant_table


class Evidence(NamedTuple):
    """A quadratic log likelihood for each cell."""

    precision: np.ndarray
    shift: np.ndarray


class Work:
    """The arrays that the steps of one sweep hand to each other."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        square = (*shape, shape[-1])
        self.units = Evidence(np.empty(square), np.empty(shape))
        self.collapsed = Evidence(np.empty(square), np.empty(shape))
        self.mu_root = np.empty(square)
        self.mean, self.score, self.noise = np.empty(shape), np.empty(shape), np.empty(shape)


class Plans(NamedTuple):
    sweep: Plan
    mu: Plan
    work: Work


class Sampler:
    """The methods that take a plan add one step to it."""

    def __init__(
        self, adjacency: sparse.csr_array, region: np.ndarray, x: np.ndarray, varying: np.ndarray, priors: PriorArrays
    ) -> None:
        """`x` is (J, P, T), led by the intercept. Call `observe` next."""
        self.areas, self.predictors, self.steps = x.shape
        blocks = partition(adjacency, region, most=int(np.clip(self.areas // 24, 16, 512)))
        self.order, self.position = blocks.order, np.argsort(blocks.order)
        self.colour_start, self.blocks = blocks.colour_start.tolist(), len(blocks.start) - 1
        self.adjacency = adjacency[self.order][:, self.order]
        self.layout = arrays.Layout(blocks.start, region[self.order])
        self.neighbours = arrays.sort_neighbours(self.adjacency, self.layout.region)
        moving = np.ptp(x, axis=2).any(axis=0)
        self.design = arrays.Design(np.ascontiguousarray(x[self.order]), moving, varying, bool(moving.any()))
        self.pairs = arrays.pair_regions(self.layout, self.neighbours, self.design.x)
        self.directions = arrays.choose_directions(self.design, self.adjacency, self.neighbours.degree)

        block_region = self.layout.region[blocks.start[:-1]]
        self.regions = int(region.max()) + 1
        self.region_blocks = np.argsort(block_region, kind="stable")
        self.region_start = np.cumsum([0, *np.bincount(block_region)])
        self.region_cells = np.bincount(region) * self.steps

        self.priors, self.beta_prior = priors, np.array([priors.beta_mean, priors.beta_sd**-2])
        self.channels = varying if 0 in varying else np.append(varying, 0)
        self.intercept = int(np.argmin(self.channels))  # its place in eta, or Q if it does not vary
        n = len(priors.beta_mean)
        self.outcomes, self.entries, self.effects = size_of(n), size_of(n * (n + 1) // 2), size_of(n * len(varying))

    def observe(self, area: np.ndarray, step: np.ndarray, y: np.ndarray) -> None:
        """Take the units, on the model's scale, with `area` in the user's order."""
        measured = ~np.isnan(y).all(axis=1)
        area, step, y = self.position[area[measured]], step[measured], y[measured]
        self.units = arrays.summarise_units(area, step, y, self.areas, self.steps)
        self.outcome_order = arrays.order_outcomes(area, y, self.areas)
        self.occupied = np.zeros((self.areas, self.steps), bool)
        self.occupied[area, step] = True
        self.region_occupied = np.bincount(self.layout.region, self.occupied.sum(axis=1))
        # The data pin each area's level, which is this combination of its steps of v. Any would be exact.
        later = np.cumsum(self.occupied.sum(axis=0)[::-1])[::-1] if len(y) else np.ones(self.steps)
        self.level_direction = later / np.linalg.norm(later)
        self._plans: Latest[Plans] = Latest()

    @cached_property
    def table(self) -> np.ndarray:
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
        return plans.work.mean.copy()

    def u(self, state: State, sweep: Sweep) -> np.ndarray:
        u = np.zeros_like(state["walk"])
        sweep.share(cells.add_effects, self.blocks, self.outcomes, self.layout, state["root_u"], state["walk"], u)
        return u

    def log_likelihood(self, state: State, mu: np.ndarray) -> float:
        return units.log_likelihood(self.outcomes, self.units, mu, state["sigma_delta"])

    def plan_sweep(self, plan: Plan, work: Work) -> None:
        self.weigh_cells(plan, work)
        self.draw_paths(plan, work)
        self.score_cells(plan, work, work.collapsed)
        if self.smooths:
            self.smooth_walks(plan, work)
        self.stretch_walks(plan, work)
        self.draw_field_scales(plan, work)
        self.draw_coefficients(plan, work)
        self.draw_walk_covariances(plan)
        self.draw_noise_covariances(plan, work)
        self.draw_unit_covariances(plan, work.mean)

    def plan_mu(self, plan: Plan, work: Work) -> None:
        """Leaves mu in `work.mean`."""
        self.weigh_cells(plan, work)
        self._draw_noise(plan, work, "mu", everywhere=True)
        self._share(plan, cells.add_effects, self.layout, plan.state["root_epsilon"], work.noise, work.mean)

    def reflection(self, plan: Plan) -> np.ndarray:
        chosen = np.empty(1)
        plan.call(paths.choose_reflection, plan.state["rho_v"], self.areas, chosen)
        return chosen

    def weigh_cells(self, plan: Plan, work: Work) -> None:
        state = plan.state
        self._share(plan, cells.weigh_units, self.layout, self.units, state["sigma_delta"], *work.units)
        self._share(
            plan, cells.integrate_mu, self.layout, self.occupied, state["root_epsilon"], *work.units, work.mu_root,
            *work.collapsed,
        )  # fmt: skip

    def score_cells(self, plan: Plan, work: Work, evidence: Evidence) -> None:
        state = plan.state
        self._share(
            plan, cells.score_cells, self.layout, self.design, state["beta"], state["eta"], state["walk"],
            state["root_u"], *evidence, work.mean, work.score,
        )  # fmt: skip

    def draw_paths(self, plan: Plan, work: Work) -> None:
        state, n = plan.state, len(self.outcomes)
        scratch = np.empty((self.blocks, self.steps, n, n + len(self.effects) + 1))
        reflection = self.reflection(plan)
        plan.share(
            paths.draw_paths, self.colour_start, self.outcomes, self.effects, plan.key("paths"), self.layout,
            self.neighbours, self.design, *work.collapsed, state["beta"], state["root_u"], state["rho_v"],
            state["tau2_eta"], state["rho_eta"], reflection, scratch, state["walk"], state["eta"],
        )  # fmt: skip

    def smooth_walks(self, plan: Plan, work: Work) -> None:
        """Needs `work.score`, and keeps it current."""
        state = plan.state
        for m in range(len(self.outcomes)):
            plan.call(
                smoothing.smooth_walks, self.outcomes, plan.key("smooth", m), m, self.layout.region, self.neighbours,
                self.level_direction, self.priors.rho_v, self.table, state["root_u"], work.collapsed.precision,
                plan.adapting, state["rho_step"], state["rho_v"], state["walk"], work.score,
            )  # fmt: skip

    def stretch_walks(self, plan: Plan, work: Work) -> None:
        """Needs `work.score`."""
        state = plan.state
        level = np.empty((self.areas if self.intercept < len(self.design.varying) else 0, len(self.entries)))
        if len(level):
            self._share(
                plan, stretches.measure_levels, self.entries, self.layout, self.neighbours.degree, state["tau2_eta"],
                self.intercept, state["walk"], work.collapsed.precision, level,
            )  # fmt: skip
        sums = self._measure_stretch(plan, state["walk"], work.collapsed, work.score, level)
        plan.call(
            stretches.stretch_walks, self.outcomes, self.entries, plan.key("stretch"), self.layout, self.region_start,
            self.region_blocks, self.neighbours, sums, level, *self.priors.sigma_u, state["tau2_eta"], state["rho_eta"],
            self.intercept, state["root_u"], state["eta"],
        )  # fmt: skip

    def draw_field_scales(self, plan: Plan, work: Work) -> None:
        state = plan.state
        if not self.effects:
            return
        self.score_cells(plan, work, work.collapsed)
        width = len(self.channels) * len(self.outcomes)
        slopes, curvatures = np.empty((width, self.areas)), np.empty((width, width, self.areas))
        self._share(
            plan, fields.measure_fields, self.layout, self.design, self.channels, work.collapsed.precision, work.score,
            slopes, curvatures,
        )  # fmt: skip
        for repeat in range(self.field_rounds):
            tuning = (0, False) if repeat else (self.most_scans, plan.adapting)
            if repeat:
                plan.call(
                    fields.redraw_fields, self.outcomes, self.effects, plan.key("eta", repeat), self.neighbours,
                    curvatures, state["tau2_eta"], state["rho_eta"], slopes, state["eta"],
                )  # fmt: skip
            plan.call(
                fields.draw_field_scales, self.outcomes, plan.key("fields", repeat), self.layout.region,
                self.neighbours, self.intercept, slopes, curvatures, self.priors.tau2_shape, self.priors.tau2_scale,
                self.priors.rho_eta, self.table, state["root_u"], *tuning, state["data_share"], state["rho_v"],
                state["tau2_eta"], state["rho_eta"], state["eta"], state["walk"],
            )  # fmt: skip

    def draw_coefficients(self, plan: Plan, work: Work) -> None:
        state = plan.state
        self.score_cells(plan, work, work.collapsed)
        n, columns = len(self.outcomes), len(self.directions.field)
        sums = plan.zeros(self.blocks, columns, n), plan.zeros(self.blocks, columns, columns, n, n)
        self._share(
            plan, coefficients.measure_coefficients, self.layout, self.design, self.directions,
            work.collapsed.precision, work.score, state["eta"], state["tau2_eta"], state["rho_eta"], *sums,
        )  # fmt: skip
        plan.call(
            coefficients.draw_coefficients, plan.key("beta"), self.directions, *sums, self.beta_prior,
            state["tau2_eta"], state["rho_eta"], state["beta"], state["eta"],
        )  # fmt: skip

    def draw_walk_covariances(self, plan: Plan) -> None:
        state, n, pairs = plan.state, len(self.outcomes), self.pairs
        sums = plan.zeros(len(pairs.slot_pair), n + self.predictors, n)
        products = plan.zeros(len(pairs.regions), n + self.predictors, n)
        taken, rows = plan.zeros(self.regions, n, self.predictors), plan.zeros(self.regions, n, n)
        self._share(
            plan, innovations.measure_innovations, self.layout, self.neighbours, pairs.edge_slot, self.design,
            state["walk"], sums,
        )  # fmt: skip
        plan.call(
            innovations.shift_beta, self.outcomes, plan.key("shift"), pairs, sums, self.beta_prior, state["root_u"],
            state["rho_v"], state["beta"], products, taken,
        )  # fmt: skip
        plan.call(
            innovations.draw_walk_covariances, self.outcomes, plan.key("sigma_u"), pairs, products, self.region_cells,
            self.steps, *self.priors.sigma_u, self.priors.rho_v, self.table, state["root_u"], state["rho_v"], rows,
        )  # fmt: skip
        self._share(plan, innovations.restate_walks, self.layout, self.design, taken, rows, state["walk"])

    def draw_noise_covariances(self, plan: Plan, work: Work) -> None:
        """Leaves mu in `work.mean`, for the occupied cells."""
        state = plan.state
        squares = self._draw_noise(plan, work, "noise", everywhere=False)
        sums = self._measure_stretch(plan, work.noise, work.units, work.score, np.empty((0, 0)))
        stretched = np.empty_like(state["root_epsilon"])
        plan.call(
            stretches.draw_noise_covariances, self.outcomes, self.entries, plan.key("sigma_epsilon"), self.region_start,
            self.region_blocks, self.region_occupied, sums, squares, *self.priors.sigma_epsilon, stretched,
            state["root_epsilon"],
        )  # fmt: skip
        self._share(plan, cells.add_effects, self.layout, stretched, work.noise, work.mean)

    def draw_unit_covariances(self, plan: Plan, mu: np.ndarray) -> None:
        n = len(self.outcomes)
        self._share(
            plan, units.draw_unit_covariances, plan.key("sigma_delta"), self.layout, self.units, self.outcome_order, mu,
            *self.priors.sigma_delta, np.empty((self.blocks, n, n, n)), plan.state["sigma_delta"],
        )  # fmt: skip

    def _plan(self, state: State) -> Plans:
        plans = Plans(Plan(state), Plan(state), Work(state["walk"].shape))
        self.plan_sweep(plans.sweep, plans.work)
        self.plan_mu(plans.mu, plans.work)
        return plans

    def _share(self, plan: Plan, kernel: Callable[..., None], *arguments: Any) -> None:
        plan.share(kernel, [0, self.blocks], self.outcomes, *arguments)

    def _draw_noise(self, plan: Plan, work: Work, step: str, everywhere: bool) -> np.ndarray:
        self.score_cells(plan, work, work.units)
        squares = np.empty((self.blocks, len(self.outcomes), len(self.outcomes)))
        self._share(
            plan, cells.draw_noise, plan.key(step), self.layout, self.occupied, everywhere, plan.state["root_epsilon"],
            work.units.precision, work.mu_root, work.score, work.noise, squares,
        )  # fmt: skip
        return squares

    def _measure_stretch(
        self, plan: Plan, white: np.ndarray, evidence: Evidence, score: np.ndarray, level: np.ndarray
    ) -> np.ndarray:
        sums = np.empty((self.blocks, len(self.entries) + 1, len(self.entries)))
        self._share(
            plan, stretches.measure_stretch, self.entries, self.layout, self.occupied, white, evidence.precision, score,
            level, sums,
        )  # fmt: skip
        return sums
