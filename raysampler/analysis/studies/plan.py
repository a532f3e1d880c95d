"""A study file, checked and expanded into its cells."""

import json
import os
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, model_validator

import raysampler
from raysampler.analysis.fitting import parameter_counts, resample
from raysampler.analysis.studies import calibration
from raysampler.analysis.validation import Withholding, fold_tasks
from raysampler.contract.base import check_keys, files_in
from raysampler.contract.capabilities import Calibrates, Inputs, require, simulation_options
from raysampler.contract.model import Model
from raysampler.contract.options import check_options, options_of, typed, with_defaults
from raysampler.contract.registry import model_class
from raysampler.engine.origin import inputs_of
from raysampler.engine.runfile import read_run_file, with_paths
from raysampler.engine.sampling import Sampling
from raysampler.errors import InputError, suggest
from raysampler.settings import Section, parse

_MOST_TABULATED = 20


class Settings(Section):
    """A study file without its [grid], whose values take the place of these keys."""

    task: Literal["fit", "validate", "calibrate"] = "fit"
    run: str | None = None
    kind: str | None = None
    variables: tuple[str, ...] = ()
    datasets: int = Field(default=200, ge=20)
    model: dict[str, Any] = {}
    sampling: dict[str, Any] = {}
    sizes: dict[str, Any] = {}
    withhold: Withholding = Withholding()

    @model_validator(mode="after")
    def _keys_suit_the_task(self) -> Self:
        if (self.run is None) == (self.kind is None):
            raise ValueError('give either run = "run.toml", for your own data, or a kind, for simulated data.')
        unused = {
            "fit": {"datasets", "withhold"},
            "validate": {"datasets", "variables"},
            "calibrate": {"run", "sizes", "variables", "withhold"},
        }[self.task]
        for key in sorted(unused & self.model_fields_set):
            raise ValueError(f"'{key}' has no effect on task = \"{self.task}\". Remove it, or change the task.")
        if self.run and self.sizes:
            raise ValueError("sizes are for simulated data. Give a kind in place of run.")
        return self


@dataclass(frozen=True)
class Cell:
    """One point of the grid, with all that a worker needs. A calibration has no `inputs`."""

    labels: dict[str, Any]
    settings: Settings
    model_type: type
    sampling: Sampling
    inputs: Inputs | None = None
    truth: xr.Dataset | None = None
    files: tuple[Path, ...] = ()
    """The input files, which no result may replace."""

    def fingerprint(self) -> str:
        """Changes with the settings, the data, the package's version and the model's code."""
        own = self.settings.model_dump(mode="json", include={"task", "variables", "withhold"})
        facts = [raysampler.__version__, _code_digest(self.model_type), own, self.sampling.model_dump(mode="json")]
        keys = self.inputs.settings if self.inputs else self.settings.model
        digest = sha256(json.dumps([*facts, keys], sort_keys=True, default=str).encode())
        for file in () if self.inputs and self.inputs.tables else self.files:
            digest.update(file.read_bytes())
        for name, table in sorted(self.inputs.tables.items() if self.inputs else ()):
            digest.update(repr([name, *table.columns]).encode())
            digest.update(pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes())
        return digest.hexdigest()[:20]


@cache
def _code_digest(model_type: type) -> str:
    """Of the files of the class and its ancestors, each with its whole package. Code with no file never matches."""
    digest = sha256(model_type.__qualname__.encode())
    for module in (sys.modules[one.__module__] for one in model_type.__mro__):
        file = Path(getattr(module, "__file__", None) or "")
        if file.suffix == ".py" and file.is_file():
            for source in sorted(file.parent.rglob("*.py")) if module.__package__ else [file]:
                digest.update(source.read_bytes())
        elif module.__name__ == "__main__":
            digest.update(os.urandom(16))
    return digest.hexdigest()


