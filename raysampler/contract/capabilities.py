"""What a model may offer beyond sampling. Any class with a capability's methods gets the commands that use it.

A method that takes a `run` should be static or a class method if it can: the model is then not made again for it.
"""

import datetime
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import NonNegativeInt

from raysampler.contract.model import Draw, Model
from raysampler.contract.options import Option, options_of
from raysampler.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Gallery: TypeAlias = Iterable[tuple[str, Callable[[], "Figure | pd.DataFrame"]]]
"""A heading, and a way to make the figure or small table under it, for each part of a report."""

ResultTable: TypeAlias = Callable[..., pd.DataFrame | xr.Dataset]
"""`table(run, *, option=default)`. The first line of its docstring describes it."""


@dataclass(frozen=True)
class Inputs:
    """All that a model is made from: `type(model)(**settings, **tables)` gives the same draws, bit for bit.

    `settings` is plain JSON with every default prior written out, and `tables` are clean and typed.
    """

    settings: dict[str, Any]
    tables: dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Simulation:
    """A synthetic data set, and the true values of the stored variables under their own dimensions and labels."""

    inputs: Inputs
    truth: xr.Dataset


@dataclass(frozen=True)
class Fold:
    """A model without some of its data, and the means to score it on them.

    `withheld` has a row for each withheld value: its labels, `actual`, and for each name in `baselines` a simpler
    method's prediction as NAME and NAME_sd. `predict` turns a draw of the variables in `needs` into one simulated value
    a row. In a `binary` fold, the baselines and `predict` give probabilities, and there is no NAME_sd.
    """

    model: Model
    withheld: pd.DataFrame
    needs: tuple[str, ...]
    predict: Callable[[Draw, np.random.Generator], np.ndarray]
    binary: bool = False
    baselines: tuple[str, ...] = ("baseline",)


class Describes(Protocol):
    def describe(self) -> list[str]:
        """What was understood, a line each: rows read and dropped and why, ranges, sizes, priors and warnings."""


class KeepsData(Protocol):
    def datasets(self) -> Mapping[str, xr.Dataset]:
        """The store's `observed_data` and `constant_data` groups."""


class KnowsMemory(Protocol):
    def working_bytes(self) -> int:
        """The memory that one chain needs for its data, state and scratch."""


class Simulates(Protocol):
    @classmethod
    def simulate(cls, rng: np.random.Generator, **options: Any) -> Simulation:
        """A realistic data set. Its options are its keyword-only parameters, and those in a mapping `sizes`."""


class Validates(Protocol):
    def folds(self, scheme: str | None, count: int, rng: np.random.Generator, share: float | None) -> Iterator[Fold]:
        """Up to `count` ways to withhold a `share` of the data by a named scheme. None takes the model's default."""


class Backtests(Protocol):
    """An attribute `outlook_needs` may name the variables that `outlook` reads, so that no other large one is kept."""

    def as_of(self, day: datetime.date) -> Self:
        """The model of only those data that were known on that day."""

    def outlook(self, posterior: xr.Dataset) -> tuple[pd.DataFrame, list[str]]:
        """A forecast, and cautions. By `quantity`: `mean`, 90% `lower` and `upper`, an `event`, its `probability`."""


class Scores(Protocol):
    def own_scores(self, predictions: pd.DataFrame) -> Mapping[str, pd.DataFrame]:
        """The field's own tables of scores by title, from all folds' `withheld` rows with `fold` and `predicted`."""


class KnowsPrecision(Protocol):
    def precision(self, posterior: xr.Dataset) -> pd.DataFrame | None:
        """A fold's posterior sds beside direct estimates' standard errors, by `group`, with their ratio as `gain`."""


class Replicates(Protocol):
    """An attribute `replicate_needs` may name the variables that `replicate` reads, so that no other is loaded."""

    def observed(self) -> pd.DataFrame:
        """A row for each observed number, with its `value` and perhaps a `group` to check it in."""

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        """New values for the rows of `observed`, given one draw."""


class DrawsPrior(Protocol):
    def draw_prior(self, rng: np.random.Generator) -> Draw:
        """The stored variables drawn from the prior, on this model's own design."""


class Calibrates(Protocol):
    @classmethod
    def calibration_case(cls, rng: np.random.Generator) -> tuple[Self, Draw]:
        """A small model whose data come from its own prior, and the true values. A study's [model] sets its options."""


