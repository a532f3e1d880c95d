"""Model classes by kind: a name in the entry points `raysampler.models`, or "module:Class"."""

import os
import sys
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from raysampler.errors import InputError, suggest


@cache
def _registered() -> dict[str, EntryPoint]:
    found: dict[str, EntryPoint] = {}
    for entry in sorted(entry_points(group="raysampler.models"), key=lambda entry: (not _is_own(entry), entry.name)):
        found.setdefault(entry.name, entry)
    return found


def _is_own(entry: EntryPoint) -> bool:
    return entry.module.startswith("raysampler.")


def kinds(built_in: bool = False) -> tuple[str, ...]:
    """The installed kinds, the built-in ones first or alone. It imports none of them."""
    return tuple(kind for kind, entry in _registered().items() if _is_own(entry) or not built_in)


def model_class(kind: str, folder: Path = Path()) -> Any:
    """The class of a kind that the user named. A module that is not installed may lie in `folder` or here."""
    if ":" not in kind and kind not in _registered():
        own = 'Name a class of your own as "module:Class".'
        raise InputError(f"There is no model of kind '{kind}'. {suggest(kind, kinds())} {own}")
    module, _, name = (_registered()[kind].value if kind in _registered() else kind).partition(":")
    if not all(part.isidentifier() for part in f"{module}.{name}".split(".")):
        raise InputError(f"'{kind}' names no class. Write it as module:Class, such as my_model:Counts for my_model.py.")
    if kind not in _registered():
        for place in (folder, Path()):
            _look_in(place.resolve(), module.partition(".")[0])
    try:
        found: Any = import_module(module)
    except ImportError as error:
        cure = "Install it" + f", or put it in {folder.resolve()}" * (kind not in _registered())
        raise InputError(f"Cannot import the model '{kind}': {error}. {cure}.") from None
    for part in name.split("."):
        found = getattr(found, part, None)
    if not isinstance(found, type):
        classes = [key for key, value in vars(sys.modules[module]).items() if isinstance(value, type)]
        raise InputError(f"The module {module} has no class '{name}'. {suggest(name, classes)}")
    return found


def _look_in(folder: Path, package: str) -> None:
    """Embedded Ray's workers inherit PYTHONPATH, so they find the module too."""
    beside = (folder / f"{package}.py").is_file() or (folder / package).is_dir()
    if beside and package not in sys.modules and str(folder) not in sys.path and find_spec(package) is None:
        sys.path.append(str(folder))
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(folder)]))


def kind_of(model_type: type) -> str | None:
    """The kind under which exactly this class is registered. A subclass has code of its own, so it has none."""
    for kind, entry in _registered().items():
        related = entry.module.partition(".")[0] == model_type.__module__.partition(".")[0]
        if related and entry.attr == model_type.__qualname__ and entry.load() is model_type:
            return kind
    return None
