"""Where results may be written: never in a store, nor over a run file or an input."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

from raysampler.contract.base import files_in, path_digest
from raysampler.engine.runfile import named_files
from raysampler.errors import InputError
from raysampler.store.keys import PRIVATE, PROGRESS, ROOT

_STORE_MARKS = (ROOT, PROGRESS, f"{PRIVATE}/manifest.json", f"{PRIVATE}/checkpoints")


def check_destination(path: str | Path, run: xr.DataTree | None = None, inputs: Iterable[Any] = ()) -> Path:
    """Refuse a file that cannot or must not be written, before any work is spent on it.

    `inputs` are whatever the command was given. A `run` adds the files that it was made from.
    """
    path = Path(path)
    check_outside_stores(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")
    if path.is_file() and (role := _role(path, run.attrs if run is not None else {}, files_in(list(inputs)))):
        raise InputError(f"{path} is {role}, so it is not replaced. Give another name.")
    return path


def check_outside_stores(path: Path) -> None:
    """A store that has lost its root is still known by its private files."""
    real = Path(os.path.realpath(path))
    for folder in (real, *real.parents, *Path(os.path.abspath(path)).parents):
        if any(os.path.exists(folder / key) for key in _STORE_MARKS):
            raise InputError(f"{path} is inside the store {folder}. Write it somewhere outside.")


def _role(path: Path, attrs: dict[Any, Any], inputs: list[Path]) -> str | None:
    real = path.resolve()
    if ".toml" in (path.suffix.lower(), real.suffix.lower()):
        return "a run file or a study file"
    if any(map(path.samefile, inputs)) or path_digest(path) in attrs.get("sources", "").split():
        return "one of the inputs"
    for folder in dict.fromkeys([Path(), Path(attrs.get("store", "")).parent, path.parent, *real.parents]):
        with suppress(OSError):
            for run_file in folder.glob("*.toml"):
                if any(map(path.samefile, named_files(run_file))):
                    return f"an input of {run_file}"
    return None


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once it is complete."""
    path = check_destination(path)
    if path.is_symlink() or (path.exists() and not path.is_file()):  # such as a pipe, which must stay what it is
        yield path
        return
    temporary = path.with_name(f".{path.stem}-{os.getpid()}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
