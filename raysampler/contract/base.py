"""The base class of models that are made from a run file's keys, and made again from their store alone."""

import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

from raysampler.contract.capabilities import Inputs
from raysampler.contract.model import Model
from raysampler.contract.options import Option, check_options
from raysampler.errors import InputError
from raysampler.readers import ReadOptions
from raysampler.readers.tables import as_checked
from raysampler.settings import Section, parse


class ModelSettings(Section):
    """The keys of a run file's [model] table, less `kind`."""

    reading: ReadOptions = ReadOptions()


SettingsT = TypeVar("SettingsT", bound=ModelSettings)


class RunFileModel(Model, ABC, Generic[SettingsT]):
    """Making one reads and checks all of its input. Its keywords are the run file's keys."""

    settings_type: type[SettingsT]
    sources: ClassVar[tuple[str, ...]] = ()
    """The keys that take files, whose paths are relative to the run file."""

    def __init__(self, **keys: Any) -> None:
        self.source_digests = [path_digest(file) for file in files_in([keys.get(key) for key in self.sources])]
        try:
            self.inputs = self.load(parse(self.settings_type, keys, "model"))
        except MemoryError:
            cure = "Cut it down, or use a machine with more memory."
            raise InputError(f"The input is too large: the memory ran out while preparing it. {cure}") from None

    @classmethod
    def from_inputs(cls, inputs: Inputs) -> Self:
        """The tables are clean, so the readers take every number in them as it stands."""
        return cls(**inputs.settings, **{name: as_checked(table) for name, table in inputs.tables.items()})

    @abstractmethod
    def load(self, settings: SettingsT) -> Inputs:
        """Read, check and prepare the data, without compiling a kernel. Chains do not get the tables of the result."""


def files_in(value: Any) -> list[Path]:
    """The files that a value names, by itself or in a list."""
    if isinstance(value, list | tuple):
        return [file for each in value for file in files_in(each)]
    named = isinstance(value, str | os.PathLike) and os.path.isfile(os.path.expanduser(value))
    return [Path(value).expanduser()] if named else []


def path_digest(file: Path) -> str:
    """Lets a store know its input files again, without telling its readers where they lie."""
    return sha256(os.fsencode(file.resolve())).hexdigest()[:16]


def check_keys(model_type: Any, keys: Mapping[str, Any]) -> None:
    """Refuse [model] keys that a class does not take. A plain class takes the parameters of its constructor."""
    if hasattr(model_type, "settings_type"):
        parse(model_type.settings_type, keys, "model")
        return
    parameters = inspect.signature(model_type).parameters.values()
    options = {one.name: Option(Any, one.default) for one in parameters if one.kind is not one.VAR_POSITIONAL}
    if not any(one.kind is one.VAR_KEYWORD for one in parameters):
        check_options(keys, options, f"[model] of {model_type.__name__}", noun="key")
