"""What a store records of its model, and the model made again from that record."""

import json
from typing import Any

import pandas as pd
import xarray as xr

from raysampler.contract.model import Model
from raysampler.errors import InputError
from raysampler.models.base import BuiltinModel, Inputs
from raysampler.models.registry import KINDS, model_class
from raysampler.store.objects import Location, locate
from raysampler.store.reading import read_root, read_table


def input_tables(model: Model) -> dict[str, pd.DataFrame]:
    return model.inputs.tables if isinstance(model, BuiltinModel) else {}


def model_attributes(model: Model) -> dict[str, str]:
    """Flat text, so that netCDF can hold them too."""
    inputs = model.inputs if isinstance(model, BuiltinModel) else Inputs({}, {})
    kind = getattr(model, "kind", None)
    return {
        # A subclass of a built-in model has code of its own, which the store could not bring back.
        "kind": kind if kind in KINDS and type(model) is model_class(kind) else "custom",
        "model_class": type(model).__qualname__,
        "settings": json.dumps(inputs.settings),
        "tables": json.dumps(list(inputs.tables)),
    }


def load_model(run: xr.DataTree | Location) -> BuiltinModel[Any]:
    """The built-in model of a run, made again from the inputs in its store."""
    objects = locate(run.attrs["store"] if isinstance(run, xr.DataTree) else run)
    attrs = read_root(objects)["attributes"]
    if attrs["kind"] not in KINDS:
        raise InputError(
            f"{objects.name} holds a run of your own class {attrs['model_class']}, and a store keeps no code. "
            "Resume it in Python with raysampler.resume(store, model=...)."
        )
    tables = {name: read_table(objects, name) for name in json.loads(attrs["tables"])}
    return model_class(attrs["kind"]).from_inputs(Inputs(json.loads(attrs["settings"]), tables))
