"""Opens a store, finished or live."""

import io
import json
from typing import Any

import pandas as pd
import xarray as xr

from raysampler.errors import InputError
from raysampler.store.adapter import ZarrObjects
from raysampler.store.layout import FORMAT_VERSION, ROOT, table_key
from raysampler.store.objects import Folder, Location, Objects, locate


def open_run(store: Location) -> xr.DataTree:
    """The run in a store, backed by Dask. Of a live run it shows the draws that every chain has reached."""
    objects = locate(store)
    read_root(objects)
    source: Any = ZarrObjects(objects, read_only=True)
    run = xr.open_datatree(source, engine="zarr", chunks={}, consolidated=True, zarr_format=3)
    run.attrs["store"] = str(objects.root) if isinstance(objects, Folder) else objects.name
    return run


def as_run(run: xr.DataTree | Location) -> xr.DataTree:
    return run if isinstance(run, xr.DataTree) else open_run(run)


def read_root(objects: Objects) -> dict[str, Any]:
    """The root metadata: the run's attributes and the shape of every array."""
    data = objects.get(ROOT)
    if data is None:
        raise InputError(f"There is no run at {objects.name}. Check the path, or start one with `raysampler run`.")
    try:
        root = json.loads(data)
        version = int(root["attributes"]["format_version"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{objects.name} is not a raysampler store. Check the path.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{objects.name} has store format {version}, newer than {FORMAT_VERSION}. Upgrade raysampler.")
    return root


def visible_draws(root: dict[str, Any]) -> int:
    """The draws of each chain that readers see."""
    return root["consolidated_metadata"]["metadata"]["posterior/draw"]["shape"][0]


def read_table(objects: Objects, name: str) -> pd.DataFrame:
    """One of the input tables kept with the run."""
    data = objects.get(table_key(name))
    if data is None:
        raise InputError(f"{objects.name} has lost {table_key(name)}. Copy the whole store again.")
    return pd.read_parquet(io.BytesIO(data))
