"""Opens a store, finished or live."""

import io
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from raysampler.errors import InputError
from raysampler.store.adapter import ZarrObjects
from raysampler.store.catalogue import Catalogue, describe, read_catalogue
from raysampler.store.errors import damaged
from raysampler.store.keys import table_key
from raysampler.store.objects import Location, Objects, locate


def open_run(store: Location) -> xr.DataTree:
    """The run in a store, backed by Dask. Of a live run it shows the draws that every chain has put into chunks."""
    objects = locate(store)
    return view(objects, read_catalogue(objects))


def view(objects: Objects, catalogue: Catalogue) -> xr.DataTree:
    source: Any = ZarrObjects(objects, catalogue)
    run = xr.open_datatree(source, engine="zarr", chunks={}, consolidated=True, zarr_format=3)
    run.attrs |= {"store": objects.url, "run_id": catalogue.run_id}
    return run


def as_run(run: xr.DataTree | Location) -> xr.DataTree:
    return run if isinstance(run, xr.DataTree) else open_run(run)


def read_root(objects: Objects) -> dict[str, Any]:
    """The root metadata: the run's attributes and the shape of every array."""
    return read_catalogue(objects).root


def reachable(store: str, run_id: str, draws: int) -> bool:
    """Whether this machine finds that run, with at least that many draws, under the store's name."""
    try:
        found = read_catalogue(locate(store, patience=5))
    except (InputError, OSError):
        return False
    return found.run_id == run_id and found.draws >= draws


def read_table(objects: Objects, name: str, run_id: str | None = None) -> pd.DataFrame:
    """One of the input tables kept with the run, which must still be the one with `run_id`."""
    catalogue, key = read_catalogue(objects), table_key(name)
    if run_id not in (None, catalogue.run_id):
        raise InputError(f"The run in {objects.name} has been replaced since it was opened. Open the store again.")
    data = objects.get(key)
    try:
        if data is not None and catalogue.holds(key, data):
            return pd.read_parquet(io.BytesIO(data))
    except (pa.ArrowException, OSError):
        pass
    raise damaged(objects.name, key, describe(data))
