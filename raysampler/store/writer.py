"""Writes draws by absolute index, then the checkpoint, and last the count that makes the draws visible."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.storage import StorePath

from raysampler.errors import InputError
from raysampler.store.adapter import ZarrObjects
from raysampler.store.layout import LOCK, PRIVATE, ROOT, Layout, checkpoint_key, encode, new_objects, table_key
from raysampler.store.objects import Folder, Objects
from raysampler.store.reading import read_root, visible_draws


def check_free(objects: Objects, overwrite: bool) -> None:
    """Refuse a place that holds anything but nothing, a store that was never finished, or a run to overwrite."""
    children = objects.children()
    if isinstance(objects, Folder) and objects.root.is_file():
        raise InputError(f"{objects.name} is a file. Give a new folder as the store.")
    if children and not {"writer.lock", "progress.json", "inputs"} & set(objects.children(PRIVATE)):
        raise InputError(f"{objects.name} holds other files. Give a new or empty folder as the store.")
    if ROOT in children and not overwrite:
        raise InputError(
            f"{objects.name} already holds a run. Continue it with `raysampler resume`, choose another store, "
            "or replace it with --overwrite (overwrite=True in Python)."
        )


def create(
    objects: Objects,
    layout: Layout,
    chains: int,
    datasets: Mapping[str, xr.Dataset],
    tables: Mapping[str, pd.DataFrame],
    attrs: Mapping[str, Any],
) -> None:
    """Make an empty run. It exists only once the root is written, and that comes last."""
    content = {table_key(name): table.to_parquet() for name, table in tables.items()}
    content |= new_objects(layout, chains, datasets, attrs)
    private = [f"{PRIVATE}/{child}" for child in objects.children(PRIVATE)]
    for key in [ROOT, *private, "posterior", "sample_stats", "log_likelihood", "observed_data", "constant_data"]:
        if key != LOCK:
            objects.remove(key)
    for key in sorted(content, key=lambda key: key == ROOT):
        objects.put(key, content[key])


class Writer:
    """Adds to a store whose lock the caller holds. Chains may be ahead of the visible count, never behind it."""

    def __init__(self, objects: Objects) -> None:
        self.objects = objects
        self.root = read_root(objects)
        nodes = self.root["consolidated_metadata"]["metadata"]
        self.growing = {path: node for path, node in nodes.items() if "draw" in (node.get("dimension_names") or ())}
        self.visible = visible_draws(self.root)
        self.arrays = {path: self._unbounded(path) for path in self.growing}

    def commit(self, chain: int, first: int, draws: Mapping[str, np.ndarray], checkpoint: bytes) -> None:
        """Store a chain's batch of draws, given by path, that starts at draw `first`."""
        for path, values in draws.items():
            if values.size:
                self.arrays[path][chain, first : first + len(values)] = values
        self.objects.put(checkpoint_key(chain), checkpoint)

    def publish(self, count: int, **attrs: Any) -> None:
        """Show readers `count` draws of every chain, and change root attributes."""
        if count > self.visible:
            for array in self.arrays.values():
                if array.ndim == 1:
                    array[self.visible : count] = np.arange(self.visible, count)
            for path, node in self.growing.items():
                node["shape"][node["dimension_names"].index("draw")] = count
                self.objects.put(f"{path}/{ROOT}", encode(node))
        elif not attrs:
            return
        self.root["attributes"] |= attrs
        self.objects.put(ROOT, encode(self.root))
        self.visible = max(count, self.visible)

    def _unbounded(self, path: str) -> zarr.Array:
        node = self.growing[path]
        shape = [
            2**40 if dim == "draw" else size for dim, size in zip(node["dimension_names"], node["shape"], strict=True)
        ]
        place = StorePath(ZarrObjects(self.objects), path)
        return zarr.Array(zarr.AsyncArray({**node, "shape": shape}, place, {"write_empty_chunks": True}))  # type: ignore[call-overload]
