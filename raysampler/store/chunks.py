"""The chunks of an array that grows by draws: their keys, and their bytes as Zarr reads them."""

import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc, Zstd

_RESIDUE = 0x48674BC7  # the CRC-32C of any bytes that end in their own


class Chunk(NamedTuple):
    """One chain's `row`-th run of draws, of a variable's `block`-th box of parameters."""

    path: str
    chain: int
    row: int
    block: int


@dataclass(frozen=True)
class Grid:
    """How a (chain, draw, ...) array is cut. A chunk holds `length` draws of a `box` of parameters."""

    path: str
    shape: tuple[int, ...]
    box: tuple[int, ...]
    length: int
    dtype: np.dtype

    @classmethod
    def of(cls, path: str, node: Mapping[str, Any]) -> "Grid":
        _, length, *box = chunk_sizes(node)
        return cls(path, tuple(node["shape"][2:]), tuple(box), length, dtype_of(node))

    @cached_property
    def blocks(self) -> list[tuple[int, ...]]:
        return list(_indices(self.shape, self.box))

    @property
    def draw_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def rows(self, draws: int) -> int:
        return -(-draws // self.length)

    def filled(self, row: int, draws: int) -> int:
        """How many of a chain's first `draws` lie in this row."""
        return min(max(draws - row * self.length, 0), self.length)

    def chunks(self, chain: int, rows: range) -> list[Chunk]:
        return [Chunk(self.path, chain, row, block) for row in rows for block in range(len(self.blocks))]

    def key(self, chunk: Chunk) -> str:
        return "/".join(map(str, (self.path, "c", chunk.chain, chunk.row, *self.blocks[chunk.block])))

    def chunk(self, key: str) -> Chunk:
        chain, row, *index = map(int, key.removeprefix(f"{self.path}/c/").split("/"))
        counts = [-(-size // step) for size, step in zip(self.shape, self.box, strict=True)]
        return Chunk(self.path, chain, row, int(np.ravel_multi_index(index, counts)) if index else 0)

    def region(self, block: int) -> tuple[slice, ...]:
        corner = [at * step for at, step in zip(self.blocks[block], self.box, strict=True)]
        return tuple(slice(at, min(at + n, size)) for at, n, size in zip(corner, self.box, self.shape, strict=True))

    def encode(self, values: np.ndarray) -> bytes:
        """A chunk that starts with these (draw, ...) values."""
        whole = (self.length, *self.box)
        if values.shape != whole:
            padded = np.full(whole, np.nan, self.dtype) if self.dtype.kind == "f" else np.zeros(whole, self.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        body = Blosc("lz4", clevel=1, shuffle=Blosc.SHUFFLE).encode(np.ascontiguousarray(values, self.dtype))
        return body + google_crc32c.value(body).to_bytes(4, "little")

    def decode(self, data: bytes | None, block: int) -> np.ndarray | None:
        """A chunk's (draw, ...) values, or None if these bytes are no such chunk."""
        if data is None or not is_sealed(data):
            return None
        try:
            values = np.frombuffer(Blosc().decode(data[:-4]), self.dtype).reshape(self.length, *self.box)
        except (RuntimeError, ValueError):
            return None
        return values[:, *(slice(part.stop - part.start) for part in self.region(block))]


def is_sealed(data: bytes) -> bool:
    """Whether bytes end in their own checksum."""
    return len(data) > 4 and google_crc32c.value(data) == _RESIDUE


def checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8))  # type: ignore[arg-type]


def chunk_sizes(node: Mapping[str, Any]) -> list[int]:
    return node["chunk_grid"]["configuration"]["chunk_shape"]


def chunk_keys(path: str, node: Mapping[str, Any]) -> list[str]:
    """Of any array, as far as its shape reaches."""
    return ["/".join(map(str, (path, "c", *index))) for index in _indices(node["shape"], chunk_sizes(node))]


def dtype_of(node: Mapping[str, Any]) -> np.dtype:
    return zarr.AsyncArray(dict(node), zarr.storage.StorePath(zarr.storage.MemoryStore())).dtype  # type: ignore[call-overload]


def unpack(data: bytes | None) -> bytes | None:
    """The contents of a chunk of labels or of data, which Zarr compresses in its default way. None if it has none."""
    try:
        return Zstd().decode(data) if data else None
    except (RuntimeError, ValueError):
        return None


def counting_chunk(node: Mapping[str, Any], index: int, count: int) -> bytes:
    """A chunk of the labels 0, 1, ... of `count` chains or draws."""
    return Zstd(level=0).encode(np.pad(labels := _labels(node, index, count), (0, chunk_sizes(node)[0] - len(labels))))


def counts_rightly(node: Mapping[str, Any], index: int, data: bytes | None) -> bool:
    found = unpack(data) or b""
    expected = _labels(node, index, node["shape"][0])
    return len(found) == chunk_sizes(node)[0] * expected.itemsize and found.startswith(expected.tobytes())


def _labels(node: Mapping[str, Any], index: int, count: int) -> np.ndarray:
    length = chunk_sizes(node)[0]
    return np.arange(index * length, min((index + 1) * length, count), dtype=node["data_type"])


def _indices(shape: Any, box: Any) -> Iterator[tuple[int, ...]]:
    return product(*(range(-(-size // max(step, 1))) for size, step in zip(shape, box, strict=True)))
