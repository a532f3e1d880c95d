"""BARCAST: a climate field that is autoregressive in time and exponentially correlated in space."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.access import spaced_draws
from raysampler.analysis.figures.draws import check_level, opened, settings_of
from raysampler.contract.base import RunFileModel
from raysampler.contract.capabilities import Fold, Gallery, Inputs, ResultTable, Simulation
from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.errors import InputError
from raysampler.models.barcast import cautions, simulation, skill
from raysampler.models.barcast.calibrated.form import CalibratedForm
from raysampler.models.barcast.data import read_tables
from raysampler.models.barcast.derived import regional_mean
from raysampler.models.barcast.design import Design
from raysampler.models.barcast.folds import with_baseline, withhold
from raysampler.models.barcast.gridded import field_grid
from raysampler.models.barcast.influence import describe_records
from raysampler.models.barcast.paper import MAX_FILTERED_SITES, PaperForm
from raysampler.models.barcast.places import choose_knots, named
from raysampler.models.barcast.rivals import RIVALS, with_rivals
from raysampler.models.barcast.scalars import BY_TYPE, SHARED, simulate_values
from raysampler.models.barcast.settings import Settings
from raysampler.models.barcast.tables import extremes_table, headline, regional_table

_MAX_EXACT_SITES = 5_000
_SIMULATED_KNOTS = 100
_PLUG_IN_DRAWS = 200


class Barcast(RunFileModel[Settings]):
    """A climate field reconstructed from instrumental and proxy records. It takes the keys in docs/barcast.md."""

    kind = "barcast"
    settings_type = Settings
    sources = ("instrumental", "proxies", "instrumental_sites", "proxy_sites", "targets", "knot_sites")
    sizes: ClassVar[Mapping[str, int]] = {"sites": 20, "proxies": 20, "years": 150}
    replicate_needs = PaperForm.needs
    key_variables = ("alpha", "sigma2", "phi", "tau2_instrumental", "beta1", "tau2_proxy")
    headline = staticmethod(headline)
    own_scores = staticmethod(skill.own_scores)

    def load(self, settings: Settings) -> Inputs:
        tables, years, self._notes = read_tables(settings)
        self._design = design = Design(tables, years, settings)
        if settings.knots is not None:
            tables["knot_sites"] = named(np.unique(choose_knots(design.places, settings.knots), axis=0))
        form = CalibratedForm if settings.proxy_model == "calibrated" else PaperForm
        self._knots = _knot_places(design, tables.get("knot_sites"))
        self._form = form(design, self._knots, settings.priors)
        self.replicate_needs = form.needs
        done = {"knots": None, "anomalies": None, "span": settings.span and "span"}  # the tables have these in them
        resolved = settings.model_copy(update={"priors": self._form.priors, "start": years[0], "end": years[-1]} | done)
        unstated = {*self.sources, *["proxy_model"] * (form is PaperForm)}
        return Inputs(resolved.model_dump(mode="json", exclude=unstated, exclude_none=True), tables)

    def variables(self) -> Mapping[str, Variable]:
        return {
            "field": Variable(("time", "site")),
            **dict.fromkeys(SHARED, Variable()),
            **self._form.variables(),
            "log_density": Variable(group="sample_stats"),
        }

    def coords(self) -> Mapping[str, Any]:
        design = self._design
        return {
            "time": design.years,
            "site": list(design.sites.site),
            "proxy_type": design.types,
            "observation": np.arange(design.record.size),
            **self._form.coords(),
        }

    def start(self, sweep: Sweep) -> State:
        return self._form.start(sweep)

    def sweep(self, state: State, sweep: Sweep) -> None:
        self._form.sampler.sweep(state, sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        return self._form.record(state, sweep, names)

    def describe(self) -> list[str]:
        design, settings = self._design, self.inputs.settings
        lines = [*self._notes, f"years: {design.years[0]} to {design.years[-1]}"]
        for group, rows in design.observations().groupby("group", sort=False):
            lines.append(
                f"{group}: {len(rows):,} values in {rows.record.nunique():,} records, {rows.year.min()} to "
                f"{rows.year.max()}, mean {rows.value.mean():z.3f}, sd {rows.value.std():.3g}"
            )
        lines += [f"warning: {line}" for line in cautions.about_levels(self._instruments())]
        roles = ", ".join(f"{count:,} {role}" for role, count in design.sites.role.value_counts(sort=False).items())
        lines.append(f"sites: {roles}" if design.located else "sites: one, as no record has coordinates")
        if merged := len(design.series) - design.records.sites:
            lines.append(f"{merged:,} records share the site of an earlier one")
        scaled = "prewhitened" if settings["prewhiten"] else "standardised" if settings["standardize"] else "as given"
        lines.append(f"proxies are {scaled}{', weighted by sample depth' * settings['weight_by_sample_depth']}")
        knots = "exact" if self._knots is None else f"predictive process on {len(self._knots)} knots"
        lines.append(f"covariance: {knots}")
        if isinstance(self._form, CalibratedForm):
            lines.append("proxy model: calibrated, with a slope, a memory and a noise for each record")
        elif self._knots is None and design.records.sites > MAX_FILTERED_SITES:
            lines.append("the exact model's cost grows as the cube of the sites; `knots = 100` makes it linear")
        priors = {name: prior for name, prior in settings["priors"].items() if name != "by_type"}
        for proxy_type, own in settings["priors"]["by_type"].items():
            priors.update({f"{name}[{proxy_type}]": prior for name, prior in own.get("records", own).items()})
        return lines + [f"prior of {name}: {_in_words(prior)}" for name, prior in priors.items()]

    def working_bytes(self) -> int:
        design = self._design
        factors = len(design.sites if self._knots is None else self._knots)
        numbers = len(design.sites) * (12 * design.years.size + 4 * factors) + 11 * design.record.size
        return 8 * numbers + self._form.scratch_bytes()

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

    def result_tables(self, run: xr.DataTree) -> Mapping[str, ResultTable]:
        tables: dict[str, ResultTable] = {"regional_mean": regional_table, "extremes": extremes_table}
        tables |= {"records": self._records_table} | ({"field": field_grid} if self._design.located else {})
        return tables | ({"skill": self._skill_table} if isinstance(self._form, CalibratedForm) else {})

    def _records_table(
        self, run: xr.DataTree, *, level: Annotated[float, "The probability that an interval holds."] = 0.9
    ) -> pd.DataFrame:
        """Each proxy record's slope, the field's share of its variance, and its influence on the regional mean."""
        check_level(level)
        needs = [name for name in (*SHARED, *self._form.needs) if name != "field"]
        return describe_records(self._form, opened(run, "barcast", *needs)["posterior"].to_dataset(), level)

    def _skill_table(self, run: xr.DataTree) -> pd.DataFrame:
        """RE, CE and r of the earliest instruments from the proxies alone. The fit saw them, which flatters it."""
        return skill.by_site(self._from_proxies_alone(run))

    def _from_proxies_alone(self, run: xr.DataTree) -> pd.DataFrame:
        """The instruments that `validate` would withhold, `predicted` at the parameters' posterior means."""
        form, instruments = cast(CalibratedForm, self._form), self._instruments()
        needs = [name for name in form.needs if name != "field"]
        draws = list(spaced_draws(opened(run, "barcast", *needs)["posterior"].to_dataset(), needs, _PLUG_IN_DRAWS))
        instruments = instruments.assign(site=instruments.record)
        early = next(withhold(instruments, "early", 1, np.random.default_rng(0), None))
        rows = with_baseline(instruments[early], instruments[~early])
        means = {name: np.mean([draw[name] for draw in draws], axis=0) for name in needs}
        return rows.assign(predicted=form.from_proxies_alone(means, rows.index.to_numpy())).dropna(subset="predicted")

    def _instruments(self) -> pd.DataFrame:
        return self._design.observations()[self._design.records.kind == 0]

    def cautions(self, run: xr.DataTree) -> list[str]:
        instruments, posterior = self._instruments(), run["posterior"].to_dataset()
        if found := cautions.about_levels(instruments):
            return found  # it would explain any other
        if isinstance(self._form, PaperForm):
            return cautions.about_the_papers_fit(instruments, posterior)
        kept = all(name in posterior for name in self._form.needs if name != "field")
        return cautions.about_skill(self._from_proxies_alone(run)) if kept and instruments.year.nunique() > 1 else []

    @staticmethod
    def notes(run: xr.DataTree, variables: Collection[str]) -> list[str]:
        if settings_of(run).get("standardize") and any(name in BY_TYPE for name in variables or run["posterior"]):
            return ["beta0, beta1 and tau2_proxy describe the proxies after standardising, not in their own units."]
        return []

    def gallery(
        self,
        run: xr.DataTree,
        outlines: Any,
        *,
        predictions: Annotated[
            Path | None, "The file of `validate --predictions`, for scores and a map of skill."
        ] = None,
    ) -> Gallery:
        from raysampler.models.barcast import figures  # chains need no matplotlib

        yield "The regional mean", partial(figures.regional_series, run)
        yield "The field by year", partial(figures.field_maps, run, outlines=outlines)
        if self._design.located:
            yield "The extreme years", partial(figures.extreme_maps, run, outlines=outlines)
        yield "The proxies' fit", partial(figures.proxy_fit, run, model=self)
        if predictions is not None:
            rows = skill.read_predictions(predictions)
            title, table = next(iter(skill.own_scores(rows).items()))
            yield title.replace("over all sites", "on withheld instruments").removesuffix("."), table.reset_index
            if self._design.located:
                yield "Skill by site", partial(figures.skill_map, run, rows, True, outlines)
        elif self._design.located and isinstance(self._form, CalibratedForm):
            yield "Skill by site", lambda: figures.skill_map(run, self._from_proxies_alone(run), False, outlines)

    def observed(self) -> pd.DataFrame:
        return self._design.observations()

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return self._form.replicate(draw, rng)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        return self._form.draw_prior(rng)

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
            rows, rivals = with_baseline(withheld, kept), () if scheme == "sites" else RIVALS  # they need a site's past
            rows = with_rivals(rows, model._design) if rivals else rows
            yield Fold(model, rows, ("field", "tau2_instrumental"), predict, baselines=("baseline", *rivals))

    @classmethod
    def simulate(cls, rng: np.random.Generator, **sizes: int) -> Simulation:
        for name, least in ("sites", 1), ("proxies", 2), ("years", 10):
            if sizes[name] < least:
                raise InputError(f"A simulated barcast data set needs {name} of at least {least}, not {sizes[name]}.")
        keys = simulation.layout(rng, **sizes)
        if sizes["sites"] + sizes["proxies"] > MAX_FILTERED_SITES:
            keys["knots"] = _SIMULATED_KNOTS
        empty = cls(**keys)
        truth, coords = cast(PaperForm, empty._form).with_field(simulation.REALISTIC, rng), empty.coords()
        variables = {name: (empty.variables()[name].dims, value) for name, value in truth.items()}
        dataset = xr.Dataset(variables, {name: coords[name] for name in ("time", "site", "proxy_type")})
        return Simulation(cls(**keys | empty._tables_given(truth, rng)).inputs, dataset)

    @classmethod
    def calibration_case(
        cls, rng: np.random.Generator, *, proxy_model: Literal["paper", "calibrated"] = "paper"
    ) -> tuple[Self, Draw]:
        priors = simulation.CALIBRATION_PRIORS if proxy_model == "paper" else simulation.CALIBRATED_PRIORS
        keys = simulation.layout(rng, sites=3, proxies=3, years=20)
        keys.update(priors=priors, proxy_model=proxy_model)
        if proxy_model == "calibrated":  # its sampler treats records that end early apart
            keys["proxies"] = keys["proxies"].query("site != 'trees_1' or year < 1997")
        empty = cls(**keys)
        truth = empty.draw_prior(rng)
        return cls(**keys | empty._tables_given(truth, rng)), truth

    def _tables_given(self, truth: Draw, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        design, tables = self._design, {}
        if isinstance(self._form, CalibratedForm):  # its values are not independent, so they are drawn together
            values, given = self.replicate(truth, rng)[np.argsort(design.source_row)], self.inputs.tables
            parts = zip(("instrumental", "proxies"), np.split(values, [len(given["instrumental"])]), strict=True)
            return {name: given[name].assign(value=part) for name, part in parts}
        for name in "instrumental", "proxies":
            table = self.inputs.tables[name]
            kind = 1 + pd.Index(design.types).get_indexer(table.get("proxy_type", [None] * len(table)))
            year = table.year.to_numpy() - design.years[0]
            tables[name] = table.assign(
                value=simulate_values(truth, year, design.find(table), kind, np.ones(len(table)), rng)
            )
        return tables


def _knot_places(design: Design, knots: pd.DataFrame | None) -> np.ndarray | None:
    if knots is not None:
        return np.unique(knots[["lon", "lat"]].to_numpy(), axis=0)
    if len(design.sites) > _MAX_EXACT_SITES:
        raise InputError(f"{len(design.sites):,} sites are too many for the exact model. Add knots = 100 to [model].")
    return None


def _in_words(prior: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{key} ({_in_words(value)})" if isinstance(value, Mapping) else f"{key} {round(value, 12):z.4g}"
        for key, value in prior.items()
    )


def _predict_instruments(year: np.ndarray, site: np.ndarray, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(np.asarray(draw["field"])[year, site], np.sqrt(draw["tau2_instrumental"]))
