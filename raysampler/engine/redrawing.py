"""Draws a chain's damaged chunks and checkpoint again, from the latest saved state that comes before the damage."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from raysampler.engine import likeness
from raysampler.engine.chain import Chain, Job, ModelError
from raysampler.engine.environment import differences, environment
from raysampler.engine.stopping import Watch
from raysampler.errors import InputError, SamplingError
from raysampler.store.catalogue import Catalogue
from raysampler.store.chain_writer import Draws, count_of, stored_draws
from raysampler.store.checkpoints import Checkpoint
from raysampler.store.chunks import Chunk
from raysampler.store.errors import DamageError
from raysampler.store.inspection import ChainRecord
from raysampler.store.keys import checkpoint_key, ledger_key
from raysampler.store.ledger import Ledger, entry
from raysampler.store.objects import Objects


class Redrawing:
    """Nothing is written unless the new draws agree with the ledger or, if that is lost, with the other chunks."""

    def __init__(self, job: Job, objects: Objects, catalogue: Catalogue, number: int, record: ChainRecord) -> None:
        self.job, self.objects, self.catalogue, self.number, self.record = job, objects, catalogue, number, record
        self.grids = catalogue.grids
        self.recorded = record.ledger.draws if record.ledger else 0
        ends = [min((chunk.row + 1) * self.grids[chunk.path].length, self.recorded) for chunk in record.spoilt]
        self.end = max(record.lost or 0, *ends, 0)
        self.agreed = self.disagreed = 0
        self.entries: dict[Chunk, tuple[int, int, int]] = {}

    def run(self, starts: Sequence[bytes | None]) -> None:
        """`starts` may hold checkpoints of this chain, such as its milestones."""
        if not self.end:
            self.objects.remove([checkpoint_key(self.number)])  # it covered no draw: the chain starts again
            return
        start, rows = self._start(starts)
        try:
            chain = Chain(self.job, self.number, start.snapshot if start else None)
            watch = Watch(self.job, start.moments if start else None)
            while chain.draws < self.end:
                first = chain.draws
                draws = chain.advance(self.job.sampling.sweeps_for(self.end), seconds=5)
                likeness.note_trace(chain)
                watch.add(draws)
                self._settle(dict(self._finished_chunks(rows, draws, first)))
        except ModelError as error:
            raise SamplingError(f"Chain {self.number} failed at sweep {error.sweep}: {error.cause}.") from None
        if self.record.lost is not None:
            before = start.ledger if start and start.ledger else Ledger(self.catalogue.run_id, self.number)
            ledger = before.extended(self.grids, chain.draws, self.entries)
            self.objects.put(checkpoint_key(self.number), Checkpoint(chain.snapshot(), watch.moments, ledger).encode())
            if self.catalogue.contents:
                self.objects.put(ledger_key(self.number), ledger.encode())

    def _start(self, starts: Sequence[bytes | None]) -> tuple[Checkpoint | None, dict[str, np.ndarray]]:
        """The latest checkpoint up to which the chunks are sound, with each variable's unfinished row of draws."""
        grids, run_id = self.grids, self.catalogue.run_id
        ours = (each for each in map(Checkpoint.decode, starts) if each and each.belongs_to(run_id, self.number))
        for start in sorted(ours, key=lambda each: -each.snapshot.sweeps):
            assert start.ledger
            draws = start.ledger.draws
            if any((chunk.row + 1) * grids[chunk.path].length <= draws for chunk in self.record.spoilt):
                continue
            with suppress(DamageError):
                return start, {path: self._unfinished(path, start.ledger) for path in grids}
        return None, {path: np.empty((0, *grid.shape), grid.dtype) for path, grid in grids.items()}

    def _unfinished(self, path: str, ledger: Ledger) -> np.ndarray:
        grid = self.grids[path]
        row, filled = divmod(ledger.draws, grid.length)
        chunks, values = grid.chunks(self.number, range(row, row + 1)), np.empty((filled, *grid.shape), grid.dtype)
        for chunk, part in zip(chunks, stored_draws(self.objects, self.grids, ledger, chunks), strict=True):
            values[:, *grid.region(chunk.block)] = part
        return values

    def _finished_chunks(self, rows: Draws, draws: Draws, first: int) -> Iterator[tuple[Chunk, np.ndarray]]:
        last = first + count_of(draws)
        for path, grid in self.grids.items():
            values, row = np.concatenate([rows[path], draws[path].astype(grid.dtype)]), first // grid.length
            while len(values) >= grid.length or (len(values) and last == self.end):
                # Where the replay ends before the ledger does, an unfinished row is sound and has more draws.
                if len(values) >= grid.filled(row, self.recorded):
                    for chunk in grid.chunks(self.number, range(row, row + 1)):
                        yield chunk, values[: grid.length, *grid.region(chunk.block)]
                values, row = values[grid.length :], row + 1
            rows[path] = values

    def _settle(self, chunks: dict[Chunk, np.ndarray]) -> None:
        keys, ledger, mended = [self.grids[chunk.path].key(chunk) for chunk in chunks], self.record.ledger, {}
        for (chunk, values), key, data in zip(chunks.items(), keys, self.objects.get_all(keys), strict=True):
            grid = self.grids[chunk.path]
            stored = grid.decode(data, chunk.block)
            if ledger and grid.filled(chunk.row, self.recorded):
                if not ledger.agrees(grid, chunk, values):
                    raise self._refusal()
                self.agreed += 1
            elif stored is not None:
                same = _begins_alike(stored, values)
                self.agreed, self.disagreed = self.agreed + same, self.disagreed + (not same)
            if data is None or stored is None or stored[: len(values)].tobytes() != values.tobytes():
                mended[key] = data = grid.encode(values)
            self.entries[chunk] = entry(data, values)
        if self.disagreed > self.agreed or (mended and not self.agreed and self._changes()):
            raise self._refusal()
        if mended:
            self.objects.put_all(mended)

    def _changes(self) -> str:
        return differences(json.loads(self.catalogue.attrs["environment"]), environment())

    def _refusal(self) -> InputError:
        cause = f"This machine has {changes}. Repair it where the run was made" if (changes := self._changes()) else ""
        return InputError(
            f"Chain {self.number} of {self.objects.name} cannot be drawn again bit for bit, so it was left as it is. "
            f"{cause or 'Its model or its workers differ from these. Repair it with those'}, or use a backup."
        )


def _begins_alike(stored: np.ndarray, values: np.ndarray) -> bool:
    """Whether a chunk has these draws, or the first of them and then blanks."""
    blank = (stored != stored) if stored.dtype.kind == "f" else stored == 0
    count = min(len(values), len(np.trim_zeros(~blank.reshape(len(stored), -1).all(axis=1), "b")))
    return stored[:count].tobytes() == values[:count].tobytes()
