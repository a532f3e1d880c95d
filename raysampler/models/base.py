"""What the built-in models offer beyond the engine's protocol: settings, inputs, simulation and model checks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.contract.model import Draw, Model
from raysampler.errors import InputError
from raysampler.readers import ReadOptions
from raysampler.settings import Section, parse


class ModelSettings(Section):
    """The keys of a run file's [model] table, less `kind`."""

    reading: ReadOptions = ReadOptions()


SettingsT = TypeVar("SettingsT", bound=ModelSettings)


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

    `withheld` has a row for each withheld value: its labels, `actual`, and a naive prediction as `baseline` and
    `baseline_sd`. `predict` turns a draw of the variables in `needs` into one simulated value a row. In a `binary`
    fold, `baseline` and `predict` give probabilities, and there is no `baseline_sd`.
    """

    model: "BuiltinModel[Any]"
    withheld: pd.DataFrame
    needs: tuple[str, ...]
    predict: Callable[[Draw, np.random.Generator], np.ndarray]
    binary: bool = False


class BuiltinModel(Model, ABC, Generic[SettingsT]):
    """A model made from the keys of a run file. Making one reads and checks all of its input."""

    kind: ClassVar[str]
    settings_type: type[SettingsT]
    sources: ClassVar[tuple[str, ...]]
    """The keys that take files, whose paths are relative to the run file."""
    sizes: ClassVar[Mapping[str, int]]
    """The sizes that `simulate` takes, with their defaults."""
    replicate_needs: ClassVar[tuple[str, ...]]
    """The stored variables that `replicate` reads, where the model has them."""

    def __init__(self, **keys: Any) -> None:
        try:
            self.inputs = self.load(parse(self.settings_type, keys, "model"))
        except MemoryError:
            cure = "Cut it down, or use a machine with more memory."
            raise InputError(f"The input is too large: the memory ran out while preparing it. {cure}") from None

    def __getstate__(self) -> dict[str, Any]:
        """Chains need the prepared arrays alone, so the tables stay with the coordinator."""
        return {**vars(self), "inputs": Inputs(self.inputs.settings, {})}

    @classmethod
    def from_inputs(cls, inputs: Inputs) -> Self:
        return cls(**inputs.settings, **inputs.tables)

    @abstractmethod
    def load(self, settings: SettingsT) -> Inputs:
        """Read, check and prepare the data, without compiling a kernel."""

    @abstractmethod
    def describe(self) -> list[str]:
        """What was understood, a line each: rows read and dropped and why, ranges, sizes and priors."""

    @abstractmethod
    def working_bytes(self) -> int:
        """The memory that one chain needs for its data, state and scratch."""

    @abstractmethod
    def datasets(self) -> dict[str, xr.Dataset]:
        """The store's `observed_data` and `constant_data` groups."""

    @abstractmethod
    def headline(self, run: xr.DataTree) -> pd.DataFrame:
        """The estimates that a user of this model looks at first, in at most 15 rows."""

    @abstractmethod
    def observed(self) -> pd.DataFrame:
        """A row for each observed number, with its `value` and a `group` (such as its outcome) to check it in."""

    @abstractmethod
    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        """New values for the rows of `observed`, given one draw."""

    @abstractmethod
    def draw_prior(self, rng: np.random.Generator) -> Draw:
        """The stored variables drawn from the prior, on this model's own design."""

    @abstractmethod
    def folds(self, scheme: str | None, count: int, rng: np.random.Generator, share: float | None) -> Iterator[Fold]:
        """Up to `count` ways to withhold a `share` of the data by a named scheme. None takes the model's default."""

    @classmethod
    @abstractmethod
    def simulate(cls, rng: np.random.Generator, **sizes: int) -> Simulation:
        """A realistic data set with every one of `sizes` given, to be fitted on default priors."""

    @classmethod
    @abstractmethod
    def calibration_case(cls, rng: np.random.Generator) -> tuple[Self, Draw]:
        """A small model whose data come from its own prior, and the true values of its identified variables."""
