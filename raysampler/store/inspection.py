"""Compares a store's objects with what its run wrote. It changes nothing, and works on a live run too."""

import io
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from raysampler.store import older
from raysampler.store.catalogue import describe, node_agrees, read_spare, salvage
from raysampler.store.checkpoints import Checkpoint
from raysampler.store.chunks import Chunk, chunk_keys, counts_rightly, unpack
from raysampler.store.errors import damaged
from raysampler.store.keys import MILESTONES, ROOT, SPARE, checkpoint_key, ledger_key
from raysampler.store.ledger import Ledger, entry
from raysampler.store.objects import Objects

READ_WHOLE_BYTES = 2**28
"""A quick inspection reads all of a store up to this size. In a larger one it compares the chunks' sizes."""


@dataclass
class ChainRecord:
    """What a chain is known to have written. The `checkpoint` is sound, and comes without its state and moments."""

    checkpoint: Checkpoint | None = None
    ledger: Ledger | None = None
    readable: int = 0
    """The draws that the readers' copy of the ledger covers."""
    spoilt: list[Chunk] = field(default_factory=list)
    """Chunks to draw again."""
    lost: int | None = None
    """If the checkpoint must be made again, the draws that it must cover."""


class Inspection:
    """`faults` says by key what is wrong. With `quick`, a large store's chunks are not read."""

    def __init__(self, objects: Objects, quick: bool = False) -> None:
        self.objects = objects
        self.catalogue, self.faults = salvage(objects)
        self.sizes = dict(objects.sizes())
        self.quick = quick and sum(self.sizes.values()) > READ_WHOLE_BYTES
        self._metadata()
        self._fixed()
        self.chains = [self._chain(number) for number in range(self.catalogue.sampling["chains"])]
        self._milestones()

    def require_whole(self) -> None:
        for key, fault in self.faults.items():
            others = len(self.faults) - 1
            raise damaged(self.objects.name, key, fault + f", and {others:,} more objects are wrong" * bool(others))

    def _check(self, keys: list[str], sound: Callable[[str, bytes | None], bool]) -> None:
        def look(key: str) -> str | None:
            return None if sound(key, data := self.objects.get(key)) else describe(data)

        found = zip(keys, self.objects.each(look, keys), strict=True)
        self.faults |= {key: fault for key, fault in found if fault}

    def _metadata(self) -> None:
        nodes, growing = self.catalogue.nodes, self.catalogue.growing

        def agrees(key: str, data: bytes | None) -> bool:
            path = key.rpartition("/")[0]
            with suppress(ValueError):
                return node_agrees(json.loads(data or b""), nodes[path], path in growing)
            return False

        self._check([f"{path}/{ROOT}" for path in nodes], agrees)
        labels = {key: n for path, n in growing.items() if len(n["shape"]) == 1 for key in chunk_keys(path, n)}
        self._check(list(labels), lambda key, data: counts_rightly(labels[key], int(key.rpartition("/")[2]), data))

    def _fixed(self) -> None:
        catalogue, keys = self.catalogue, self.catalogue.fixed_keys()
        if not catalogue.contents:
            self._check(keys, _readable)
        elif self.quick:
            sizes = {key: size for key, (size, _) in catalogue.contents["checksums"].items()}
            self._check([key for key in keys if self.sizes.get(key) != sizes[key]], catalogue.holds)
        else:
            self._check(keys, catalogue.holds)
            if read_spare(self.objects)[0] != catalogue.contents:
                self.faults[SPARE] = describe(self.objects.get(SPARE))

    def _chain(self, number: int) -> ChainRecord:
        catalogue, key = self.catalogue, checkpoint_key(number)
        visible = catalogue.draws if number < catalogue.chains else 0
        saved = self.objects.get(ledger_key(number)) if catalogue.contents else None  # first, as a chain puts it last
        data = self.objects.get(key)
        copy, checkpoint = Ledger.decode(saved), Checkpoint.decode(data)
        if copy and (copy.run_id, copy.chain) != (catalogue.run_id, number):
            copy = None
        record = ChainRecord(ledger=copy, readable=copy.draws if copy else 0)
        needed = max(visible, record.readable)
        if checkpoint and catalogue.contents and not checkpoint.belongs_to(catalogue.run_id, number):
            checkpoint = None
        if checkpoint and catalogue.draws_after(checkpoint.snapshot.sweeps) >= needed:
            record.checkpoint = checkpoint
            record.ledger = checkpoint.ledger if catalogue.contents else self._older_ledger(number, checkpoint)
        elif data is not None or needed:
            self.faults[key] = "is older than the run" if checkpoint else describe(data)
            record.lost = needed
        if not catalogue.contents:
            if record.checkpoint and not record.ledger:
                record.lost, record.checkpoint = catalogue.draws_after(record.checkpoint.snapshot.sweeps), None
        elif record.readable < visible or (saved is not None and not copy):
            self.faults[ledger_key(number)] = "is older than the run" if copy else describe(saved)
        if catalogue.contents and record.ledger:
            record.spoilt = self._spoilt(record.ledger)
        if record.checkpoint:
            light = replace(record.checkpoint.snapshot, state={})
            record.checkpoint = replace(record.checkpoint, snapshot=light, moments=record.checkpoint.moments.empty(0))
        return record

    def _spoilt(self, ledger: Ledger) -> list[Chunk]:
        grids = self.catalogue.grids
        chunks = {
            grid.key(chunk): chunk
            for grid in grids.values()
            for chunk in grid.chunks(ledger.chain, range(grid.rows(ledger.draws)))
        }
        keys = [key for key, chunk in chunks.items() if not self.quick or self.sizes.get(key) != ledger.size(chunk)]
        self._check(keys, lambda key, data: ledger.holds(grids[chunks[key].path], chunks[key], data))
        return [chunk for key, chunk in chunks.items() if key in self.faults]

    def _older_ledger(self, number: int, checkpoint: Checkpoint) -> Ledger | None:
        """A ledger of the chunks as they are, if nothing speaks against them."""
        grids, draws = self.catalogue.grids, self.catalogue.draws_after(checkpoint.snapshot.sweeps)
        entries: dict[Chunk, tuple[int, int, int]] = {}
        totals = {path: np.zeros(grid.shape) for path, grid in grids.items() if grid.dtype.kind in "biuf"}
        before = len(self.faults)

        def look(chunk: Chunk) -> tuple[Chunk, np.ndarray | None]:
            grid = grids[chunk.path]
            values = older.plausible_draws(grid, chunk, data := self.objects.get(grid.key(chunk)), draws)
            if data is None or values is None:
                self.faults[grid.key(chunk)] = describe(data)
                return chunk, None
            entries[chunk] = entry(data, values)
            return chunk, values.sum(axis=0, dtype=float) if chunk.path in totals else None

        for row in range(max(grid.rows(draws) for grid in grids.values())):
            chunks = [c for g in grids.values() if row < g.rows(draws) for c in g.chunks(number, range(row, row + 1))]
            for chunk, total in self.objects.each(look, chunks):
                if total is not None:
                    totals[chunk.path][grids[chunk.path].region(chunk.block)] += total
        if len(self.faults) > before:
            return None
        if not older.moments_match(checkpoint.moments, np.concatenate([[], *map(np.ravel, totals.values())])):
            self.faults[checkpoint_key(number)] = f"does not belong with the stored draws of chain {number}"
            return None
        return Ledger(self.catalogue.run_id, number).extended(grids, draws, entries)

    def _milestones(self) -> None:
        """A missing one, like any entry of a journal, costs only time."""

        def sound(key: str, data: bytes | None) -> bool:
            found, (chain, name) = Checkpoint.decode(data), key.split("/")[-2:]
            ours = found and found.belongs_to(self.catalogue.run_id, int(chain))
            return bool(found and ours and name == f"{found.snapshot.sweeps}.npz")

        if not self.quick:
            self._check(self.kept(MILESTONES), sound)

    def kept(self, prefix: str) -> list[str]:
        return [key for key in self.sizes if key.startswith(f"{prefix}/") and self.catalogue.owns(key)]


def _readable(key: str, data: bytes | None) -> bool:
    if not key.endswith(".parquet"):
        return unpack(data) is not None
    with suppress(pa.ArrowException, OSError):
        return data is not None and pq.read_table(io.BytesIO(data)) is not None
    return False
