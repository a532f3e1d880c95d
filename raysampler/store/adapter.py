"""Shows a store to Zarr, and lets no object through that is not what the run wrote."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from zarr.abc.store import Store
from zarr.core.buffer import Buffer, BufferPrototype

from raysampler.errors import InputError
from raysampler.store.catalogue import Catalogue, describe, encode, parse_manifest
from raysampler.store.chunks import Grid, counts_rightly, unpack
from raysampler.store.errors import DamageError, LostChunkError, damaged
from raysampler.store.keys import MANIFEST, ROOT, ledger_key
from raysampler.store.ledger import Ledger
from raysampler.store.objects import Objects
from raysampler.store.older import plausible_draws

_CACHED_LEDGERS = 4096
_ledgers: dict[tuple[str, str, int], Ledger] = {}


class ZarrObjects(Store):
    """The run as it was when `catalogue` was read. Metadata is consolidated, so nothing lists."""

    supports_writes = False
    supports_deletes = False
    supports_listing = False

    def __init__(self, objects: Objects, catalogue: Catalogue) -> None:
        super().__init__(read_only=True)
        self.objects, self.catalogue = objects, catalogue

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrObjects) and other.__dask_tokenize__() == self.__dask_tokenize__()

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return self.objects.url, self.catalogue.run_id, self.catalogue.standing()

    def __str__(self) -> str:
        return self.objects.name

    def read(self, key: str) -> bytes | None:
        catalogue = self.catalogue
        if key == ROOT:
            return encode(catalogue.root)
        path = next((path for path in catalogue.nodes if f"{key}/".startswith(f"{path}/c/") and "/" in path), None)
        if path is None:
            return self.objects.get(key)
        if path in catalogue.grids and catalogue.contents:
            return self._recorded(catalogue.grids[path], key)
        data = self.objects.get(key)
        if path in catalogue.grids:
            self._check_run()
            grid = catalogue.grids[path]
            whole = plausible_draws(grid, grid.chunk(key), data, catalogue.draws) is not None
        elif path in catalogue.growing:
            whole = counts_rightly(catalogue.nodes[path], int(key.rpartition("/")[2]), data)
        elif catalogue.contents:
            whole = catalogue.holds(key, data)
        else:
            self._check_run()
            whole = unpack(data) is not None
        if not whole:
            raise self._refusal(key, data)
        return data

    async def get(self, key: str, prototype: BufferPrototype, byte_range: Any = None) -> Buffer | None:
        if byte_range is not None:
            raise ValueError("chunks are read whole")
        data = await asyncio.get_running_loop().run_in_executor(_readers(os.getpid()), self.read, key)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, Any]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.objects.get, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        raise PermissionError("only its chains write to a run")

    async def delete(self, key: str) -> None:
        raise PermissionError("draws are never deleted")

    def list_dir(self, prefix: str = "") -> AsyncIterator[str]:
        raise PermissionError("the store's consolidated metadata is its only listing")

    list_prefix = list_dir
    list = list_dir

    def _recorded(self, grid: Grid, key: str) -> bytes | None:
        """The ledger is read before the chunk, since a live chain writes them in the other order."""
        chunk = grid.chunk(key)
        place = self.objects.url, self.catalogue.run_id, chunk.chain
        ledger = _ledgers.get(place)
        if ledger and ledger.draws >= self.catalogue.draws and ledger.holds(grid, chunk, data := self.objects.get(key)):
            return data
        ledger = Ledger.decode(saved := self.objects.get(ledger_key(chunk.chain)))
        if not ledger or (ledger.run_id, ledger.chain) != place[1:] or ledger.draws < self.catalogue.draws:
            raise self._refusal(ledger_key(chunk.chain), saved)
        if len(_ledgers) >= _CACHED_LEDGERS:
            _ledgers.clear()
        _ledgers[place] = ledger
        if not ledger.holds(grid, chunk, data := self.objects.get(key)):
            raise self._refusal(key, data)
        return data

    def _check_run(self) -> None:
        now = parse_manifest(self.objects.get(MANIFEST))
        if now and now.run_id != self.catalogue.run_id:
            raise DamageError(f"The run in {self} has been replaced since it was opened. Open the store again.")

    def _refusal(self, key: str, data: bytes | None) -> InputError:
        self._check_run()
        if data is None and self.objects.get(ROOT) is None:
            return LostChunkError(f"{self} has been moved, or is out of this machine's reach. Open it where it is.")
        return damaged(str(self), key, describe(data), LostChunkError if data is None else DamageError)


@cache
def _readers(process: int) -> ThreadPoolExecutor:
    """Wider than asyncio's own pool, since an object store's requests mostly wait. A forked process needs its own."""
    return ThreadPoolExecutor(64, thread_name_prefix="raysampler-read")
