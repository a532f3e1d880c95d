"""The steps that `unit` and `unit_predictors` add to either sweep. `kernels.visits` has the model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from raysampler.contract.model import State
from raysampler.contract.plan import Plan
from raysampler.models.areal.families import Rows
from raysampler.models.areal.kernels import evidence, fields, fixed, levels, noise, noncentred, visits
from raysampler.models.areal.kernels.bundles import Cells, EtaState, Evidence, empty_cells
from raysampler.models.areal.kernels.general.bundles import Dynamics, link_areas

if TYPE_CHECKING:
    from raysampler.models.areal.sweep import Sampler


class UnitEffects:
    """The state gains `unit_effect` for the subjects that have data, sorted by area, `root_unit` and `unit_beta`.

    Given mu, a subject's effect is to its rows what a cell's noise is to its units. So the noise's kernels draw it,
    with each subject in the place of an area of one step.
    """

    def __init__(self, sampler: "Sampler", rows: Rows, leroux: bool) -> None:
        """Call it once `sampler` has observed these rows. Each is worth its `weight` in units."""
        self.sampler, rows = sampler, rows.take(np.flatnonzero(~np.isnan(rows.y).all(axis=1)))
        area, region, n = sampler.position[rows.area], sampler.layout.region, rows.y.shape[1]
        deviation = np.zeros((len(area), 0)) if rows.deviation is None else rows.deviation
        if rows.subject is None:
            both = np.column_stack([rows.y, deviation])
            sums = fixed.summarise_units(area, rows.step, both, sampler.areas, sampler.times, rows.weight)
            self.units = sums._replace(seen=sums.seen[:, :n].copy(), value=sums.value[:, :n].copy())
            self.visits = visits.Visits(np.zeros(len(sums.step), np.int64), sums.value[:, n:].copy())
            home = self.measured = np.zeros(0, np.int64)
        else:
            code = area * (rows.subject.max(initial=0) + 1) + rows.subject
            _, first, subject = np.unique(code, return_index=True, return_inverse=True)
            self.units, order = fixed.list_units(area, rows.step, rows.y, sampler.areas)
            self.visits = visits.Visits(subject[order], deviation[order].copy())
            home, self.measured = area[first], rows.subject[first]
        self.repeated, self.first_subject = rows.subject is not None, np.searchsorted(home, np.arange(len(region) + 1))
        # A block with no subjects still reads a region, from past its end.
        self.layout = fixed.Layout(self.first_subject[sampler.layout.start], np.append(region[home], region[:1]))
        counts = np.bincount(region[home], minlength=sampler.regions).astype(float)
        self.by_region = sampler.by_region._replace(occupied_count=counts)
        self.car = link_areas(sampler.adjacency, region, leroux)

    def steps(self) -> list[tuple[str, Callable[[Plan, Cells], None]]]:
        """They end the sweep, and need mu in `cells.mean`."""
        if not self.repeated:
            return [("unit_beta", self.draw_effects)]
        return [("unit effects and sigma_unit", self.draw_effects), ("levels with unit effects", self.shift_levels)]

    def adjusted(self, plan: Plan) -> fixed.Units:
        """The rows less their own effects, which is how the rest of the sweep sees them."""
        units = self.units._replace(value=np.empty_like(self.units.value))
        given = self.sampler.layout, self.units, self.visits, self._effects(plan.state), units.value
        self._share(plan, visits.subtract_effects, *given)
        return units

    def adjust(self, state: State) -> fixed.Units:
        """The same, at once."""
        sampler, units = self.sampler, self.units._replace(value=np.empty_like(self.units.value))
        given = sampler.layout, self.units, self.visits, self._effects(state), units.value
        visits.subtract_effects(0, sampler.blocks, sampler.outcomes, *given)
        return units

    def draw_effects(self, plan: Plan, cells: Cells) -> None:
        """unit_beta with the subjects' effects integrated out, then those, and then sigma_unit in both ways."""
        sampler, state, n, count = self.sampler, plan.state, len(self.sampler.outcomes), len(self.measured)
        size = n * self.visits.deviation.shape[1]
        shapes = (count, 1, n, n), (count, 1, n), (count, n, size), (sampler.blocks, size, size + 1)
        sums = visits.RowSums(*(plan.zeros(*shape) for shape in shapes))
        given = sampler.layout, self.units, self.visits, cells.mean, state["sigma_delta"]
        self._share(plan, visits.measure_rows, *given, sums)
        own = empty_cells(np.ones((count, 1), bool), n)._replace(on_mu=Evidence(*sums[:2]), score=sums.linear)
        if self.repeated:
            terms = state["root_unit"], own.occupied, own.on_mu
            self._share(plan, evidence.integrate_mu, self.layout, *terms, own.mu_root, own.on_mean)
        if size:
            prior = fixed.BetaPrior(sampler.priors.unit_beta_mean, sampler.priors.unit_beta_sd**-2)
            plan.call(visits.draw_unit_beta, plan.key("unit_beta"), sums, own.mu_root, prior, state["unit_beta"])
        if self.repeated:
            self._draw_subjects(plan, own)

    def shift_levels(self, plan: Plan, cells: Cells) -> None:
        sampler, state, n, effects = self.sampler, plan.state, len(self.sampler.outcomes), plan.state["unit_effect"]
        areas, size = sampler.areas, sampler.outcomes
        level = levels.Levels(self.first_subject, np.empty((areas, n)), np.empty((areas, n, n)), np.empty((areas, n)))
        plan.call(levels.measure_levels, size, sampler.layout.region, state["root_unit"], effects, level)
        white = "walk" in state
        path, persistence = (state["walk"], np.ones(n)) if white else (state["u"], state["persistence"])
        dynamics = Dynamics(path, state["root_u"], state["rho_v"], persistence)
        plan.call(levels.shift_paths, size, plan.key("level of u"), self.car, level, white, dynamics)
        if 0 in sampler.design.varying:
            priors, eta = sampler.priors, EtaState(state["eta"], state["tau2_eta"], state["rho_eta"])
            rho = fixed.RhoPrior(priors.rho_eta, sampler.log_determinants)
            prior = fields.FieldPrior(priors.tau2_shape, priors.tau2_scale, rho)
            given = self.car, level, sampler.intercept, prior, eta
            plan.call(levels.shift_intercepts, size, plan.key("level of eta"), *given)
        steady = np.flatnonzero(~sampler.design.moving), sampler.design.x
        plan.call(levels.shift_steady_beta, plan.key("level"), level, *steady, sampler.beta_prior, state["beta"])
        plan.call(levels.give_up, level, effects)

    def _draw_subjects(self, plan: Plan, own: Cells) -> None:
        sampler, root, n = self.sampler, plan.state["root_unit"], len(self.sampler.outcomes)
        effects, size = plan.state["unit_effect"].reshape(-1, 1, n), len(sampler.entries)
        sums = np.empty((sampler.blocks, size + 1, size))
        likelihood = noncentred.FactorLikelihood(sampler.entries, np.empty((0, size)), sums)
        squares, interim = np.empty((sampler.blocks, n, n)), np.empty_like(root)
        self._share(plan, noise.draw_noise, plan.key("unit_effect"), self.layout, False, root, own, squares)
        terms = own.occupied, own.noise, own.on_mu.precision, own.score
        self._share(plan, noncentred.measure_factor, self.layout, *terms, likelihood)
        given = self.by_region, likelihood, squares, sampler.priors.sigma_unit, interim, root
        plan.call(noncentred.draw_root_epsilon, sampler.outcomes, plan.key("sigma_unit"), *given)
        plan.call(effects.fill, 0.0)
        self._share(plan, noise.add_effects, self.layout, interim, own.noise, effects)

    def _share(self, plan: Plan, kernel: Callable[..., None], *arguments: Any) -> None:
        plan.share(kernel, [0, self.sampler.blocks], self.sampler.outcomes, *arguments)

    def _effects(self, state: State) -> visits.Effects:
        n = len(self.sampler.outcomes)
        return visits.Effects(state.get("unit_effect", np.zeros((0, n))), state.get("unit_beta", np.zeros((n, 0))))
