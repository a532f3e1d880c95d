"""Reads a run file."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from raysampler.contract.base import check_keys, files_in
from raysampler.contract.capabilities import require
from raysampler.contract.model import Model
from raysampler.contract.registry import kinds, model_class
from raysampler.engine.sampling import Sampling
from raysampler.errors import InputError, suggest
from raysampler.readers import read_text
from raysampler.readers.ids import as_label, id_key
from raysampler.settings import parse
from raysampler.store.objects import Location


@dataclass(frozen=True)
class RunFile:
    path: Path
    kind: str
    model_keys: dict[str, Any]
    """The [model] table without `kind`, its paths made relative to the working folder."""
    sampling: Sampling
    model_type: Any

    def model(self) -> Any:
        """Read and check the data."""
        return self.model_type(**self.model_keys)


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file as editors save it, with table and key names in any letter case."""
    try:
        return _tidy(tomllib.loads(read_text(path)), path)
    except tomllib.TOMLDecodeError as error:
        slash = "\\" in str(error) or "hex" in str(error) or "escape" in str(error).lower()
        cure = "Write paths with / or in single quotes." if slash else 'Text needs straight quotes, as in key = "text".'
        raise InputError(f"{path} is not valid TOML: {error}. {cure}") from None


def read_run_file(location: Location) -> RunFile:
    path = Path(location)
    if path.is_dir() and (path / "run.toml").is_file():
        path /= "run.toml"
    tables = read_toml(path)
    with _naming(path):
        for name, table in tables.items():
            if name not in ("model", "sampling") or not isinstance(table, dict):
                raise InputError(f"'{name}' is not one of a run file's tables. {suggest(name, ('model', 'sampling'))}")
        keys = dict(tables.get("model", {}))
        if "kind" not in keys:
            raise InputError(f"The key 'kind' is missing: add it to [model], as one of {', '.join(kinds())}.")
        kind = as_label(keys.pop("kind"))
        kind = kind if ":" in kind or kind in kinds() else id_key(kind)
        model_type = model_class(kind, path.parent)
        require(model_type, "sampling", Model)
        keys = with_paths(model_type, keys, path.parent)
        check_keys(model_type, keys)
        return RunFile(path, kind, keys, parse(Sampling, tables.get("sampling", {}), "sampling"), model_type)


def read_model(run_file: Location) -> Any:
    """The model of a run file, with its data read and checked."""
    return read_run_file(run_file).model()


def named_files(path: Path) -> list[Path]:
    """The files that a run file or study file names under any key. It imports no model."""

    def values(value: Any) -> Iterator[Any]:
        if isinstance(value, dict | list):
            for inner in value.values() if isinstance(value, dict) else value:
                yield from values(inner)
        elif isinstance(value, str) and not value.startswith("~"):
            yield _beside(path.parent, value)
        else:
            yield value

    try:
        tables = read_toml(path)
    except InputError:
        return []
    return files_in(list(values([tables.get(name) for name in ("model", "grid")])))


def with_paths(model_type: Any, keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The keys, with those that name files taken as relative to `folder`."""
    sources = getattr(model_type, "sources", ())
    return {key: _beside(folder, value) if key in sources else value for key, value in keys.items()}


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _tidy(table: dict[str, Any], path: Path) -> dict[str, Any]:
    tidied = {}
    for key, value in table.items():
        name = key.strip().lower()
        if name in tidied:
            raise InputError(f"{path} gives '{name}' twice. Remove one.")
        # Deeper tables may be keyed by the user's own labels.
        tidied[name] = (
            _tidy(value, path)
            if name in ("model", "sampling", "priors", "until") and isinstance(value, dict)
            else value
        )
    return tidied


def _beside(folder: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_beside(folder, each) for each in value]
    return str(folder / Path(value.replace("\\", "/")).expanduser()) if isinstance(value, str) else value