def plan(document: Mapping[str, Any], folder: Path) -> list[Cell]:
    """Every cell, with its model made once so that no mistake waits until sampling. Paths are relative to `folder`."""
    fixed = dict(document)
    grid = dict(_axes(fixed.pop("grid", {}), ()))
    if "task" in grid:
        raise InputError("A study has one task. Take `task` out of [grid].")
    cells = []
    shared: dict[str, Inputs] = {}
    for values in product(*grid.values()):
        keys = fixed
        for path, value in zip(grid, values, strict=True):
            for part in reversed(path.split(".")):
                value = {part: value}
            keys = _merged(keys, value)
        labels = {path: _label(value) for path, value in zip(grid, values, strict=True)}
        try:
            cells.append(_cell(labels, parse(Settings, keys, "study"), folder, shared))
        except InputError as error:
            where = ", ".join(f"{path} = {value}" for path, value in labels.items())
            raise InputError(f"{error} (In the study's cell with {where}.)" if where else str(error)) from None
    return cells


def _axes(grid: Any, path: tuple[str, ...]) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(grid, Mapping):
        for key, value in grid.items():
            yield from _axes(value, (*path, key))
    elif isinstance(grid, list | tuple | range) and len(grid) and path:
        yield ".".join(path), list(grid)
    else:
        key = ".".join(("grid", *path))
        raise InputError(f"{key} is {grid!r}, but [grid] holds lists to try, such as sampling.seed = [1, 2, 3].")


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if nested else value
    return merged


def _label(value: Any) -> Any:
    return value if isinstance(value, str | int | float) else json.dumps(value, default=str, ensure_ascii=False)


def _cell(labels: dict[str, Any], settings: Settings, folder: Path, shared: dict[str, Inputs]) -> Cell:
    truth = None
    if settings.run:
        run_file = read_run_file(folder / settings.run)
        model_type, keys = run_file.model_type, dict(run_file.model_keys)
        sampling = resample(run_file.sampling, settings.sampling)
    else:
        model_type = model_class(str(settings.kind), folder)
        if settings.task == "calibrate":
            require(model_type, "calibration", Calibrates)
            check_options(settings.model, options_of(model_type.calibration_case), "A calibration's [model]", "key")
            sampling = parse(Sampling, calibration.SAMPLING | settings.sampling, "sampling")
            return Cell(labels, settings, model_type, sampling)
        sampling, options = parse(Sampling, settings.sampling, "sampling"), simulation_options(model_type)
        check_options(settings.sizes, options, "[sizes]", "key")
        sizes = {name: typed(options[name], f"sizes.{name}", size) for name, size in settings.sizes.items()}
        simulation = model_type.simulate(np.random.default_rng(sampling.seed), **with_defaults(sizes, options))
        keys, truth = simulation.inputs.settings | simulation.inputs.tables, simulation.truth

    keys = _merged(keys, with_paths(model_type, settings.model, folder))
    check_keys(model_type, keys)
    model = model_type(**keys)
    _check_task(model, settings, sampling)
    inputs = inputs_of(model)
    if inputs is None:  # a plain class reads its files again, wherever the worker starts
        tables = {name: value for name, value in keys.items() if isinstance(value, pd.DataFrame)}
        inputs = Inputs(
            with_paths(model_type, {key: keys[key] for key in keys if key not in tables}, Path.cwd()), tables
        )
    if settings.run:  # cells on the same data hold one copy of it
        inputs = shared.setdefault(repr([settings.run, settings.model]), inputs)
    return Cell(labels, settings, model_type, sampling, inputs, truth, tuple(files_in(list(keys.values()))))


def _check_task(model: Model, settings: Settings, sampling: Sampling) -> None:
    sampling.layout(model)
    if settings.task == "validate":
        next(fold_tasks(model, settings.withhold, sampling))
    counts = parameter_counts(model)
    posterior = [name for name, one in model.variables().items() if one.group == "posterior"]
    for name in settings.variables:
        if name not in posterior:
            raise InputError(f"The model's posterior has no variable '{name}'. {suggest(name, posterior)}")
        if counts[name] > _MOST_TABULATED:
            raise InputError(
                f"'{name}' has {counts[name]:,} parameters, and each would be a column. "
                f"List variables of at most {_MOST_TABULATED}."
            )
