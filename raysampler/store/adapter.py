"""Shows a store's objects to Zarr."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import Store
from zarr.core.buffer import Buffer, BufferPrototype

from raysampler.store.objects import Objects


class ZarrObjects(Store):
    """Zarr's access to draws, with this package's retries and locks. Metadata is consolidated, so nothing lists."""

    supports_writes = True
    supports_deletes = False
    supports_listing = False

    def __init__(self, objects: Objects, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self.objects = objects

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrObjects) and other.objects.name == self.objects.name

    def __str__(self) -> str:
        return self.objects.name

    async def get(self, key: str, prototype: BufferPrototype, byte_range: Any = None) -> Buffer | None:
        if byte_range is not None:
            raise ValueError("chunks are read whole")
        data = await asyncio.to_thread(self.objects.get, key)
        if data is None and self.read_only and "/c/" in key:
            # Every chunk in view was written, and Zarr would read a lost one as fill values.
            raise FileNotFoundError(f"{self}/{key} is missing: the store is damaged, or out of this machine's reach.")
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, Any]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.objects.get, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread(self.objects.put, key, value.to_bytes())

    async def delete(self, key: str) -> None:
        raise PermissionError("draws are never deleted")

    def list_dir(self, prefix: str = "") -> AsyncIterator[str]:
        raise PermissionError("the store's consolidated metadata is its only listing")

    list_prefix = list_dir
    list = list_dir
