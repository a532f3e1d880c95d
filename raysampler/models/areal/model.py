"""The areal model as the engine, the commands and the analyses see it."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from raysampler.contract.base import RunFileModel
from raysampler.contract.capabilities import Fold, Gallery, Inputs, ResultTable, Simulation
from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.models.areal import simulation
from raysampler.models.areal.data import OUTLINE, clean_tables, read_survey
from raysampler.models.areal.derived import WeightsOption, area_means, precision_gain, summarise_groups
from raysampler.models.areal.folds import choose_withheld, predict_directly
from raysampler.models.areal.priors import measure_spread, resolve_priors
from raysampler.models.areal.settings import INTERCEPT, ArealSettings
from raysampler.models.areal.sweep import Sampler
from raysampler.models.areal.transform import Transform
from raysampler.readers.ids import counted, listed


class Areal(RunFileModel[ArealSettings]):
    """Means of several outcomes by area and time, from sampled units. The keywords are the run file's [model] keys."""

    kind = "areal"
    settings_type = ArealSettings
    sources = ("observations", "covariates", "areas", "adjacency", "outlines")
    sizes = {"areas": 100, "steps": 10, "outcomes": 2, "regions": 3, "units": 10_000}
    replicate_needs = ("mu", "sigma_delta")
    key_variables = ("beta", "rho_v", "tau2_eta", "sigma_u", "mu")

    def load(self, settings: ArealSettings) -> Inputs:
        survey = self._survey = read_survey(settings)
        self._outcomes, self._predictors = settings.outcomes, [INTERCEPT, *settings.predictors]
        self._varying = np.array([self._predictors.index(name) for name in settings.varying], dtype=np.int64)
        self._centre, self._scale = np.zeros(len(self._predictors)), np.ones(len(self._predictors))
        if settings.standardize:
            self._centre[1:], self._scale[1:] = survey.x.mean(axis=(0, 2)), survey.x.std(axis=(0, 2))
        self._measured = np.flatnonzero(~np.isnan(survey.y).all(axis=1))
        x, y = self._design(), survey.transform.forward(survey.y)
        with threadpool_limits(1):
            self._spread = measure_spread(y, survey.area, self._cells())
            self._priors = resolve_priors(settings.priors, self._spread, x, self._varying, settings.transform == "log")
            self._sampler = Sampler(survey.graph.matrix(), survey.region, x, self._varying, self._priors)
            self._sampler.observe(survey.area, survey.step, y)

        keys = settings.model_dump(mode="json", exclude={*self.sources, "reading"}, exclude_none=True)
        keys["priors"] = self._priors.as_settings()
        if settings.transform == "log":
            keys["log_offset"] = survey.transform.offset.tolist()
        if settings.reading.genuine:
            keys["reading"] = {"genuine": list(settings.reading.genuine)}
        return Inputs(keys, clean_tables(survey, settings))

    def variables(self) -> Mapping[str, Variable]:
        return {
            **{name: Variable(dims) for name, dims in self._dims().items()},
            "log_density": Variable(group="sample_stats"),
            "y": Variable(("unit",), optional=True, group="log_likelihood"),
        }

    def coords(self) -> Mapping[str, Any]:
        coords = {
            "time": self._survey.times,
            "area": list(self._survey.graph.ids),
            "region": list(self._survey.regions),
            "outcome": self._outcomes,
            "outcome_bis": self._outcomes,
            "predictor": self._predictors,
            "unit": self._measured,
        }
        return coords | ({"varying": [self._predictors[p] for p in self._varying]} if len(self._varying) else {})

    def start(self, sweep: Sweep) -> State:
        rng, sampler, spread = sweep.rng("start"), self._sampler, self._spread
        n, fields = len(self._outcomes), self._priors.tau2_scale.shape
        size = (sampler.design.x**2).mean(axis=(0, 2))

        def diagonal(typical: np.ndarray, count: int) -> np.ndarray:
            return (typical * rng.lognormal(0, 0.5, n) * rng.lognormal(0, 0.25, (count, n)))[:, None] * np.eye(n)

        def inside(bounds: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
            return bounds[0] + (bounds[1] - bounds[0]) * rng.uniform(0.05, 0.95, shape)

        beta = rng.normal(0, 0.3 * np.sqrt(np.outer(spread.total, 1 / size)))
        beta[:, 0] += spread.mean
        return {
            "beta": beta,
            "eta": np.zeros((sampler.areas, fields[1], n)),
            "walk": np.zeros((sampler.areas, sampler.times, n)),
            "sigma_delta": diagonal(spread.within_cell, sampler.areas),
            "root_epsilon": diagonal(0.2 * np.sqrt(spread.within_area), sampler.regions),
            "root_u": diagonal(0.2 * np.sqrt(spread.within_area), sampler.regions),
            "tau2_eta": 0.3 * np.outer(spread.total, 1 / size[self._varying]) * rng.lognormal(0, 1, fields),
            "rho_eta": inside(self._priors.rho_eta, fields),
            "rho_v": inside(self._priors.rho_v, (n,)),
            "rho_step": np.ones(n),
            "data_share": np.full(fields, 0.1),
        }

    def sweep(self, state: State, sweep: Sweep) -> None:
        self._sampler.sweep(state, sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        sampler, position = self._sampler, self._sampler.position
        draw: dict[str, Any] = {name: state[name] for name in ("beta", "tau2_eta", "rho_eta", "rho_v")}
        draw["eta"] = state["eta"].take(position, axis=0).swapaxes(1, 2)
        draw["sigma_delta"] = state["sigma_delta"].take(position, axis=0)
        for effect in ("epsilon", "u"):
            root = state[f"root_{effect}"]
            draw[f"sigma_{effect}"] = root @ root.swapaxes(1, 2)
        if "u" in names:
            draw["u"] = sampler.u(state, sweep).take(position, axis=0).swapaxes(0, 1)
        if "mu" in names or "log_density" in names or "y" in names:
            mu = sampler.draw_mu(state, sweep)
            draw["mu"] = mu.take(position, axis=0).swapaxes(0, 1)
            draw["log_density"] = sampler.log_likelihood(state, mu)
        if "y" in names:
            draw["y"] = self._unit_log_densities(draw["mu"], draw["sigma_delta"])
        return draw

    def describe(self) -> list[str]:
        survey, sampler, settings = self._survey, self._sampler, self.inputs.settings
        graph, times, filled = survey.graph, survey.times, sampler.occupied
        lines = [
            *survey.notes,
            f"{counted(len(graph), 'area')} in {counted(len(survey.regions), 'region')}, swept as "
            f"{counted(sampler.blocks, 'block')} in {counted(len(sampler.colour_start) - 1, 'colour')}",
            f"{counted(len(times), 'step')} from {times[0]} to {times[-1]}",
            f"{counted(len(self._measured), 'unit')} in {filled.sum():,} of the {filled.size:,} area-steps",
        ]
        if blank := len(survey.y) - len(self._measured):
            lines.append(f"{counted(blank, 'row')} left out for having no outcome")
        for what, labels in (
            ("areas", graph.ids[~filled[sampler.position].any(axis=1)]),
            ("steps", times[~filled.any(axis=0)]),
        ):
            if len(labels):
                lines.append(f"{what} with no units, estimated from the rest: {listed(labels)}")
        for name, column, offset in zip(self._outcomes, survey.y.T, survey.transform.offset, strict=True):
            scale = {"none": "", "sqrt": ", modelled as its square root", "log": f", modelled as log(y + {offset:.4g})"}
            lines.append(
                f"outcome {name}: {np.nanmin(column):.4g} to {np.nanmax(column):.4g}, {(column == 0).sum():,} zeros, "
                f"{np.isnan(column[self._measured]).sum():,} missing{scale[survey.transform.name]}"
            )
        for p, name in enumerate(self._predictors[1:]):
            traits = ["by area and step" if sampler.design.moving[p + 1] else "constant in time"]
            traits += ["standardised"] * settings["standardize"]
            low, high = survey.x[:, p].min(), survey.x[:, p].max()
            lines.append(f"predictor {name}: {low:.4g} to {high:.4g}, {', '.join(traits)}")
        lines.append(f"varying by area: {listed(settings['varying']) or 'nothing'}")
        priors = {name: prior for name, prior in settings["priors"].items() if name in self._dims()}
        return lines + [
            f"prior {name}: " + ", ".join(f"{key} {_brief(value)}" for key, value in prior.items())
            for name, prior in priors.items()
        ]

    def working_bytes(self) -> int:
        sampler, n = self._sampler, len(self._outcomes)
        cell = 3 * n * n + 10 * n + 2 * sampler.predictors
        area = (len(sampler.area_predictors) * n) ** 2 + 3 * n * n + 3 * len(sampler.directions.field) + 20
        data = sampler.units.value.size + 2 * len(sampler.units.step) + len(self._survey.y) * (n + 3)
        return 8 * (sampler.areas * (sampler.times * cell + area) + data)

    def datasets(self) -> dict[str, xr.Dataset]:
        survey, coords, rows = self._survey, self.coords(), self._measured
        shape, dims = (len(survey.times), len(survey.graph), -1), simulation.DIMS["mu"]
        constant: dict[str, Any] = {
            "area_region": ("area", survey.regions[survey.region]),
            "x": (("time", "area", "predictor"), self._design().transpose(2, 0, 1)),
            "predictor_centre": ("predictor", self._centre),
            "predictor_scale": ("predictor", self._scale),
            "unit_area": ("unit", survey.area[rows]),
            "unit_time": ("unit", survey.times[survey.step[rows]]),
        }
        constant |= {"outline" if name == OUTLINE else name: ("area", v) for name, v in survey.places.items()}
        scales = {"": survey.transform.forward(survey.y)}
        scales |= {} if survey.transform.name == "none" else {"_original": survey.y}
        for suffix, y in scales.items():
            count, mean, variance = summarise_groups(self._cells(), y, shape[0] * shape[1])
            constant["units"] = (dims, count.astype(np.int64).reshape(shape))
            constant[f"direct{suffix}"] = (dims, mean.reshape(shape))
            constant[f"direct_se{suffix}"] = (dims, np.sqrt(variance / np.maximum(count, 1)).reshape(shape))
        groups = {
            "observed_data": xr.Dataset({"y": (("unit", "outcome"), survey.y[rows])}),
            "constant_data": xr.Dataset(constant),
        }
        return {name: data.assign_coords({dim: coords[str(dim)] for dim in data.dims}) for name, data in groups.items()}

    def headline(self, run: xr.DataTree) -> pd.DataFrame:
        """The latest measured step's means in the first few areas, beside their direct estimates."""
        survey, kept = self._survey, run["posterior"].data_vars
        if "mu" not in kept or (survey.transform.name != "none" and "sigma_delta" not in kept):
            return pd.DataFrame()
        step, areas = int(survey.step[self._measured].max()), min(max(15 // len(self._outcomes), 1), len(survey.graph))
        draws = area_means(run).isel(time=step, area=slice(areas)).to_numpy()
        here = (survey.step == step) & (survey.area < areas)
        count, direct, _ = summarise_groups(survey.area[here], survey.y[here], areas)
        labels = {"area": survey.graph.ids} | ({"name": survey.places["name"]} if "name" in survey.places else {})
        table = {name: values[:areas].repeat(len(self._outcomes)) for name, values in labels.items()}
        table |= {"time": survey.times[step], "outcome": np.tile(self._outcomes, areas)}
        quantiles = np.quantile(draws, [0.5, 0.05, 0.95], axis=(0, 1)).reshape(3, -1)
        table |= dict(zip(("median", "5%", "95%"), quantiles, strict=True))
        return pd.DataFrame(table | {"direct": direct.ravel(), "units": count.ravel().astype(int)}).head(15)

    @staticmethod
    def derived(run: xr.DataTree) -> Mapping[str, Callable[[xr.DataTree], xr.DataArray]]:
        return {"area_mean": area_means}

    @staticmethod
    def notes(run: xr.DataTree, variables: Collection[str]) -> list[str]:
        transform = json.loads(run.attrs["settings"])["transform"]
        if transform == "none" or "area_mean" in variables:
            return []
        return [f"mu is on the {transform} scale. For area means in the original units, use -v area_mean."]

    @staticmethod
    def result_tables(run: xr.DataTree) -> Mapping[str, ResultTable]:
        from raysampler.models.areal import tables

        return {"estimates": tables.estimates, "change": tables.change, "totals": tables.totals}

    @staticmethod
    def place_ids(run: xr.DataTree) -> list[str]:
        return run["constant_data"]["area"].to_numpy().tolist()

    @staticmethod
    def gallery(run: xr.DataTree, outlines: Mapping[str, Any] | None, *, weights: WeightsOption = None) -> Gallery:
        from raysampler.models.areal import figures

        return figures.gallery(run, outlines, weights)

    def precision(self, posterior: xr.Dataset) -> pd.DataFrame:
        return precision_gain(posterior["mu"], self.datasets()["constant_data"]["direct_se"])

    def observed(self) -> pd.DataFrame:
        return self._values(np.arange(len(self._survey.y)), "value")

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return self._predictor(np.arange(len(self._survey.y)))(draw, rng)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        survey = self._survey
        values = simulation.draw_parameters(rng, self._priors, len(survey.graph), len(survey.regions))
        values = simulation.draw_effects(rng, values, survey.graph, survey.region, self._design(), self._varying)
        return {name: values[name] for name in self._dims()}

    def folds(self, scheme: str | None, count: int, rng: np.random.Generator, share: float | None) -> Iterator[Fold]:
        survey, scheme = self._survey, scheme or "units"
        for hidden in choose_withheld(survey, scheme, count, rng, share):
            rows, seen = np.flatnonzero(hidden), ~np.isnan(survey.y[hidden])
            mean, sd = predict_directly(survey, scheme, hidden)
            withheld = self._values(rows, "actual").assign(baseline=mean[seen], baseline_sd=sd[seen])
            model = self._with_values(np.where(hidden[:, None], np.nan, survey.y))
            yield Fold(model, withheld, self.replicate_needs, self._predictor(rows))

    @classmethod
    def simulate(cls, rng: np.random.Generator, **sizes: int) -> Simulation:
        graph, areas = simulation.random_map(rng, sizes["areas"], sizes["regions"])
        return simulation.simulate_on(rng, graph, areas, sizes["steps"], sizes["outcomes"], sizes["units"])

    @classmethod
    def calibration_case(cls, rng: np.random.Generator) -> tuple[Self, Draw]:
        inputs = cls.simulate(rng, areas=12, steps=4, outcomes=2, regions=2, units=120).inputs
        priors = {
            "beta": {"sd": 2.0},
            "sigma_delta": {"df": 6, "scale": [[3, 1], [1, 3]]},
            "sigma_epsilon": {"df": 6, "scale": 0.6},
            "sigma_u": {"df": 6, "scale": 2},
            "tau2_eta": {"shape": 3, "scale": 2},
        }
        design = cls(**inputs.settings, **inputs.tables, priors=priors)
        truth, survey = design.draw_prior(rng), design._survey
        y = simulation.draw_units(rng, truth["mu"], truth["sigma_delta"], survey.area, survey.step)
        return design._with_values(np.where(np.isnan(survey.y), np.nan, y)), truth

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return {name: dims for name, dims in simulation.DIMS.items() if len(self._varying) or "varying" not in dims}

    def _design(self) -> np.ndarray:
        """x as the model sees it: (J, P, T), led by the intercept."""
        return (np.insert(self._survey.x, 0, 1.0, axis=1) - self._centre[:, None]) / self._scale[:, None]

    def _cells(self) -> np.ndarray:
        return self._survey.step * len(self._survey.graph) + self._survey.area

    def _with_values(self, y: np.ndarray) -> Self:
        observations = self.inputs.tables["observations"].copy()
        observations[self._outcomes] = y
        return self.from_inputs(Inputs(self.inputs.settings, self.inputs.tables | {"observations": observations}))

    def _values(self, rows: np.ndarray, column: str) -> pd.DataFrame:
        """A row for each measured value of the given units."""
        survey = self._survey
        unit, outcome = np.nonzero(~np.isnan(survey.y[rows]))
        unit, names = rows[unit], np.array(self._outcomes, dtype=object)[outcome]
        labels = {"unit": unit, "area": survey.graph.ids[survey.area[unit]], "time": survey.times[survey.step[unit]]}
        return pd.DataFrame(labels | {"outcome": names, "group": names, column: survey.y[unit, outcome]})

    def _predictor(self, rows: np.ndarray) -> partial[np.ndarray]:
        survey = self._survey
        return partial(_predict, survey.transform, survey.area[rows], survey.step[rows], ~np.isnan(survey.y[rows]))

    def _unit_log_densities(self, mu: np.ndarray, sigma_delta: np.ndarray) -> np.ndarray:
        """Each unit's log density on the model's scale."""
        survey, rows = self._survey, self._measured
        y, area = survey.y[rows], survey.area[rows]
        residual, covariance = survey.transform.forward(y) - mu[survey.step[rows], area], sigma_delta[area]
        total = np.zeros(len(y))
        for m in range(y.shape[1]):  # each outcome given the measured ones before it
            seen, variance = ~np.isnan(y[:, m]), covariance[:, m, m]
            surprise = np.where(seen, residual[:, m], 0)
            total -= (seen * np.log(2 * np.pi * variance) + surprise**2 / variance) / 2
            gain = covariance[:, :, m] * (seen / variance)[:, None]
            residual = residual - gain * surprise[:, None]
            covariance = covariance - gain[:, :, None] * covariance[:, None, m]
        return total


def _predict(
    transform: Transform, area: np.ndarray, step: np.ndarray, seen: np.ndarray, draw: Draw, rng: np.random.Generator
) -> np.ndarray:
    return transform.back(simulation.draw_units(rng, draw["mu"], draw["sigma_delta"], area, step))[seen]


def _brief(value: Any) -> str:
    return f"[{', '.join(map(_brief, value))}]" if isinstance(value, list) else f"{value:.4g}"
