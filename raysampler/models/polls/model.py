"""The polls model as the engine and the commands see it."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.contract.base import RunFileModel
from raysampler.contract.capabilities import Fold, Gallery, Inputs, ResultTable, Simulation
from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.contract.priors import LogNormal
from raysampler.errors import InputError
from raysampler.models.polls import simulation
from raysampler.models.polls.data import PollRows, load_data
from raysampler.models.polls.derived import national_support, place_ids
from raysampler.models.polls.design import Design
from raysampler.models.polls.folds import predict, recent_average, select, splits
from raysampler.models.polls.kernels.poll_errors import log_likelihoods
from raysampler.models.polls.settings import PollsSettings
from raysampler.models.polls.space import correlation
from raysampler.models.polls.sweep import advance, prior_state, start
from raysampler.models.polls.tables import forecast_table, headline, seats_table
from raysampler.readers.ids import counted, listed, locate


class Polls(RunFileModel[PollsSettings]):
    """Daily support in every unit, from unit and national polls. The keywords are the run file's keys."""

    kind = "polls"
    settings_type = PollsSettings
    sources = ("polls", "units")
    sizes: ClassVar[Mapping[str, int]] = {"units": 30, "days": 100, "polls": 600, "pollsters": 12}
    replicate_needs = ("support", "house_effect", "house_sd", "extra_sd")
    key_variables = ("h", "m", "house_sd", "extra_sd", "level_sd", "support")
    headline = staticmethod(headline)
    place_ids = staticmethod(place_ids)

    def load(self, settings: PollsSettings) -> Inputs:
        self._data, resolved, tables = load_data(settings)
        self._settings = resolved.model_copy(update=dict.fromkeys(self.sources))
        self._design = Design(self._data, self._settings)
        return Inputs(self._settings.model_dump(mode="json", exclude=set(self.sources), exclude_none=True), tables)

    def variables(self) -> Mapping[str, Variable]:
        variables = {"support": Variable(("time", "unit")), "sigma_alpha": Variable(("unit", "unit_bis"))}
        variables |= {name: Variable() for name in self._design.learned}
        if self._settings.house_effects:
            variables["house_effect"] = Variable(("pollster",))
        return variables | {
            "total_log_likelihood": Variable(group="sample_stats"),
            "share": Variable(("poll",), optional=True, group="log_likelihood"),
        }

    def coords(self) -> Mapping[str, Any]:
        data, units = self._data, self._data.units.labels
        coords = {"time": data.days, "unit": units, "unit_bis": units, "poll": np.arange(len(data.polls.day))}
        return coords | ({"pollster": data.pollsters} if self._settings.house_effects else {})

    def start(self, sweep: Sweep) -> State:
        return start(self._design, sweep)

    def sweep(self, state: State, sweep: Sweep) -> None:
        advance(self._design, state, sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        pointwise = log_likelihoods(self._design, state)
        return {**self._parameters(state), "share": pointwise, "total_log_likelihood": pointwise.sum()}

    def _parameters(self, state: State) -> Draw:
        loading = state["loading"][:, :-1]
        names = [*self._design.learned, *(["house_effect"] if self._settings.house_effects else [])]
        draw = {"support": state["support"][:, :-1].copy(), "sigma_alpha": loading.T @ loading}
        return draw | {name: state[name].copy() for name in names}

    def describe(self) -> list[str]:
        data, settings, polls, labels = self._data, self._settings, self._data.polls, self._data.units.labels
        lines = [*data.notes, *(f"Dropped {counted(count, 'poll')} {why}." for why, count in data.dropped.items())]
        lines += [
            f"Fitting {counted(len(polls.day), 'poll')} ({(polls.series == len(labels)).sum():,} national) of "
            f"{counted(len(labels), 'unit')}, dated {data.days[polls.day[0]]} to {data.days[polls.day[-1]]}.",
            f"Days: {len(data.days):,} from {settings.start} to {settings.end}, "
            f"with {len(data.days) - 1 - polls.day[-1]:,} after the last poll.",
            f"Shares: '{settings.support}'{f' against {settings.opponent!r}' if settings.opponent else ''}, read as "
            f"{settings.shares}; they run from {polls.share.min():.3f} to {polls.share.max():.3f}.",
            f"Smoothing: {settings.kernel} on {settings.distance} distance over {', '.join(settings.space)}."
            if settings.kernel != "none"
            else "Smoothing: none.",
        ]
        unpolled = np.delete(labels, polls.series[polls.series < len(labels)])
        if unpolled.size:
            source = "the regression on `space`" if settings.level_regression else "`initial`"
            lines.append(f"No polls of {listed(unpolled)}: the level there rests on {source} and national polls.")
        if not settings.opponent:
            lines.append("With no `opponent`, a win means more than half of all respondents, the undecided included.")
        if settings.house_effects:
            lines.append(f"House effects: {counted(len(data.pollsters), 'pollster')}.")
        if settings.level_regression:
            lines.append("First-day levels: a regression on `space`, whose coefficients have the sd of `initial`.")
        initial = settings.priors.initial
        lines.append(f"Priors: initial ~ normal({initial.mean:g}, sd {initial.sd:g}); df = {settings.priors.df:g}.")
        for name, prior in self._design.scales.items():
            if isinstance(prior, LogNormal):
                lines.append(f"Prior: {name} ~ log-normal(median {prior.median:.3g}, log sd {prior.log_sd:g}).")
            else:
                lines.append(f"Fixed: {name} = {prior:g}.")
        return [*lines, f"Forecasts add a polling error with sd {settings.polling_error.sd:g}."]

    def working_bytes(self) -> int:
        design = self._design
        rows = 3 * len(design.cells) + 8 * design.days + 20 * design.units + 3 * design.pollsters
        return 8 * (rows * (design.units + 1) + 20 * len(design.polls.day))

    def datasets(self) -> dict[str, xr.Dataset]:
        data, settings, coords = self._data, self._settings, self.coords()
        columns = {f"poll_{name}": values for name, values in self._poll_labels(data.polls).items()}
        columns |= {"share": data.polls.share, "standard_error": np.sqrt(data.polls.variance)}
        observed = xr.Dataset({name: ("poll", values) for name, values in columns.items()}, {"poll": coords["poll"]})
        observed.attrs["dropped"] = "; ".join(f"{count} {why}" for why, count in data.dropped.items()) or "none"

        pairs, units = ("unit", "unit_bis"), data.units
        constants = xr.Dataset({"weight": ("unit", units.weight)}, {dim: coords[dim] for dim in pairs})
        constants["polling_error_sd"] = settings.polling_error.sd
        if settings.space:
            kernel = "matern32" if settings.kernel == "none" else settings.kernel
            shared = correlation(units.distance, settings.polling_error.range or 1.0, kernel)
            constants["distance"] = pairs, units.distance
        else:
            shared = (1 + np.eye(len(units.labels))) / 2  # about the Matérn correlation of a typical pair
        constants["polling_error_correlation"] = pairs, shared
        if units.seats is not None:
            constants["seats"] = "unit", units.seats
        return {"observed_data": observed, "constant_data": constants}

    def _poll_labels(self, polls: PollRows) -> dict[str, np.ndarray]:
        labels = {"time": self._data.days[polls.day], "unit": self._data.series[polls.series]}
        return labels | ({"pollster": self._data.pollsters[polls.pollster]} if self._settings.house_effects else {})

    @staticmethod
    def derived(run: xr.DataTree) -> Mapping[str, Callable[[xr.DataTree], xr.DataArray]]:
        return {"national_support": national_support}

    @staticmethod
    def result_tables(run: xr.DataTree) -> Mapping[str, ResultTable]:
        return {"forecast": forecast_table, **({"seats": seats_table} if "seats" in run["constant_data"] else {})}

    @staticmethod
    def notes(run: xr.DataTree, variables: Collection[str]) -> list[str]:
        if any(name in ("support", "national_support") for name in variables or run["posterior"]):
            return ["Support leaves out the error that all polls share. For the outcome, use the table `forecast`."]
        return []

    @staticmethod
    def gallery(run: xr.DataTree, outlines: Any) -> Gallery:
        from raysampler.models.polls import figures  # chains need no matplotlib

        yield "Trends", partial(figures.poll_trends, run)
        yield "Win probabilities", partial(figures.win_probabilities, run)
        if outlines:
            yield "The map", partial(figures.win_map, run, outlines)
        if "seats" in run["constant_data"]:
            yield "Seats", partial(figures.seat_distribution, run)
        if "poll_pollster" in run["observed_data"]:
            yield "House effects", partial(figures.house_effects, run)

    def observed(self) -> pd.DataFrame:
        polls = self._data.polls
        group = np.where(polls.series == self._design.units, "national polls", "unit polls")
        return pd.DataFrame({**self._poll_labels(polls), "group": group, "value": polls.share})

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return predict(self._design, self._data.polls, draw, rng)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        return self._parameters(prior_state(self._design, rng))

    def folds(self, scheme: str | None, count: int, rng: np.random.Generator, share: float | None) -> Iterator[Fold]:
        data, tables = self._data, self.inputs.tables
        for fitted, withheld in splits(data.polls, self._design.units, scheme or "late", count, share or 0.1, rng):
            model = self.from_inputs(Inputs(self.inputs.settings, tables | {"polls": tables["polls"][fitted]}))
            polls = select(data.polls, withheld)
            mean, variance = recent_average(select(data.polls, fitted), len(data.series))
            scored = pd.DataFrame({**self._poll_labels(polls), "actual": polls.share, "baseline": mean[polls.series]})
            scored["baseline_sd"] = np.sqrt(variance[polls.series] + polls.variance)
            if self._settings.house_effects:
                position = locate(data.pollsters, model._data.pollsters)
                position[position < 0] = len(model._data.pollsters) + np.arange((position < 0).sum())
                polls = polls._replace(pollster=position[polls.pollster])
            needs = tuple(name for name in self.replicate_needs if name in model.variables())
            yield Fold(model, scored, needs, partial(predict, self._design, polls))

    @classmethod
    def simulate(cls, rng: np.random.Generator, **sizes: int) -> Simulation:
        if min(sizes.values()) < 1:
            raise InputError(f"{min(sizes, key=sizes.__getitem__)} must be at least 1.")
        keys = simulation.campaign(rng, **sizes)
        source = cls(**keys, level_regression=bool(keys["space"]), priors=simulation.realistic_priors(sizes["days"]))
        truth, polls = source.draw_prior(rng), source.inputs.tables["polls"]
        model = cls(**keys | {"polls": polls.assign(support=source.replicate(truth, rng).clip(0.01, 0.99).round(4))})
        variables, coords = model.variables(), {dim: labels for dim, labels in model.coords().items() if dim != "poll"}
        return Simulation(model.inputs, xr.Dataset({k: (variables[k].dims, v) for k, v in truth.items()}, coords))

    @classmethod
    def calibration_case(cls, rng: np.random.Generator) -> tuple[Self, Draw]:
        """Its polls state their standard errors, which would otherwise depend on the shares drawn."""
        keys = simulation.campaign(rng, units=5, days=12, polls=40, pollsters=3)
        keys["polls"]["error"] = 0.5 / np.sqrt(keys["polls"]["n"])
        scales = {"h": 5e-4, "m": 2.0, "house_sd": 0.015, "extra_sd": 0.012, "level_sd": 0.02}
        priors = {name: {"median": median, "log_sd": 0.5} for name, median in scales.items()}
        priors["initial"] = {"mean": 0.5, "sd": 0.02}
        source = cls(**keys, standard_error="error", level_regression=True, priors=priors)
        truth, tables = source.draw_prior(rng), source.inputs.tables
        polls = tables["polls"].assign(support=source.replicate(truth, rng))
        return cls.from_inputs(Inputs(source.inputs.settings, tables | {"polls": polls})), truth
