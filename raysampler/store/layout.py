"""The variables of a run, and the Zarr metadata of a new store."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from raysampler.errors import InputError
from raysampler.store.catalogue import FORMAT_VERSION
from raysampler.store.variable import Variable

CHUNK_BYTES = 2**20
REWRITE_BYTES = 2**25
"""A chain rewrites its unfinished row of chunks to add to it, so each variable's row is held to this size."""
MAX_CHUNK_DRAWS = 2**15


@dataclass(frozen=True)
class Layout:
    """The stored variables, and the labels along their dimensions."""

    variables: dict[str, Variable]
    coords: xr.Coordinates

    @classmethod
    def of(cls, variables: Mapping[str, Variable], coords: Mapping[str, Any]) -> "Layout":
        labels = xr.Dataset(coords=dict(coords)).coords
        for name, variable in variables.items():
            for dim in variable.dims:
                if dim not in labels.sizes:
                    raise InputError(f"The variable '{name}' has the dimension '{dim}': add its labels to coords().")
        return cls(dict(variables), labels)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.coords.sizes[dim] for dim in self.variables[name].dims)

    def bytes_of(self, name: str) -> int:
        return math.prod(self.shape(name)) * np.dtype(self.variables[name].dtype).itemsize

    def draw_bytes(self) -> int:
        """The size of one draw of one chain."""
        return sum(map(self.bytes_of, self.variables))

    def chunk_draws(self, name: str) -> int:
        return chunk_shape(self.shape(name), np.dtype(self.variables[name].dtype).itemsize)[1]

    def paths(self) -> dict[str, str]:
        return {name: f"{variable.group}/{name}" for name, variable in self.variables.items()}

    def empty(self, *leading: int) -> dict[str, np.ndarray]:
        return {name: np.empty((*leading, *self.shape(name)), v.dtype) for name, v in self.variables.items()}

    def label(self, arrays: Mapping[str, np.ndarray], group: str) -> xr.Dataset:
        """One group's (chain, draw, ...) arrays under their labels."""
        chosen = {name: variable for name, variable in self.variables.items() if variable.group == group}
        data = xr.Dataset(
            {n: (("chain", "draw", *v.dims), arrays[n], {"identified": int(v.identified)}) for n, v in chosen.items()}
        )
        labels = {name: coord.variable for name, coord in self.coords.items() if set(coord.dims) <= set(data.dims)}
        return data.assign_coords(
            {"chain": np.arange(data.sizes["chain"]), "draw": np.arange(data.sizes["draw"])} | labels
        )


def chunk_shape(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """One chain, as many draws as are cheap to rewrite, and a block of parameters that brings it to about 1 MiB."""
    draw_bytes = max(math.prod(shape), 1) * itemsize
    draws = max(CHUNK_BYTES // draw_bytes, min(256, REWRITE_BYTES // draw_bytes), 4)
    draws = min(2 ** int(math.log2(draws)), MAX_CHUNK_DRAWS)
    room, block = max(CHUNK_BYTES // (draws * itemsize), 1), []
    for size in reversed(shape):
        pieces = max(math.ceil(size / room), 1)
        block.append(max(math.ceil(size / pieces), 1))
        room = max(room // max(size, 1), 1)
    return (1, draws, *reversed(block))


def new_objects(
    layout: Layout, chains: int, datasets: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]
) -> dict[str, bytes]:
    """Every Zarr object of a store that has no draws yet."""
    groups = {variable.group for variable in layout.variables.values()}
    sampled = {group: layout.label(layout.empty(chains, 0), group) for group in sorted(groups)}
    memory: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(memory)
    zarr.create_group(store, attributes={"format_version": FORMAT_VERSION, **attrs})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr warns that consolidated metadata and fixed-width text are extensions
        for group, data in (dict(datasets) | sampled).items():
            encoding = _draw_encoding(data) if group in sampled else {}
            plain_text(data).to_zarr(
                store, group=group, mode="a", encoding=encoding, consolidated=False, write_empty_chunks=True
            )
        zarr.consolidate_metadata(store)
    return {key: buffer.to_bytes() for key, buffer in memory.items()}


def _draw_encoding(data: xr.Dataset) -> dict[Any, dict[str, Any]]:
    encoding: dict[Any, dict[str, Any]] = {"draw": {"chunks": (MAX_CHUNK_DRAWS,)}}
    for name, array in data.items():
        encoding[name] = {
            "chunks": chunk_shape(array.shape[2:], array.dtype.itemsize),
            "compressors": (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()),
        }
        if array.dtype.kind == "f":
            encoding[name] |= {"fill_value": np.nan, "_FillValue": None}
    return encoding


def plain_text(data: xr.Dataset) -> xr.Dataset:
    """Text as fixed-width NumPy strings, the one form that xarray, ArviZ and netCDF all hand back unchanged."""
    text = {
        name: xr.Variable(variable.dims, np.array(variable.to_numpy().tolist(), dtype=str), variable.attrs)
        for name, variable in data.variables.items()
        if pd.api.types.is_extension_array_dtype(variable.dtype) or variable.dtype.kind in "OT"
    }
    coords = {name: text.pop(name) for name in list(text) if name in data.coords}
    return data.assign(text).assign_coords(coords).drop_encoding()
