"""The areal model as the engine, the commands and the analyses see it."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import PositiveFloat, PositiveInt
from threadpoolctl import threadpool_limits

from raysampler.contract.base import RunFileModel
from raysampler.contract.capabilities import Fold, Gallery, Inputs, ResultTable, Simulation
from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.models.areal import simulation, stored
from raysampler.models.areal.calibration import calibration_keys
from raysampler.models.areal.data import clean_tables, read_survey
from raysampler.models.areal.derived import (
    area_means,
    coefficients,
    family_of,
    mean_needs,
    means_of,
    precision_gain,
    presence,
    stored_rows,
)
from raysampler.models.areal.description import describe_data, describe_priors, describe_scales
from raysampler.models.areal.families import Counts, Family, Rows, Units, choose_family
from raysampler.models.areal.folds import choose_withheld, deviances, predict_directly
from raysampler.models.areal.parts import make_parts
from raysampler.models.areal.results import options
from raysampler.models.areal.settings import INTERCEPT, ArealSettings, CarName, DynamicsName, Structure
from raysampler.models.areal.smearing import SMEARING, Smearing
from raysampler.models.areal.suitability import doubts
from raysampler.models.areal.survey_simulation import Features, resurvey
from raysampler.models.areal.transform import Transform
from raysampler.readers.ids import listed

_OPTIONAL_KEYS = ("categorical", "family", "car", "dynamics", "noise", "zeros", "unit_predictors", "prior_scale")


class Areal(RunFileModel[ArealSettings]):
    """Means or rates by area and time, from units, estimates or counts. Its keywords are the run file's keys."""

    kind = "areal"
    settings_type = ArealSettings
    sources = ("observations", "covariates", "areas", "adjacency", "outlines")
    sizes = {"areas": 100, "steps": 10, "outcomes": 2, "regions": 3, "units": 10_000}
    replicate_needs: tuple[str, ...] = Units.needs
    key_variables = ("beta", "rho_v", "persistence", "tau2_eta", "sigma_u", "sigma_unit", "presence_beta", "mu")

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
        self._family = choose_family(settings, survey.transform)
        self.replicate_needs = self._family.needs
        with threadpool_limits(1):
            self._parts = make_parts(survey, settings, self._design(), self._varying, self._family)
        self._sampler, self._smearing = self._parts[0].sampler, Smearing(survey, settings) if settings.smears else None
        return Inputs(self._keys(settings), clean_tables(survey, settings))

    def variables(self) -> Mapping[str, Variable]:
        return {
            **{name: Variable(dims) for part in self._parts for name, dims in part.dims().items()},
            **dict.fromkeys(SMEARING if self._smearing else (), Variable(("area", "outcome"))),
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
        optional = {
            "varying": [self._predictors[p] for p in self._varying],
            "subject": list(self._survey.unit_columns.subjects),
            "unit_predictor": self._settings.unit_predictors,
        }
        return coords | {dim: labels for dim, labels in optional.items() if labels}

    def start(self, sweep: Sweep) -> State:
        return {name: values for part in self._parts for name, values in part.start(sweep).items()}

    def sweep(self, state: State, sweep: Sweep) -> None:
        for part in self._parts:
            part.sweep(state, sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        smears, draw = any(name in names for name in SMEARING), dict[str, Any]()
        with_mu = smears or "log_density" in names or "y" in names
        for part in self._parts:
            draw |= part.record(state, sweep, names, with_mu)
        if with_mu:
            draw["log_density"] += draw.pop("presence_log_density", 0.0)
        if self._smearing and smears:
            draw |= self._smearing.draw(draw, sweep.rng("smearing"))
        if "y" in names:
            draw["y"] = self._family.log_densities(self._survey.rows.take(self._measured), draw)
        return draw

    def describe(self) -> list[str]:
        survey, keys, has = self._survey, self.inputs.settings, self.variables()
        lines = describe_data(survey, self._family, self._parts[-1].sampler, self._settings)
        lines += describe_priors({name: prior for name, prior in keys["priors"].items() if name in has})
        if unused := sorted(self._settings.priors.model_fields_set - set(keys["priors"])):
            lines.append(f"priors stated for what this model does not have: {listed(unused)}")
        warnings = [*survey.warnings, *doubts(keys, survey.rows, survey.cells()), survey.repeats]
        return lines + [f"Warning: {line}" for line in warnings if line]

    def working_bytes(self) -> int:
        n = len(self._outcomes)
        rows = 8 * len(self._survey.rows.y) * (2 * n + 3 + (6 * n + 6) * bool(self._smearing))
        return rows + sum(part.working_bytes() for part in self._parts)

    def datasets(self) -> dict[str, xr.Dataset]:
        design = {
            "x": (("time", "area", "predictor"), self._design().transpose(2, 0, 1)),
            "predictor_centre": ("predictor", self._centre),
            "predictor_scale": ("predictor", self._scale),
        }
        return stored.datasets(self._survey, self._family, self._settings, self.coords(), design)

    def headline(self, run: xr.DataTree) -> pd.DataFrame:
        """The latest measured step's means in the first few areas, beside their direct estimates."""
        survey, rows, kept = self._survey, self._survey.rows, run["posterior"].data_vars
        if not set(mean_needs(json.loads(run.attrs["settings"]))) <= set(kept):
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
        zeros = json.loads(run.attrs["settings"]).get("zeros")
        return {"area_mean": area_means, "coefficient": coefficients} | ({"presence": presence} if zeros else {})

    @staticmethod
    def notes(run: xr.DataTree, variables: Collection[str]) -> list[str]:
        return describe_scales(json.loads(run.attrs["settings"]), variables)

    @staticmethod
    def cautions(run: xr.DataTree) -> list[str]:
        from raysampler.models.areal.results.agreement import disagreements

        repeats = str(run["constant_data"].attrs.get("repeats", ""))
        return (
            doubts(json.loads(run.attrs["settings"]), *stored_rows(run))
            + [repeats] * bool(repeats)
            + disagreements(run)
        )

    @staticmethod
    def is_discrete(run: xr.DataTree) -> bool:
        return family_of(run) != "normal" or json.loads(run.attrs["settings"]).get("zeros", False)

    @staticmethod
    def log_jacobian(run: xr.DataTree) -> Mapping[str, np.ndarray]:
        """What each row's log likelihood gains as a density of y itself, and not of its transform."""
        settings, y = json.loads(run.attrs["settings"]), run["observed_data"]["y"].to_numpy()
        y = np.where(y == 0, np.nan, y) if settings.get("zeros") else y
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
        constant = self.datasets()["constant_data"]
        if not self._settings.zeros:
            return precision_gain(posterior["mu"], constant["direct_se"])
        return precision_gain(means_of(posterior, constant, self.inputs.settings), constant["direct_se_original"])

    def observed(self) -> pd.DataFrame:
        return self._values(np.arange(len(self._survey.rows.y)), "value")

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return _predict(self._family, self._survey.rows, draw, rng)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        return {name: values for part in self._parts for name, values in part.draw_prior(rng).items()}

    def folds(self, scheme: str | None, count: int, rng: np.random.Generator, share: float | None) -> Iterator[Fold]:
        survey, family, scheme = self._survey, self._family, scheme or "units"
        binary = family == Counts(binomial=True) and np.nanmax(survey.rows.size) == 1
        needs = (*self.replicate_needs, *(mean_needs(self.inputs.settings) if self._settings.zeros else ()))
        for hidden in choose_withheld(survey, scheme, count, rng, share):
            rows = survey.rows.take(np.flatnonzero(hidden))
            seen, (mean, sd) = ~np.isnan(rows.y), predict_directly(survey, family, scheme, hidden)
            withheld = self._values(np.flatnonzero(hidden), "actual").assign(baseline=mean[seen])
            withheld = withheld if binary else withheld.assign(baseline_sd=sd[seen])
            withheld = withheld.assign(size=rows.size[seen]) if isinstance(family, Counts) else withheld
            model = self._with_values(np.where(hidden[:, None], np.nan, survey.rows.y))
            predict = partial(_probabilities, rows) if binary else partial(_predict, family, rows)
            yield Fold(model, withheld, tuple(dict.fromkeys(needs)), predict, bool(binary))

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
        zeros: Annotated[bool, "Whether about half of the values are zero, and the rest squares."] = False,
        visits: Annotated[PositiveInt, "How many times each unit is measured."] = 1,
        unit_predictors: Annotated[bool, "Whether each unit has its own value of a predictor."] = False,
        survey_weight: Annotated[bool, "Whether units with high values are sampled more often."] = False,
        **sizes: int,
    ) -> Simulation:
        sizes = cls.sizes | sizes
        graph, areas = simulation.random_map(rng, sizes["areas"], sizes["regions"])
        shape, structure = (sizes["steps"], sizes["outcomes"], sizes["units"]), Structure(car, dynamics, noise)
        plain = simulation.simulate_on(rng, graph, areas, *shape, family, structure, events)
        features = Features(zeros, visits, unit_predictors, survey_weight)
        return plain if features == Features() else resurvey(rng, plain, graph, structure, features)

    @classmethod
    def calibration_case(
        cls,
        rng: np.random.Generator,
        *,
        family: simulation.RowKind = "normal",
        car: CarName = "proper",
        dynamics: DynamicsName = "random_walk",
        noise: bool = True,
        zeros: bool = False,
        unit: bool = False,
        unit_predictors: bool = False,
    ) -> tuple[Self, Draw]:
        options: dict[str, Any] = {"family": family, "car": car, "dynamics": dynamics, "noise": noise, "zeros": zeros}
        options |= {"visits": 3 if unit else 1, "unit_predictors": unit_predictors}
        inputs = cls.simulate(rng, **options, areas=12, steps=4, outcomes=2, regions=2, units=120).inputs
        design = cls(**calibration_keys(rng, inputs, family))
        truth, observed = design.draw_prior(rng), design._survey.rows
        y = design._family.draw(observed, truth, rng)
        return design._with_values(np.where(np.isnan(observed.y), np.nan, y)), truth

    def _keys(self, settings: ArealSettings) -> dict[str, Any]:
        """Keys that release 0.2.0 lacks are left out at their defaults, so that its stores match the same run file."""
        unchanged = {key for key in _OPTIONAL_KEYS if getattr(settings, key) == ArealSettings.model_fields[key].default}
        keys = settings.model_dump(mode="json", exclude={*self.sources, "reading", *unchanged}, exclude_none=True)
        keys["priors"] = {name: prior for part in self._parts for name, prior in part.prior_settings().items()}
        if settings.transform != "none" and (settings.zeros or settings.smears):
            keys["back_transform"] = "smearing" if settings.smears else "normal"
        else:
            keys.pop("back_transform", None)
        if self._survey.predictors.levels:
            keys["categorical"] = list(self._survey.predictors.levels)
        if settings.transform == "log":
            keys["log_offset"] = self._survey.transform.offset.tolist()
        if settings.reading.genuine:
            keys["reading"] = {"genuine": list(settings.reading.genuine)}
        return keys

    def _design(self) -> np.ndarray:
        """x as the model sees it: (J, P, T), led by the intercept."""
        return (np.insert(self._survey.predictors.x, 0, 1.0, axis=1) - self._centre[:, None]) / self._scale[:, None]

    def _with_values(self, y: np.ndarray) -> Self:
        observations = self.inputs.tables["observations"].copy()
        observations[self._outcomes] = y
        return self.from_inputs(Inputs(self.inputs.settings, self.inputs.tables | {"observations": observations}))

    def _values(self, rows: np.ndarray, column: str) -> pd.DataFrame:
        """A row for each measured value of the given units."""
        survey, (area, step, y, *_) = self._survey, self._survey.rows
        unit, outcome = np.nonzero(~np.isnan(y[rows]))
        unit, names = rows[unit], np.array(self._outcomes, dtype=object)[outcome]
        labels = {"unit": unit, "area": survey.graph.ids[area[unit]], "time": survey.times[step[unit]]}
        return pd.DataFrame(labels | {"outcome": names, "group": names, column: y[unit, outcome]})


def _predict(family: Family, rows: Rows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    return family.draw(rows, draw, rng)[~np.isnan(rows.y)]


def _probabilities(rows: Rows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    return Counts(binomial=True).rate(rows.mu(draw))[~np.isnan(rows.y)]
