"""One latent field with its rows, priors and sampler. The two-part model has two, whose posteriors are independent."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.contract.plan import Plan
from raysampler.models.areal import simulation
from raysampler.models.areal.data import Survey
from raysampler.models.areal.effects_sweep import UnitEffects
from raysampler.models.areal.families import PRESENT, Counts, Estimates, Family, Rows, Units
from raysampler.models.areal.general_sweep import GeneralSampler, Work
from raysampler.models.areal.kernels.fixed import sum_by
from raysampler.models.areal.priors import (
    Setting,
    Spread,
    pooled_variance,
    resolve_priors,
    spread_by_region,
)
from raysampler.models.areal.settings import PRESENCE, ArealSettings
from raysampler.models.areal.sweep import Sampler


class PresenceSampler(GeneralSampler):
    def general_steps(self, full: bool) -> list[tuple[str, Callable[[Plan, Work], None]]]:
        return [(f"presence: {name}", step) for name, step in super().general_steps(full)]


class Part:
    """Its names in the state, the store and the priors start with `prefix`."""

    def __init__(
        self, survey: Survey, s: ArealSettings, x: np.ndarray, varying: np.ndarray, family: Family, prefix: str = ""
    ) -> None:
        """`x` is (J, P, T), as the model sees it."""
        self.survey, self.structure, self.family, self.prefix, self.zeros = survey, s.structure, family, prefix, s.zeros
        rows, cell, stated = self._own_rows(survey.rows), survey.cells(), s.priors.of_presence() if prefix else s.priors
        self.spread = family.spread(rows, cell)
        local = self._spread_by_region(rows, cell) if s.prior_scale == "region" else self.spread
        logs, regions = s.transform == "log", list(survey.regions)
        setting = Setting(self.spread, local, x, varying, rows.deviation, logs, regions, prefix)
        self.priors = resolve_priors(stated, setting)
        given = survey.graph.matrix(), survey.region, x, varying, self.priors
        if isinstance(family, Counts) or s.structure != simulation.PAPER:
            self.sampler: Sampler = (PresenceSampler if prefix else GeneralSampler)(*given, s.structure)
        else:  # the paper's structure with normal data has a sampler of its own, which knows more shortcuts
            self.sampler = Sampler(*given)
        self.observe(survey.rows)
        self.own_dims = simulation.UNIT_DIMS.copy() if rows.subject is not None else {}
        self.own_dims |= {"unit_beta": simulation.UNIT_BETA_DIMS} if rows.deviation is not None else {}

    def observe(self, rows: Rows) -> None:
        """Hand the survey's rows to the sampler. `log_constant` is what its sums leave out of the log likelihood."""
        rows, cell, family, sampler = self._own_rows(rows), self.survey.cells(), self.family, self.sampler
        self.log_constant = 0.0
        if isinstance(family, Counts) and isinstance(sampler, GeneralSampler):
            sampler.observe_counts(rows.area, rows.step, rows.y, rows.size, family.binomial)
            self.log_constant = float(np.nansum(family.log_constant(rows)))
        elif isinstance(family, Estimates):
            sampler.observe_estimates(rows.area, rows.step, rows.y, rows.size)
            shape = sampler.times, sampler.areas, rows.y.shape[1]
            best = np.nan_to_num(family.direct(rows, cell, shape[0] * shape[1]).mean).reshape(shape)
            self.log_constant = float(family.log_densities(rows, {"mu": best}).sum())
        else:
            rows = rows if rows.weight is None else rows._replace(weight=rows.effective_weights(cell))
            sampler.observe(rows.area, rows.step, rows.y, rows.weight)
            if rows.subject is not None or rows.deviation is not None:
                sampler.effects = UnitEffects(sampler, rows, self.structure.car == "leroux")

    def dims(self, varying: bool = False) -> dict[str, tuple[str, ...]]:
        """Its stored variables. With `varying`, also those that it would have if a coefficient varied."""
        varying = varying or len(self.sampler.design.varying) > 0
        return self._named(simulation.dims_of(self.structure, isinstance(self.family, Units), varying) | self.own_dims)

    def prior_settings(self) -> dict[str, Any]:
        priors, has = self._named(self.priors.as_settings(list(self.survey.regions))), self.dims(varying=True)
        return {name: prior for name, prior in priors.items() if name in has}

    def start(self, sweep: Sweep) -> State:
        sweep, sampler, spread, priors = self._own(sweep), self.sampler, self.spread, self.priors
        rng, n, fields = sweep.rng("start"), len(spread.mean), priors.tau2_scale.shape
        size = (sampler.design.x**2).mean(axis=(0, 2))

        def diagonal(typical: np.ndarray, count: int) -> np.ndarray:
            return (typical * rng.lognormal(0, 0.5, n) * rng.lognormal(0, 0.25, (count, n)))[:, None] * np.eye(n)

        def inside(bounds: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
            return bounds[0] + (bounds[1] - bounds[0]) * rng.uniform(0.05, 0.95, shape)

        beta = rng.normal(0, 0.3 * np.sqrt(np.outer(spread.total, 1 / size)))
        beta[:, 0] += spread.mean
        state = {
            "beta": beta,
            "eta": np.zeros((sampler.areas, fields[1], n)),
            "walk": np.zeros((sampler.areas, sampler.times, n)),
            "sigma_delta": diagonal(spread.within_cell, sampler.areas),
            "root_epsilon": diagonal(0.2 * np.sqrt(spread.within_area), sampler.regions),
            "root_u": diagonal(0.2 * np.sqrt(spread.within_area), sampler.regions),
            "tau2_eta": 0.3 * np.outer(spread.total, 1 / size[sampler.design.varying]) * rng.lognormal(0, 1, fields),
            "rho_eta": inside(priors.rho_eta, fields),
            "rho_v": inside(priors.rho_v, (n,)),
            "rho_step": np.ones(n),
            "data_share": np.full(fields, 0.1),
        }
        if sampler.effects and spread.between_units is not None:
            state["root_unit"] = diagonal(np.sqrt(spread.between_units), sampler.regions)
            state["unit_effect"] = np.zeros((len(sampler.effects.measured), n))
        if "unit_beta" in self.own_dims and (deviation := self.survey.rows.deviation) is not None:
            state["unit_beta"] = rng.normal(0, 0.3 * np.sqrt(np.outer(spread.total, 1 / (deviation**2).mean(axis=0))))
        return self._named(sampler.begin(state, sweep))

    def sweep(self, state: State, sweep: Sweep) -> None:
        self.sampler.sweep(self._held(state), self._own(sweep))

    def record(self, state: State, sweep: Sweep, names: Collection[str], with_mu: bool) -> dict[str, Any]:
        """`with_mu`, the draw also has this field's part of `log_density`."""
        state, sweep, sampler, position = self._held(state), self._own(sweep), self.sampler, self.sampler.position
        plain = ("beta", "tau2_eta", "rho_eta", "rho_v", "persistence", "unit_beta")
        draw: dict[str, Any] = {name: state[name] for name in plain if name in state}
        draw["eta"] = state["eta"].take(position, axis=0).swapaxes(1, 2)
        if "sigma_delta" in state:
            draw["sigma_delta"] = state["sigma_delta"].take(position, axis=0)
        for effect in ("epsilon", "u", "unit"):
            if (root := state.get(f"root_{effect}")) is not None:
                draw[f"sigma_{effect}"] = root @ root.swapaxes(1, 2)
        if sampler.effects and "unit_effect" in state:
            draw["unit_effect"] = self._all_effects(sweep.rng("unit_effect"), draw["sigma_unit"], sampler.effects)
            draw["unit_effect"][sampler.effects.measured] = state["unit_effect"]
        if f"{self.prefix}u" in names:
            draw["u"] = sampler.u(state, sweep).take(position, axis=0).swapaxes(0, 1)
        if with_mu or f"{self.prefix}mu" in names:
            mu = sampler.draw_mu(state, sweep)
            draw["mu"] = mu.take(position, axis=0).swapaxes(0, 1)
            draw["log_density"] = sampler.log_likelihood(state, mu) + self.log_constant
        return self._named(draw)

    def draw_prior(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        survey, design = self.survey, self.sampler.design
        values = simulation.draw_parameters(rng, self.priors, survey.region, self.structure)
        given = survey.graph, survey.region, design.x[self.sampler.position], design.varying, self.structure
        values = simulation.draw_effects(rng, values, *given)
        if "sigma_unit" in values:
            region = survey.region[survey.unit_columns.subject_area]
            values["unit_effect"] = simulation.draw_unit_effects(rng, values["sigma_unit"], region)
        values = self._named(values)
        return {name: values[name] for name in self.dims()}

    def working_bytes(self) -> int:
        sampler, n = self.sampler, len(self.sampler.outcomes)
        cell = 3 * n * n + 10 * n + 2 * sampler.predictors
        area = (len(sampler.area_predictors) * n) ** 2 + 3 * n * n + 3 * len(sampler.directions.field) + 20
        cell += 24 * n * isinstance(sampler, GeneralSampler)
        data = sampler.units.value.size + 2 * len(sampler.units.step) if isinstance(self.family, Units) else 0
        if effects := sampler.effects:  # the general sweep's three plans each have their own sums and residuals
            width = effects.visits.deviation.shape[1]
            data += len(effects.units.step) * (7 * n + 2 * width + 4)
            data += len(effects.measured) * (2 * (3 + width) * n * n + 12 * n)
        return 8 * (sampler.areas * (sampler.times * cell + area) + data)

    def _own_rows(self, rows: Rows) -> Rows:
        """What this field sees of the survey's rows, on its own scale."""
        cell = self.survey.cells()
        if isinstance(self.family, Counts):
            return self.family.weighted(presence_trials(rows, cell) if self.prefix else rows, cell)
        rows = rows.nonzero() if self.zeros else rows
        return rows._replace(y=self.survey.transform.forward(rows.y))

    def _spread_by_region(self, rows: Rows, cell: np.ndarray) -> Spread:
        def measure(chosen: np.ndarray, m: int) -> Spread:
            some = rows.take(chosen)
            some = some._replace(y=some.y[:, m : m + 1], size=some.size[:, m : m + 1])
            return self.family.spread(some, cell[chosen])

        return spread_by_region(self.spread, rows.y, self.survey.region[rows.area], len(self.survey.regions), measure)

    def _all_effects(self, rng: np.random.Generator, sigma_unit: np.ndarray, effects: UnitEffects) -> np.ndarray:
        """Room for every subject's effect. Those with no data are not in the state, and follow their prior."""
        region = self.survey.region[self.survey.unit_columns.subject_area]
        if len(effects.measured) == len(region):
            return np.empty((len(region), sigma_unit.shape[1]))
        return simulation.draw_unit_effects(rng, sigma_unit, region)

    def _named(self, values: dict[str, Any]) -> dict[str, Any]:
        return {self.prefix + name: value for name, value in values.items()} if self.prefix else values

    def _held(self, state: State) -> State:
        """A sampler reads only its own names, so the first field needs no state of its own."""
        if not self.prefix:
            return state
        return {name.removeprefix(self.prefix): one for name, one in state.items() if name.startswith(self.prefix)}

    def _own(self, sweep: Sweep) -> Sweep:
        if not self.prefix:
            return sweep
        return Sweep(sweep.key(self.prefix), 0, sweep.index, sweep.warmup, sweep.threads, sweep.meter)


def make_parts(survey: Survey, s: ArealSettings, x: np.ndarray, varying: np.ndarray, family: Family) -> list[Part]:
    if not s.zeros:
        return [Part(survey, s, x, varying, family)]
    return [Part(survey, s, x, varying, Units(survey.transform)), Part(survey, s, x, varying, PRESENT, PRESENCE)]


def presence_trials(rows: Rows, cell: np.ndarray) -> Rows:
    """Whether each value is other than zero. A subject's k visits are worth k / (1 + (k - 1) c) trials together, where
    c is the correlation between them: one less the variance within subjects over that within cells."""
    trials = rows.presence()
    if rows.subject is None:
        return trials
    least = np.full(rows.y.shape[1], 1e-9)
    among = pooled_variance(trials.y, cell, pooled_variance(trials.y, rows.area, least, fewest=1))
    correlation = np.clip(1 - pooled_variance(trials.y, rows.subject, 0 * least, fewest=1) / among, 0, 1)
    visits = sum_by(rows.subject, ~np.isnan(rows.y), rows.subject.max() + 1)[rows.subject]
    worth = 1 / (1 + np.maximum(visits - 1, 0) * correlation)
    return trials._replace(y=worth * trials.y, size=worth)
