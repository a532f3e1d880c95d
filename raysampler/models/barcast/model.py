"""BARCAST: a climate field that is autoregressive in time and exponentially correlated in space."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.figures.draws import settings_of
from raysampler.contract.base import RunFileModel
from raysampler.contract.capabilities import Fold, Gallery, Inputs, ResultTable, Simulation
from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.errors import InputError
from raysampler.models.barcast import simulation
from raysampler.models.barcast.data import read_tables
from raysampler.models.barcast.derived import regional_mean
from raysampler.models.barcast.design import Design
from raysampler.models.barcast.folds import with_baseline, withhold
from raysampler.models.barcast.kernels.field import draw_prior_field
from raysampler.models.barcast.places import choose_knots, named
from raysampler.models.barcast.priors import Prior, fill_priors, first_guess
from raysampler.models.barcast.scalars import BY_TYPE, SHARED, Scalars, expected_values, simulate_values
from raysampler.models.barcast.settings import Settings
from raysampler.models.barcast.space import ExactSpace, PredictiveSpace
from raysampler.models.barcast.sweep import CollapsedSampler, KnotSampler
from raysampler.models.barcast.tables import extremes_table, headline, regional_table

_MAX_EXACT_SITES = 5_000
_MAX_FILTERED_SITES = 300  # with knots, up to here the dense filter's better mixing repays its cubic cost
_SIMULATED_KNOTS = 100


class Barcast(RunFileModel[Settings]):
    """A climate field reconstructed from instrumental and proxy records. It takes the keys in docs/barcast.md."""

    kind = "barcast"
    settings_type = Settings
    sources = ("instrumental", "proxies", "instrumental_sites", "proxy_sites", "targets", "knot_sites")
    sizes: ClassVar[Mapping[str, int]] = {"sites": 20, "proxies": 20, "years": 150}
    replicate_needs = ("field", "tau2_instrumental", *BY_TYPE)
    key_variables = ("alpha", "sigma2", "phi", "tau2_instrumental", "beta1", "tau2_proxy")
    headline = staticmethod(headline)

    def load(self, settings: Settings) -> Inputs:
        tables, years, self._notes = read_tables(settings)
        self._design = design = Design(tables, years, settings)
        if settings.knots is not None:
            tables["knot_sites"] = named(np.unique(choose_knots(design.places, settings.knots), axis=0))
        priors = fill_priors(settings.priors, design)
        self._guess = first_guess(design)
        self._prior = Prior(priors, pivot=float(design.records.value[design.records.kind == 0].mean()))
        self._sampler = _choose_sampler(design, tables.get("knot_sites"), self._prior)
        resolved = settings.model_copy(update={"priors": priors, "start": years[0], "end": years[-1], "knots": None})
        return Inputs(resolved.model_dump(mode="json", exclude=set(self.sources), exclude_none=True), tables)

    def variables(self) -> Mapping[str, Variable]:
        return {
            "field": Variable(("time", "site")),
            **dict.fromkeys(SHARED, Variable()),
            **dict.fromkeys(BY_TYPE, Variable(("proxy_type",))),
            "log_density": Variable(group="sample_stats"),
            "value": Variable(("observation",), optional=True, group="log_likelihood"),
        }

    def coords(self) -> Mapping[str, Any]:
        design = self._design
        observations = np.arange(design.record.size)
        return {
            "time": design.years,
            "site": list(design.sites.site),
            "proxy_type": design.types,
            "observation": observations,
        }

    def start(self, sweep: Sweep) -> State:
        guess, spread = self._guess
        noise, slopes = 0.2 * sweep.rng("guess").standard_normal(guess.size), slice(-len(self._design.types), None)
        jitter = spread * noise
        jitter[slopes] = guess[slopes] * noise[slopes]  # a slope keeps its sign
        return self._sampler.start(guess + jitter, spread, sweep)

    def sweep(self, state: State, sweep: Sweep) -> None:
        self._sampler.sweep(state, sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        draw = {**self._prior.unpack(state["position"]).named(), "log_density": state["log_density"]}
        if "field" in names or "value" in names:
            draw["field"] = self._sampler.field(state, sweep).take(self._design.rank, axis=1)
        if "value" in names:
            mean, variance = expected_values(draw, *self._rows())
            draw["value"] = -(np.log(2 * np.pi * variance) + (self._design.records.value - mean) ** 2 / variance) / 2
        return draw

    def describe(self) -> list[str]:
        design, settings, space = self._design, self.inputs.settings, self._sampler.space
        lines = [*self._notes, f"years: {design.years[0]} to {design.years[-1]}"]
        for group, rows in design.observations().groupby("group", sort=False):
            lines.append(
                f"{group}: {len(rows):,} values in {rows.record.nunique():,} records, {rows.year.min()} to "
                f"{rows.year.max()}, mean {rows.value.mean():z.3f}, sd {rows.value.std():.3g}"
            )
        roles = ", ".join(f"{count:,} {role}" for role, count in design.sites.role.value_counts(sort=False).items())
        lines.append(f"sites: {roles}" if design.located else "sites: one, as no record has coordinates")
        if merged := len(design.series) - design.records.sites:
            lines.append(f"{merged:,} records share the site of an earlier one")
        scaled = "prewhitened" if settings["prewhiten"] else "standardised" if settings["standardize"] else "as given"
        lines.append(f"proxies are {scaled}{', weighted by sample depth' * settings['weight_by_sample_depth']}")
        knots = f"predictive process on {space.knot_count} knots" if isinstance(space, PredictiveSpace) else "exact"
        lines.append(f"covariance: {knots}")
        if isinstance(space, ExactSpace) and design.records.sites > _MAX_FILTERED_SITES:
            lines.append("the exact model's cost grows as the cube of the sites; `knots = 100` makes it linear")
        priors = {name: prior for name, prior in settings["priors"].items() if name != "by_type"}
        for proxy_type, own in settings["priors"]["by_type"].items():
            priors.update({f"{name}[{proxy_type}]": prior for name, prior in own.items()})
        return lines + [
            f"prior of {name}: {', '.join(f'{key} {round(value, 12):z.4g}' for key, value in prior.items())}"
            for name, prior in priors.items()
        ]

    def working_bytes(self) -> int:
        design, space = self._design, self._sampler.space
        factors = space.knot_count if isinstance(space, PredictiveSpace) else len(design.sites)
        numbers = len(design.sites) * (12 * design.years.size + 4 * factors) + 11 * design.record.size
        return 8 * numbers + self._sampler.scratch_bytes()

    def datasets(self) -> dict[str, xr.Dataset]:
        design, coords, rows = self._design, self.coords(), self._design.observations()
        sites = design.sites if design.located else design.sites.assign(lon=np.nan, lat=np.nan)
        series = design.series.assign(
            name=design.series.site,
            site=sites.site.to_numpy()[design.series["at"]],
            group=np.array(["instrumental", *design.types], dtype=object)[design.series.kind],
        )
        constants = {
            **{name: ("site", sites[name].to_numpy()) for name in ("lon", "lat", "role", "area_weight")},
            **{
                f"record_{name}": ("record", series[name].to_numpy())
                for name in ("name", "site", "group", "centre", "scale")
            },
            "observation_record": ("observation", design.record),
            **{f"observation_{name}": ("observation", rows[name].to_numpy()) for name in ("year", "weight")},
        }
        observations = {"observation": coords["observation"]}
        return {
            "observed_data": xr.Dataset({"value": ("observation", design.records.value)}, observations),
            "constant_data": xr.Dataset(constants, {"site": coords["site"], **observations}),
        }

    @staticmethod
    def derived(run: xr.DataTree) -> Mapping[str, Callable[[xr.DataTree], xr.DataArray]]:
        return {"regional_mean": regional_mean}

    @staticmethod
    def result_tables(run: xr.DataTree) -> Mapping[str, ResultTable]:
        return {"regional_mean": regional_table, "extremes": extremes_table}

    @staticmethod
    def notes(run: xr.DataTree, variables: Collection[str]) -> list[str]:
        if settings_of(run).get("standardize") and any(name in BY_TYPE for name in variables or run["posterior"]):
            return ["beta0, beta1 and tau2_proxy describe the proxies after standardising, not in their own units."]
        return []

    @staticmethod
    def gallery(run: xr.DataTree, outlines: Any) -> Gallery:
        from raysampler.models.barcast import figures  # chains need no matplotlib

        yield "The regional mean", partial(figures.regional_series, run)
        yield "The field by year", partial(figures.field_maps, run, outlines=outlines)
        yield "The proxies' fit", partial(figures.proxy_fit, run)

    def observed(self) -> pd.DataFrame:
        return self._design.observations()

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return simulate_values(draw, *self._rows(), rng)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        return self._draw_given(self._prior.unpack(self._prior.draw(rng)), rng)

    def folds(self, scheme: str | None, count: int, rng: np.random.Generator, share: float | None) -> Iterator[Fold]:
        instrumental, design = self.inputs.tables["instrumental"], self._design
        every_site = {"targets": design.sites[["site", "lon", "lat"]]} if design.located else {}
        for mask in withhold(instrumental, scheme, count, rng, share):
            withheld, kept = instrumental[mask].reset_index(drop=True), instrumental[~mask]
            model = self.from_inputs(
                Inputs(self.inputs.settings, self.inputs.tables | every_site | {"instrumental": kept})
            )
            year, site = withheld.year.to_numpy() - design.years[0], model._design.find(withheld)
            predict = partial(_predict_instruments, year, site)
            yield Fold(model, with_baseline(withheld, kept), ("field", "tau2_instrumental"), predict)

    @classmethod
    def simulate(cls, rng: np.random.Generator, **sizes: int) -> Simulation:
        for name, least in ("sites", 1), ("proxies", 2), ("years", 10):
            if sizes[name] < least:
                raise InputError(f"A simulated barcast data set needs {name} of at least {least}, not {sizes[name]}.")
        keys = simulation.layout(rng, **sizes)
        if sizes["sites"] + sizes["proxies"] > _MAX_FILTERED_SITES:
            keys["knots"] = _SIMULATED_KNOTS
        empty = cls(**keys)
        truth, coords = empty._draw_given(simulation.REALISTIC, rng), empty.coords()
        variables = {name: (empty.variables()[name].dims, value) for name, value in truth.items()}
        dataset = xr.Dataset(variables, {name: coords[name] for name in ("time", "site", "proxy_type")})
        return Simulation(cls(**keys | empty._tables_given(truth, rng)).inputs, dataset)

    @classmethod
    def calibration_case(cls, rng: np.random.Generator) -> tuple[Self, Draw]:
        keys = simulation.layout(rng, sites=3, proxies=3, years=20) | {"priors": simulation.CALIBRATION_PRIORS}
        empty = cls(**keys)
        truth = empty.draw_prior(rng)
        return cls(**keys | empty._tables_given(truth, rng)), truth

    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        records = self._design.records
        return records.year, self._design.order[records.site], records.kind, records.weight

    def _draw_given(self, scalars: Scalars, rng: np.random.Generator) -> Draw:
        root, years = self._sampler.space.root(scalars), self._design.years.size
        field = scalars.mu + draw_prior_field(root, scalars, self._prior, years, int(rng.integers(2**63)))[0]
        return {**scalars.named(), "field": field[:, self._design.rank]}

    def _tables_given(self, truth: Draw, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        design, tables = self._design, {}
        for name in "instrumental", "proxies":
            table = self.inputs.tables[name]
            kind = 1 + pd.Index(design.types).get_indexer(table.get("proxy_type", [None] * len(table)))
            year = table.year.to_numpy() - design.years[0]
            tables[name] = table.assign(
                value=simulate_values(truth, year, design.find(table), kind, np.ones(len(table)), rng)
            )
        return tables


def _choose_sampler(design: Design, knots: pd.DataFrame | None, prior: Prior) -> CollapsedSampler | KnotSampler:
    if knots is None:
        if len(design.sites) > _MAX_EXACT_SITES:
            raise InputError(
                f"{len(design.sites):,} sites are too many for the exact model. Add knots = 100 to [model]."
            )
        return CollapsedSampler(design.records, ExactSpace(design.places), prior)
    space = PredictiveSpace(design.places, np.unique(knots[["lon", "lat"]].to_numpy(), axis=0))
    if design.records.sites <= max(_MAX_FILTERED_SITES, 2 * space.knot_count):
        return CollapsedSampler(design.records, space, prior)
    return KnotSampler(design.records, space, prior)


def _predict_instruments(year: np.ndarray, site: np.ndarray, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(np.asarray(draw["field"])[year, site], np.sqrt(draw["tau2_instrumental"]))
