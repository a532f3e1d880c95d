"""The areal model as the engine, the commands and the analyses see it."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import PositiveFloat
from threadpoolctl import threadpool_limits

from raysampler.contract.base import RunFileModel
from raysampler.contract.capabilities import Fold, Gallery, Inputs, ResultTable, Simulation
from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.models.areal import simulation
from raysampler.models.areal.data import OUTLINE, clean_tables, read_survey
from raysampler.models.areal.derived import (
    area_means,
    coefficients,
    family_of,
    precision_gain,
    stored_rows,
)
from raysampler.models.areal.description import describe_data, describe_priors
from raysampler.models.areal.families import Counts, Estimates, Family, Rows, Units
from raysampler.models.areal.folds import choose_withheld, deviances, predict_directly
from raysampler.models.areal.general_sweep import GeneralSampler
from raysampler.models.areal.priors import resolve_priors
from raysampler.models.areal.results import options
from raysampler.models.areal.settings import INTERCEPT, ArealSettings, CarName, DynamicsName, Structure
from raysampler.models.areal.suitability import doubts
from raysampler.models.areal.sweep import Sampler
from raysampler.models.areal.transform import Transform
from raysampler.readers.ids import listed

_OPTIONAL_KEYS = ("categorical", "family", "car", "dynamics", "noise")


class Areal(RunFileModel[ArealSettings]):
    """Means or rates by area and time, from units, estimates or counts. Its keywords are the run file's keys."""

    kind = "areal"
    settings_type = ArealSettings
    sources = ("observations", "covariates", "areas", "adjacency", "outlines")
    sizes = {"areas": 100, "steps": 10, "outcomes": 2, "regions": 3, "units": 10_000}
    replicate_needs: tuple[str, ...] = Units.needs
    key_variables = ("beta", "rho_v", "persistence", "tau2_eta", "sigma_u", "mu")

    def load(self, settings: ArealSettings) -> Inputs:
        survey = self._survey = read_survey(settings)
        predictors, self._settings = survey.predictors, settings.model_copy(update=dict.fromkeys(self.sources))
        self._outcomes, self._predictors = settings.outcomes, [INTERCEPT, *predictors.names]
        owners = [INTERCEPT, *predictors.owners]
        varying = [p for name in settings.varying for p, owner in enumerate(owners) if owner == name]
        self._varying = np.array(varying, dtype=np.int64)
        self._centre, self._scale = np.zeros(len(self._predictors)), np.ones(len(self._predictors))
        if settings.standardize:
            self._centre[1:], self._scale[1:] = predictors.x.mean(axis=(0, 2)), predictors.x.std(axis=(0, 2))
        self._measured = np.flatnonzero(~np.isnan(survey.rows.y).all(axis=1))
        self._family: Family = Estimates() if settings.standard_errors else Units(survey.transform)
        if settings.family != "normal":
            self._family = Counts(settings.family == "binomial")
        self.replicate_needs, x = self._family.needs, self._design()
        with threadpool_limits(1):
            self._spread = self._family.spread(survey.rows, self._cells())
            self._priors = resolve_priors(settings.priors, self._spread, x, self._varying, settings.transform == "log")
            self._sampler = self._make_sampler(x)
        return Inputs(self._keys(settings), clean_tables(survey, settings))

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
        state = {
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
        return sampler.begin(state, sweep)

    def sweep(self, state: State, sweep: Sweep) -> None:
        self._sampler.sweep(state, sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        sampler, position = self._sampler, self._sampler.position
        plain = ("beta", "tau2_eta", "rho_eta", "rho_v", "persistence")
        draw: dict[str, Any] = {name: state[name] for name in plain if name in state}
        draw["eta"] = state["eta"].take(position, axis=0).swapaxes(1, 2)
        if "sigma_delta" in state:
            draw["sigma_delta"] = state["sigma_delta"].take(position, axis=0)
        for effect in ("epsilon", "u"):
            if (root := state.get(f"root_{effect}")) is not None:
                draw[f"sigma_{effect}"] = root @ root.swapaxes(1, 2)
        if "u" in names:
            draw["u"] = sampler.u(state, sweep).take(position, axis=0).swapaxes(0, 1)
        if "mu" in names or "log_density" in names or "y" in names:
            mu = sampler.draw_mu(state, sweep)
            draw["mu"] = mu.take(position, axis=0).swapaxes(0, 1)
            draw["log_density"] = sampler.log_likelihood(state, mu) + self._log_constant
        if "y" in names:
            draw["y"] = self._family.log_densities(self._survey.rows.take(self._measured), draw)
        return draw

    def describe(self) -> list[str]:
        survey, keys, stored = self._survey, self.inputs.settings, self._dims()
        lines = describe_data(survey, self._family, self._sampler, self._settings)
        lines += describe_priors({name: prior for name, prior in keys["priors"].items() if name in stored})
        if unused := sorted(self._settings.priors.model_fields_set - set(keys["priors"])):
            lines.append(f"priors stated for what this model does not have: {listed(unused)}")
        return lines + [f"Warning: {line}" for line in (*survey.warnings, *doubts(keys, survey.rows, self._cells()))]

    def working_bytes(self) -> int:
        sampler, n = self._sampler, len(self._outcomes)
        cell = 3 * n * n + 10 * n + 2 * sampler.predictors
        area = (len(sampler.area_predictors) * n) ** 2 + 3 * n * n + 3 * len(sampler.directions.field) + 20
        cell += 24 * n * isinstance(sampler, GeneralSampler)
        data = len(self._survey.rows.y) * (2 * n + 3)
        if isinstance(self._family, Units):
            data += sampler.units.value.size + 2 * len(sampler.units.step)
        return 8 * (sampler.areas * (sampler.times * cell + area) + data)

    def datasets(self) -> dict[str, xr.Dataset]:
        survey, coords, rows = self._survey, self.coords(), self._survey.rows.take(self._measured)
        shape, dims = (len(survey.times), len(survey.graph), -1), simulation.DIMS["mu"]
        constant: dict[str, Any] = {
            "area_region": ("area", survey.regions[survey.region]),
            "x": (("time", "area", "predictor"), self._design().transpose(2, 0, 1)),
            "predictor_centre": ("predictor", self._centre),
            "predictor_scale": ("predictor", self._scale),
            "unit_area": ("unit", rows.area),
            "unit_time": ("unit", survey.times[rows.step]),
        }
        constant |= {"outline" if name == OUTLINE else name: ("area", v) for name, v in survey.places.items()}
        if self._settings.size_columns:
            constant["unit_size"] = (("unit", "outcome"), rows.size)
        given = survey.rows, self._cells(), shape[0] * shape[1]
        direct, for_mu = self._family.direct(*given), self._family.direct_for_mu(*given)
        constant["units"] = (dims, direct.rows.astype(np.int64).reshape(shape))
        for suffix, one in ({"": for_mu, "_original": direct} if for_mu else {"": direct}).items():
            constant[f"direct{suffix}"] = (dims, one.mean.reshape(shape))
            constant[f"direct_se{suffix}"] = (dims, one.se.reshape(shape))
        groups = {
            "observed_data": xr.Dataset({"y": (("unit", "outcome"), rows.y)}),
            "constant_data": xr.Dataset(constant),
        }
        return {name: data.assign_coords({dim: coords[str(dim)] for dim in data.dims}) for name, data in groups.items()}

    def headline(self, run: xr.DataTree) -> pd.DataFrame:
        """The latest measured step's means in the first few areas, beside their direct estimates."""
        survey, rows, kept = self._survey, self._survey.rows, run["posterior"].data_vars
        if "mu" not in kept or (survey.transform.name != "none" and "sigma_delta" not in kept):
            return pd.DataFrame()
        step, areas = int(rows.step[self._measured].max()), min(max(15 // len(self._outcomes), 1), len(survey.graph))
        draws = area_means(run).isel(time=step, area=slice(areas)).to_numpy()
        here = rows.take(np.flatnonzero((rows.step == step) & (rows.area < areas)))
        count, direct, _ = self._family.direct(here, here.area, areas)
        labels = {"area": survey.graph.ids} | ({"name": survey.places["name"]} if "name" in survey.places else {})
        table = {name: values[:areas].repeat(len(self._outcomes)) for name, values in labels.items()}
        table |= {"time": survey.times[step], "outcome": np.tile(self._outcomes, areas)}
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=(0, 1)).reshape(2, -1)
        table |= {"mean": draws.mean(axis=(0, 1), dtype=float).ravel(), "5%": lower, "95%": upper}
        return pd.DataFrame(
            table | {"direct": direct.ravel(), f"{self._family.noun}s": count.ravel().astype(int)}
        ).head(15)

    @staticmethod
    def derived(run: xr.DataTree) -> Mapping[str, Callable[[xr.DataTree], xr.DataArray]]:
        return {"area_mean": area_means, "coefficient": coefficients}

    @staticmethod
    def notes(run: xr.DataTree, variables: Collection[str]) -> list[str]:
        settings, family, notes = json.loads(run.attrs["settings"]), family_of(run), []
        scale, means, effects = {
            "normal": (settings["transform"], "area means in the original units", "effects"),
            "poisson": ("log", "rates or relative risks", "risk ratios"),
            "binomial": ("logit", "probabilities", "odds ratios"),
        }[family]
        if scale != "none" and "area_mean" not in variables and list(variables) != ["coefficient"]:
            notes.append(f"mu is on the {scale} scale. For {means}, use -v area_mean.")
        if settings["predictors"] and (not variables or "beta" in variables):
            per = "standard deviation" if settings["standardize"] else "unit"
            if settings["standardize"] or family != "normal":
                notes.append(f"beta is per {per} of each predictor. For {effects} per unit, use -v coefficient.")
        if "coefficient" in variables:
            notes.append(f"coefficient holds {effects} for one unit of each predictor as given.")
        return notes

    @staticmethod
    def cautions(run: xr.DataTree) -> list[str]:
        from raysampler.models.areal.results.agreement import disagreements

        return doubts(json.loads(run.attrs["settings"]), *stored_rows(run)) + disagreements(run)

    @staticmethod
    def is_discrete(run: xr.DataTree) -> bool:
        return family_of(run) != "normal"

    @staticmethod
    def log_jacobian(run: xr.DataTree) -> Mapping[str, np.ndarray]:
        """What each row's log likelihood gains as a density of y itself, and not of its transform."""
        settings, y = json.loads(run.attrs["settings"]), run["observed_data"]["y"].to_numpy()
        slopes = Transform(settings["transform"], np.array(settings.get("log_offset", 0))).log_slope(y)
        return {"y": np.where(np.isnan(y), 0, slopes).sum(axis=1)}

    @staticmethod
    def result_tables(run: xr.DataTree) -> Mapping[str, ResultTable]:
        from raysampler.models.areal import tables

        return tables.result_tables(run)

    @staticmethod
    def also_exported(run: xr.DataTree) -> list[str]:
        from raysampler.models.areal import tables

        return tables.also_exported(run)

    @staticmethod
    def export_columns(run: xr.DataTree, variable: str, summary: xr.Dataset) -> xr.Dataset:
        from raysampler.models.areal import tables

        return tables.export_columns(run, variable, summary)

    @staticmethod
    def place_ids(run: xr.DataTree) -> list[str]:
        return run["constant_data"]["area"].to_numpy().tolist()

    @staticmethod
    def gallery(
        run: xr.DataTree,
        outlines: Mapping[str, Any] | None,
        *,
        weights: options.WeightsOption = None,
        weight: options.WeightOption = None,
        by: Annotated[str | None, "region, or a column of `groups` or `weights`."] = None,
        groups: options.GroupsOption = None,
        level: options.Level = 0.9,
        units: options.UnitsOption = None,
        total_units: options.TotalUnitsOption = None,
    ) -> Gallery:
        from raysampler.models.areal.figures.gallery import gallery

        grouping = {"weights": weights, "weight": weight, "by": by, "groups": groups}
        return gallery(run, outlines, grouping, level, units, total_units)

    def precision(self, posterior: xr.Dataset) -> pd.DataFrame:
        return precision_gain(posterior["mu"], self.datasets()["constant_data"]["direct_se"])

    def observed(self) -> pd.DataFrame:
        return self._values(np.arange(len(self._survey.rows.y)), "value")

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return _predict(self._family, self._survey.rows, draw, rng)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        survey, structure = self._survey, self._settings.structure
        values = simulation.draw_parameters(rng, self._priors, len(survey.graph), len(survey.regions), structure)
        given = survey.graph, survey.region, self._design(), self._varying, structure
        values = simulation.draw_effects(rng, values, *given)
        return {name: values[name] for name in self._dims()}

    def folds(self, scheme: str | None, count: int, rng: np.random.Generator, share: float | None) -> Iterator[Fold]:
        survey, family, scheme = self._survey, self._family, scheme or "units"
        binary = family == Counts(binomial=True) and np.nanmax(survey.rows.size) == 1
        for hidden in choose_withheld(survey, scheme, count, rng, share):
            rows = survey.rows.take(np.flatnonzero(hidden))
            seen, (mean, sd) = ~np.isnan(rows.y), predict_directly(survey, family, scheme, hidden)
            withheld = self._values(np.flatnonzero(hidden), "actual").assign(baseline=mean[seen])
            withheld = withheld if binary else withheld.assign(baseline_sd=sd[seen])
            withheld = withheld.assign(size=rows.size[seen]) if isinstance(family, Counts) else withheld
            model = self._with_values(np.where(hidden[:, None], np.nan, survey.rows.y))
            predict = partial(_probabilities, rows) if binary else partial(_predict, family, rows)
            yield Fold(model, withheld, self.replicate_needs, predict, bool(binary))

    def own_scores(self, predictions: pd.DataFrame) -> Mapping[str, pd.DataFrame]:
        if not isinstance(self._family, Counts):
            return {}
        return {"Mean deviance of the expected counts; lower is better.": deviances(self._family, predictions)}

    @classmethod
    def simulate(
        cls,
        rng: np.random.Generator,
        *,
        family: Annotated[
            simulation.RowKind, "normal units, poisson or binomial counts, or direct estimates."
        ] = "normal",
        car: Annotated[CarName, "proper or leroux."] = "proper",
        dynamics: Annotated[DynamicsName, "random_walk or ar1."] = "random_walk",
        noise: Annotated[bool, "Whether mu has independent noise."] = True,
        events: Annotated[PositiveFloat, "For counts, about how many the median area has in a step."] = 20.0,
        **sizes: int,
    ) -> Simulation:
        sizes = cls.sizes | sizes
        graph, areas = simulation.random_map(rng, sizes["areas"], sizes["regions"])
        shape = sizes["steps"], sizes["outcomes"], sizes["units"]
        return simulation.simulate_on(rng, graph, areas, *shape, family, Structure(car, dynamics, noise), events)

    @classmethod
    def calibration_case(
        cls,
        rng: np.random.Generator,
        *,
        family: simulation.RowKind = "normal",
        car: CarName = "proper",
        dynamics: DynamicsName = "random_walk",
        noise: bool = True,
    ) -> tuple[Self, Draw]:
        sizes = {"areas": 12, "steps": 4, "outcomes": 2, "regions": 2, "units": 120}
        inputs = cls.simulate(rng, family=family, car=car, dynamics=dynamics, noise=noise, **sizes).inputs
        scale = 0.1 if family in ("poisson", "binomial") else 1.0
        priors = {
            "beta": {"sd": 2.0 * scale**0.5},
            "sigma_delta": {"df": 6, "scale": [[3, 1], [1, 3]]},
            "sigma_epsilon": {"df": 6, "scale": 0.6 * scale},
            "sigma_u": {"df": 6, "scale": 2 * scale},
            "tau2_eta": {"shape": 3, "scale": 2 * scale},
        }
        rows = inputs.tables["observations"]
        if family != "normal":  # from a few events a cell to a few hundred, or errors like the effects in size
            size = np.ceil(rng.lognormal(1.5, 1.5, len(rows)))
            rows[rows.columns[-1]] = 2 / np.sqrt(size) if family == "direct" else size
        if family == "binomial":
            rows[["y1", "y2"]] *= 0
        design = cls(**inputs.settings, **inputs.tables, priors=priors)
        truth, observed = design.draw_prior(rng), design._survey.rows
        y = design._family.draw(observed, truth, rng)
        return design._with_values(np.where(np.isnan(observed.y), np.nan, y)), truth

    def _make_sampler(self, x: np.ndarray) -> Sampler:
        """The paper's structure with normal data has a sampler of its own, which knows more shortcuts."""
        survey, family, structure = self._survey, self._family, self._settings.structure
        given, rows = (survey.graph.matrix(), survey.region, x, self._varying, self._priors), survey.rows
        self._log_constant = 0.0  # what the sampler's sums by cell leave out of the log likelihood
        if isinstance(family, Counts):
            counted = GeneralSampler(*given, structure)
            counted.observe_counts(*rows, family.binomial)
            self._log_constant = float(np.nansum(family.log_constant(rows)))
            return counted
        sampler = Sampler(*given) if structure == simulation.PAPER else GeneralSampler(*given, structure)
        if isinstance(family, Estimates):
            sampler.observe_estimates(*rows)
            cells = len(survey.times), len(survey.graph), len(self._outcomes)
            best = np.nan_to_num(family.direct(rows, self._cells(), cells[0] * cells[1]).mean).reshape(cells)
            self._log_constant = float(family.log_densities(rows, {"mu": best}).sum())
        else:
            sampler.observe(rows.area, rows.step, survey.transform.forward(rows.y))
        return sampler

    def _keys(self, settings: ArealSettings) -> dict[str, Any]:
        """Keys that release 0.2.0 lacks are left out at their defaults, so that its stores match the same run file."""
        unchanged = {key for key in _OPTIONAL_KEYS if getattr(settings, key) == ArealSettings.model_fields[key].default}
        keys = settings.model_dump(mode="json", exclude={*self.sources, "reading", *unchanged}, exclude_none=True)
        has = simulation.dims_of(settings.structure, isinstance(self._family, Units), varying=True)
        keys["priors"] = {name: prior for name, prior in self._priors.as_settings().items() if name in has}
        if self._survey.predictors.levels:
            keys["categorical"] = list(self._survey.predictors.levels)
        if settings.transform == "log":
            keys["log_offset"] = self._survey.transform.offset.tolist()
        if settings.reading.genuine:
            keys["reading"] = {"genuine": list(settings.reading.genuine)}
        return keys

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return simulation.dims_of(self._settings.structure, isinstance(self._family, Units), len(self._varying) > 0)

    def _design(self) -> np.ndarray:
        """x as the model sees it: (J, P, T), led by the intercept."""
        return (np.insert(self._survey.predictors.x, 0, 1.0, axis=1) - self._centre[:, None]) / self._scale[:, None]

    def _cells(self) -> np.ndarray:
        return self._survey.rows.step * len(self._survey.graph) + self._survey.rows.area

    def _with_values(self, y: np.ndarray) -> Self:
        observations = self.inputs.tables["observations"].copy()
        observations[self._outcomes] = y
        return self.from_inputs(Inputs(self.inputs.settings, self.inputs.tables | {"observations": observations}))

    def _values(self, rows: np.ndarray, column: str) -> pd.DataFrame:
        """A row for each measured value of the given units."""
        survey, (area, step, y, _) = self._survey, self._survey.rows
        unit, outcome = np.nonzero(~np.isnan(y[rows]))
        unit, names = rows[unit], np.array(self._outcomes, dtype=object)[outcome]
        labels = {"unit": unit, "area": survey.graph.ids[area[unit]], "time": survey.times[step[unit]]}
        return pd.DataFrame(labels | {"outcome": names, "group": names, column: y[unit, outcome]})


def _predict(family: Family, rows: Rows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    return family.draw(rows, draw, rng)[~np.isnan(rows.y)]


def _probabilities(rows: Rows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    return Counts(binomial=True).rate(rows.mu(draw))[~np.isnan(rows.y)]
