"""What a store records of its model, and the model made again from that record.

A store names its class, but only a registered kind is imported on its word. For any other the user passes `model`:
an object, a class, "module:Class", or a run file.
"""

import copy
import inspect
import json
import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from raysampler.contract.base import RunFileModel, check_keys
from raysampler.contract.capabilities import Inputs
from raysampler.contract.model import Model
from raysampler.contract.registry import kind_of, kinds, model_class
from raysampler.engine.runfile import read_run_file
from raysampler.errors import InputError
from raysampler.store.errors import DamageError
from raysampler.store.objects import Location, locate
from raysampler.store.reading import read_root, read_table

GivenModel: TypeAlias = Model | type | str | Path | None
ModelT = TypeVar("ModelT")


def inputs_of(model: Any) -> Inputs | None:
    inputs = getattr(model, "inputs", None)
    return inputs if isinstance(inputs, Inputs) else None


def input_tables(model: Model) -> dict[str, pd.DataFrame]:
    return inputs.tables if (inputs := inputs_of(model)) else {}


def for_workers(model: ModelT) -> ModelT:
    """A light copy. Chains need the prepared arrays alone, so the tables stay behind."""
    if not (inputs := inputs_of(model)):
        return model
    light = copy.copy(model)
    vars(light)["inputs"] = Inputs(inputs.settings, {})
    return light


def model_attributes(model: Model) -> dict[str, str]:
    """Flat text, so that netCDF can hold them too."""
    inputs, model_type = inputs_of(model) or Inputs({}, {}), type(model)
    return {
        "kind": kind_of(model_type) or "custom",
        "lineage": " ".join(filter(None, map(kind_of, model_type.__mro__))),
        "model_class": model_type.__qualname__,
        "model_module": model_type.__module__,
        "sources": " ".join(getattr(model, "source_digests", ())),
        "settings": json.dumps(inputs.settings),
        "tables": json.dumps(list(inputs.tables)),
    }


def model_flag(attrs: Mapping[Any, Any]) -> str:
    """What advice must add to a command that needs this run's model: nothing, or such as " --model module:Class"."""
    module, stored = attrs.get("model_module", "__main__"), (attrs.get("settings"), attrs.get("tables")) != ("{}", "[]")
    if stored and attrs.get("kind") in kinds():
        return ""
    name = f"{'MODULE' if module == '__main__' else module}:{attrs.get('model_class', 'CLASS')}"
    return f" --model {shlex.quote(name) if stored else 'RUN.toml'}"


def reworded(text: str, attrs: Mapping[Any, Any]) -> str:
    """Any advice in `text` to run `raysampler resume`, changed to what works for this run's model."""

    def call(found: re.Match[str]) -> str:
        flag = model_flag(attrs)
        if "RUN.toml" not in flag and "MODULE:" not in flag:
            return f"{found[0][:-1]}{flag}`"
        counts = re.sub(r" --(\w+) ", r", \1=", found[2])
        return f"`raysampler.resume({found[1].strip(chr(39))!r}, model=...{counts})`"

    return re.sub(r"`raysampler resume ([^`]+?)((?: --\w+ \d+)*)`", call, text)


def find_class(run: xr.DataTree | Location, model: GivenModel = None) -> Any:
    """The class of a run's model, or None if it is neither given nor registered."""
    attrs = _attributes(run)
    if model is None:
        return model_class(attrs["kind"]) if attrs.get("kind") in kinds() else None
    if isinstance(model, str | Path):
        model = read_run_file(model).model_type if _is_run_file(model) else model_class(str(model))
    found = model if isinstance(model, type) else type(model)
    if attrs.get("model_class", found.__name__).rpartition(".")[2] not in (one.__name__ for one in found.__mro__):
        raise InputError(f"The run is of the class {attrs['model_class']}, not {found.__name__}. Give that model.")
    return found


def need_class(run: xr.DataTree | Location, model: GivenModel = None) -> Any:
    if found := find_class(run, model):
        return found
    raise _not_given(_attributes(run), "a store keeps no code")


def load_model(run: xr.DataTree | Location, model: GivenModel = None) -> Any:
    """The model of a run: the object or run file given, or else its class on the inputs in the store."""
    if not isinstance(model, type | str | Path | None):
        return model
    found = need_class(run, model)
    if isinstance(model, str | Path) and _is_run_file(model):
        return read_run_file(model).model()
    attrs = _attributes(run)
    settings, names = json.loads(attrs.get("settings", "{}")), json.loads(attrs.get("tables", "[]"))
    if not settings and not names:
        try:
            check_keys(found, {})
        except InputError:
            raise _not_given(attrs, "that class keeps no `inputs` in its store") from None
        return found()
    if isinstance(run, xr.DataTree) and "store" not in attrs:
        raise InputError("This run is not tied to a store, so its model cannot be made again. Pass it as model=...")
    objects = locate(attrs["store"] if isinstance(run, xr.DataTree) else run)
    tables = {name: read_table(objects, name, attrs.get("run_id")) for name in names}
    if issubclass(found, RunFileModel):
        return found.from_inputs(Inputs(settings, tables))
    return found(**settings, **tables)


def method_of(run: xr.DataTree, name: str, model: GivenModel = None) -> Callable[..., Any] | None:
    """A method of the run's model, if both are to be had. The model is made again only if the method needs it."""
    found = find_class(run, model)
    if not callable(getattr(found, name, None)):
        return None
    needs_object = inspect.isfunction(inspect.getattr_static(found, name))
    return getattr(load_model(run, model) if needs_object else found, name)


def cautions(run: xr.DataTree, model: GivenModel = None) -> list[str]:
    """The model's warnings that it does not suit the data. They belong under every verdict."""
    if "posterior" not in run.children or not run["posterior"].sizes.get("draw"):
        return []
    find_class(run, model)  # a wrong `model` is an error, and not a caution
    try:
        method = method_of(run, "cautions", model)
        return list(method(run)) if method else []
    except DamageError:
        raise
    except InputError as error:
        return [f"The model's own checks could not be made. {error}"]
    except Exception as error:  # a fault in them must not keep a run from finishing
        return [f"The model's own checks failed with {type(error).__name__}: {error}."]


def _attributes(run: xr.DataTree | Location) -> Mapping[Any, Any]:
    return run.attrs if isinstance(run, xr.DataTree) else read_root(locate(run))["attributes"]


def _is_run_file(model: str | Path) -> bool:
    return isinstance(model, Path) or model.lower().endswith(".toml")


def _not_given(attrs: Mapping[Any, Any], reason: str) -> InputError:
    kind = attrs.get("kind", "custom")
    install = f"install the package of the kind '{kind}', or " * (kind not in ("custom", *kinds()))
    return InputError(
        f"This is a run of your own class {attrs.get('model_class', '')}, and {reason}. "
        f"To go on, {install}add{model_flag(attrs)} to the command, or pass model=... in Python."
    )
