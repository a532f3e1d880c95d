"""The polls model as the engine and the commands see it."""

import datetime
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from types import ModuleType
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.figures.draws import settings_of
from raysampler.contract.base import RunFileModel
from raysampler.contract.capabilities import Fold, Gallery, Inputs, Simulation
from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.errors import InputError
from raysampler.models.polls import description, simulation, tables
from raysampler.models.polls import sweep as two_sides
from raysampler.models.polls.cautions import cautions
from raysampler.models.polls.data import PollRows, load_data
from raysampler.models.polls.derived import national_support, place_ids
from raysampler.models.polls.design import Design
from raysampler.models.polls.folds import baseline, select, splits
from raysampler.models.polls.parties import sweep as several_parties
from raysampler.models.polls.parties.design import PartyDesign
from raysampler.models.polls.rules import rules_of
from raysampler.models.polls.settings import OTHER, PollsSettings
from raysampler.models.polls.simulated import Outcomes
from raysampler.readers.ids import locate


class Polls(RunFileModel[PollsSettings]):
    """Daily support in every unit, from unit and national polls. The keywords are the run file's keys."""

    kind = "polls"
    settings_type = PollsSettings
    sources = ("polls", "units", "known")
    sizes: ClassVar[Mapping[str, int]] = {"units": 30, "days": 100, "polls": 600, "pollsters": 12}
    replicate_needs = ("support", "house_effect", "house_path", "shared_lean", "house_sd", "house_memory", "extra_sd")
    outlook_needs = ("final_support",)
    key_variables = ("h", "m", "campaign_pace", "house_memory", "house_sd", "extra_sd", "level_sd", "support")
    headline = staticmethod(tables.headline)
    result_tables = staticmethod(tables.result_tables)
    cautions = staticmethod(cautions)
    place_ids = staticmethod(place_ids)

    def load(self, settings: PollsSettings) -> Inputs:
        self._data, resolved, clean = load_data(settings)
        self._settings = resolved.model_copy(update=dict.fromkeys(self.sources))
        self._design = (PartyDesign if settings.parties else Design)(self._data, self._settings)
        keys = self._settings.model_dump(mode="json", exclude=set(self.sources), exclude_none=True)
        rules_of(keys, self._design.units, self._data.units.seats)  # refuses bad rules before any sampling
        return Inputs(keys, clean)

    @property
    def _sampler(self) -> ModuleType:
        return several_parties if self._settings.parties else two_sides

    def variables(self) -> Mapping[str, Variable]:
        variables = self._sampler.variables(self._design)
        return variables | {
            "final_support": Variable(variables["support"].dims[1:], optional=True),
            "total_log_likelihood": Variable(group="sample_stats"),
            "share": Variable(("poll",), optional=True, group="log_likelihood"),
        }

    def coords(self) -> Mapping[str, Any]:
        data, units = self._data, self._data.units.labels
        coords = {"time": data.days, "unit": units, "unit_bis": units, "poll": np.arange(len(data.polls.day))}
        if self._settings.parties:
            coords |= dict.fromkeys(("party", "party_bis"), np.array([*self._settings.parties, OTHER], object))
        if isinstance(self._design, PartyDesign) and (self._settings.house_drift or self._design.lasting_sd):
            coords["knot"] = data.days[self._design.knots]
        return coords | ({"pollster": data.pollsters} if self._settings.house_effects else {})

    def start(self, sweep: Sweep) -> State:
        return self._sampler.start(self._design, sweep)

    def sweep(self, state: State, sweep: Sweep) -> None:
        self._sampler.advance(self._design, state, sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        draw = self._sampler.record(self._design, state)
        return draw | {"final_support": draw["support"][-1].copy(), "total_log_likelihood": draw["share"].sum()}

    def _parameters(self, state: State) -> Draw:
        return self._sampler.parameters(self._design, state)

    def describe(self) -> list[str]:
        return list(description.describe(self._data, self._settings))

    def working_bytes(self) -> int:
        design, parties = self._design, max(len(self._settings.parties), 1)
        rows = 3 * len(design.cells) + 8 * design.days + 20 * design.units + 3 * design.pollsters
        houses = 6 * design.pollsters * parties * len(getattr(design, "knots", ())) ** 2
        return 8 * parties * (rows * (design.units + 1) + 20 * len(design.periods.row) + houses)

    def datasets(self) -> dict[str, xr.Dataset]:
        return {
            "observed_data": description.observed_data(self._data, self._settings),
            "constant_data": description.constant_data(self._data, self._settings),
        }

    @staticmethod
    def derived(run: xr.DataTree) -> Mapping[str, Callable[[xr.DataTree], xr.DataArray]]:
        return {"national_support": national_support}

    @staticmethod
    def notes(run: xr.DataTree, variables: Collection[str]) -> list[str]:
        if any(name in ("support", "final_support", "national_support") for name in variables or run["posterior"]):
            part = "part of " * bool(settings_of(run).get("polling_error", {}).get("lasting"))
            return [
                f"Support leaves out {part}the error that all polls share. For the outcome, use the table `forecast`."
            ]
        return []

    @staticmethod
    def gallery(run: xr.DataTree, outlines: Any) -> Gallery:
        from raysampler.models.polls import figures  # chains need no matplotlib

        yield "The forecast", partial(tables.headline_table, run)
        yield (
            "Each unit" if run["constant_data"].sizes["unit"] > 1 else "In detail",
            partial(tables.forecast_table, run),
        )
        yield "Trends", partial(figures.poll_trends, run)
        yield "Win probabilities", partial(figures.win_probabilities, run)
        if outlines:
            yield "The map", partial(figures.win_map, run, outlines)
        if "seats" in run["constant_data"]:
            yield "Seats", partial(figures.seat_distribution, run)
        if "poll_pollster" in run["observed_data"]:
            yield "House effects", partial(figures.house_effects, run)

    def observed(self) -> pd.DataFrame:
        rows = self._reported(self._data.polls)
        if not self._settings.parties:
            national = self._data.polls.series == self._design.units
            rows.insert(rows.shape[1] - 1, "group", np.where(national, "national polls", "unit polls"))
        return rows

    def _reported(self, polls: PollRows) -> pd.DataFrame:
        """A row for each poll; with several parties, for each named party that it reports, as its `group`."""
        rows = pd.DataFrame(description.poll_labels(self._data, polls))
        if not self._settings.parties:
            return rows.assign(value=polls.share)
        poll, party = np.nonzero(~np.isnan(polls.share[:, :-1]))
        rows = rows.iloc[poll].reset_index(drop=True)
        return rows.assign(group=np.array(self._settings.parties, object)[party], value=polls.share[poll, party])

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return self._sampler.predict(self._design, self._data.polls, draw, rng)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        return self._parameters(self._sampler.prior_state(self._design, rng))

    def folds(self, scheme: str | None, count: int, rng: np.random.Generator, share: float | None) -> Iterator[Fold]:
        data, clean = self._data, self.inputs.tables
        for fitted, withheld in splits(data.polls, self._design.units, scheme or "late", count, share or 0.1, rng):
            model = self.from_inputs(Inputs(self.inputs.settings, clean | {"polls": clean["polls"][fitted]}))
            polls = select(data.polls, withheld)
            scored = self._reported(polls).rename(columns={"value": "actual"})
            scored["baseline"], scored["baseline_sd"] = baseline(select(data.polls, fitted), polls, len(data.series))
            if self._settings.house_effects:
                position = locate(data.pollsters, model._data.pollsters)
                position[position < 0] = len(model._data.pollsters) + np.arange((position < 0).sum())
                polls = polls._replace(pollster=position[polls.pollster])
            needs = tuple(name for name in self.replicate_needs if name in model.variables())
            yield Fold(model, scored, needs, partial(self._sampler.predict, model._design, polls))

    def as_of(self, day: datetime.date) -> Self:
        if self._settings.as_of and day > self._settings.as_of:
            raise InputError(f"{day} is after the model's own as_of ({self._settings.as_of}). Remove that key.")
        return self.from_inputs(Inputs(self.inputs.settings | {"as_of": day}, self.inputs.tables))

    def outlook(self, posterior: xr.Dataset) -> tuple[pd.DataFrame, list[str]]:
        run = xr.DataTree.from_dict({"posterior": posterior, **self.datasets()})
        run.attrs["settings"] = json.dumps(self.inputs.settings)
        return tables.overview(Outcomes(run), 0.9), cautions(run)

    @classmethod
    def simulate(
        cls,
        rng: np.random.Generator,
        *,
        parties: Annotated[int, "Named parties; 0 is a contest of two sides."] = 0,
        **sizes: int,
    ) -> Simulation:
        if min(sizes.values()) < 1 or parties < 0:
            raise InputError(f"{min(sizes, key=sizes.__getitem__)} must be at least 1, and parties at least 0.")
        keys = simulation.with_parties(simulation.campaign(rng, **sizes), parties)
        source = cls(**keys, level_regression=bool(keys["space"]), priors=simulation.realistic_priors(sizes["days"]))
        truth, polls = source.draw_prior(rng), source.inputs.tables["polls"].copy()
        polls[source._settings.results] = simulation.as_published(source.replicate(truth, rng), len(polls))
        model = cls(**keys | {"polls": polls})
        variables, coords = model.variables(), {dim: labels for dim, labels in model.coords().items() if dim != "poll"}
        return Simulation(model.inputs, xr.Dataset({k: (variables[k].dims, v) for k, v in truth.items()}, coords))

    @classmethod
    def calibration_case(
        cls,
        rng: np.random.Generator,
        *,
        units: int = 5,
        parties: int = 0,
        periods: bool = False,
        anchors: bool = False,
    ) -> tuple[Self, Draw]:
        """`periods` adds field periods, and `anchors` a known result and fundamentals. Parties' house effects drift."""
        keys = simulation.calibration_keys(rng, units, parties, periods)
        source = cls(**keys)
        truth, polls = source.draw_prior(rng), source.inputs.tables["polls"].copy()
        if parties:  # the sampling variances follow the shares, so first move these to about where they will be
            polls[source._settings.results] = simulation.without_error(source._design, truth)
            source = cls(**keys | {"polls": polls})
            polls = source.inputs.tables["polls"].copy()
        polls[source._settings.results] = source.replicate(truth, rng).reshape(len(polls), -1)
        keys = source.inputs.settings | source.inputs.tables | {"polls": polls}
        return cls(**keys | (simulation.anchors(keys, truth, rng) if anchors else {})), truth