class Headlines(Protocol):
    def headline(self, run: xr.DataTree) -> pd.DataFrame:
        """The estimates that a user looks at first, in at most 15 rows; none if their variables were not kept."""


class Cautions(Protocol):
    def cautions(self, run: xr.DataTree) -> list[str]:
        """Signs that the model does not suit these data, each with its cure. They go with the verdict."""


class Notes(Protocol):
    def notes(self, run: xr.DataTree, variables: Collection[str]) -> list[str]:
        """What a reader of a summary or export of these variables (all, if empty) must know, such as their scale."""


class Transforms(Protocol):
    def log_jacobian(self, run: xr.DataTree) -> Mapping[str, np.ndarray]:
        """What each `log_likelihood` variable gains, by observation, as a density of the data in their own units."""


class Discrete(Protocol):
    def is_discrete(self, run: xr.DataTree) -> bool:
        """Whether the log likelihoods are of probabilities, and not of densities."""


class Derives(Protocol):
    def derived(self, run: xr.DataTree) -> Mapping[str, Callable[[xr.DataTree], xr.DataArray]]:
        """Quantities that are not stored, by name, as functions that give their draws from a run."""


class Exports(Protocol):
    def also_exported(self, run: xr.DataTree) -> list[str]:
        """The derived quantities that a table from `export` has without being asked."""

    def export_columns(self, run: xr.DataTree, variable: str, summary: xr.Dataset) -> xr.Dataset:
        """Further columns for a variable's rows, such as names, along any of its dimensions and in their order."""


class Tabulates(Protocol):
    def result_tables(self, run: xr.DataTree) -> Mapping[str, ResultTable]:
        """The tables that this run can give, by name."""


class Illustrates(Protocol):
    """An attribute `key_variables` may name the variables whose traces the report shows."""

    def gallery(self, run: xr.DataTree, outlines: Mapping[str, Any] | None) -> Gallery:
        """The report's results. `outlines` are the user's polygons by id. Keyword-only parameters are options."""


class HasPlaces(Protocol):
    def place_ids(self, run: xr.DataTree) -> list[str] | None:
        """The ids that outlines are matched to. Without them, `gallery` gets every outline under its own id."""


def lacking(model: Any, capability: type) -> list[str]:
    """The methods of a capability that a model or its class does not have, as they would be written."""
    methods = {name: getattr(capability, name) for name in vars(capability) if not name.startswith("_")}
    return [
        f"{'the class method ' * inspect.ismethod(method)}`{name}({', '.join(inspect.signature(method).parameters)})`"
        for name, method in methods.items()
        if not callable(getattr(model, name, None))
    ]


def require(model: Any, purpose: str, *capabilities: type) -> None:
    if missing := [method for capability in capabilities for method in lacking(model, capability)]:
        name = (model if isinstance(model, type) else type(model)).__name__
        raise InputError(
            f"{name} does not support {purpose}. Add {' and '.join(missing)} to it: see docs/own-model.md."
        )


def check_kind(run: xr.DataTree, kind: str) -> None:
    """Refuse a run that is of neither this registered kind nor a subclass of it."""
    found = run.attrs.get("kind", "custom")
    unknown = found == "custom" and "lineage" not in run.attrs  # release 0.2.0 kept no lineage
    if not unknown and kind not in (found, *run.attrs.get("lineage", "").split()):
        raise InputError(f"This needs a run of the {kind} model, but the run is of kind '{found}'.")


def simulation_options(model_type: Any) -> dict[str, Option]:
    require(model_type, "simulated data", Simulates)
    sizes = {name: Option(NonNegativeInt, size) for name, size in getattr(model_type, "sizes", {}).items()}
    return sizes | options_of(model_type.simulate)


def demo_folder(model_type: type) -> Path:
    """The class attribute `demo`, or else the folder demo/ beside the class or its nearest ancestor with one."""
    for ancestor in model_type.__mro__:
        beside = Path(getattr(inspect.getmodule(ancestor), "__file__", None) or "/").parent / "demo"
        if ((folder := Path(vars(ancestor).get("demo", beside))) / "run.toml").is_file():
            return folder
    raise InputError(
        f"{model_type.__name__} has no sample data. Add a folder demo/ with a run.toml beside its file, "
        "or name one in the class attribute `demo`."
    )
