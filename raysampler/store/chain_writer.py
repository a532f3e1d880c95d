"""One chain's writer. Draws go into chunks by absolute index, and then comes the checkpoint that commits them.

An unfinished chunk must be rewritten to grow. While that would cost too much for what it adds, each batch goes into
the chain's journal instead, with the state after it. A lost entry loses work, but can never spoil a draw.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from raysampler.diagnostics.moments import Moments
from raysampler.store.catalogue import describe
from raysampler.store.checkpoints import Checkpoint, Entry, Snapshot
from raysampler.store.chunks import Chunk, Grid
from raysampler.store.errors import damaged
from raysampler.store.keys import JOURNAL, checkpoint_key, ledger_key, milestone_key
from raysampler.store.ledger import Ledger, entry
from raysampler.store.objects import Objects

Draws = dict[str, np.ndarray]
"""(draw, ...) arrays by path."""

MAX_ENTRIES = 256
CHUNKS_AT_ONCE = 64
MILESTONE_SECONDS = 30.0


class ChainWriter:
    def __init__(self, objects: Objects, grids: dict[str, Grid], run_id: str, chain: int) -> None:
        self.objects, self.grids, self.chain = objects, grids, chain
        self.ledger = Ledger(run_id, chain)
        self.pending: list[Draws] = []
        """The draws after the ledger's."""
        self._latest: Snapshot | None = None
        self._entries: list[str] = []
        self._journal_bytes = 0

    @property
    def saved(self) -> int:
        return self.ledger.draws + sum(map(count_of, self.pending))

    def restore(self, stored: int, unclean: bool) -> tuple[Snapshot, Moments] | None:
        """The chain's latest snapshot, and its moments before the `pending` draws. `stored` draws are known to exist.

        After an `unclean` end the checkpoint is put again, so that a put which its last writer began must fail.
        """
        key = checkpoint_key(self.chain)
        data = self.objects.get(key)
        found = Checkpoint.decode(data)
        if data is None and not stored:
            return None
        if not found or not found.ledger or not found.belongs_to(self.ledger.run_id, self.chain):
            raise damaged(self.objects.name, key, describe(data))
        if found.ledger.draws < stored:
            raise damaged(self.objects.name, key, "is older than the run")
        self.ledger, self._latest = found.ledger, found.snapshot
        if unclean:
            self._commit(found)
        self._entries = [key for key, _ in self.objects.sizes(f"{JOURNAL}/{self.chain}")]
        following = {each.after: each for each in map(Entry.decode, self.objects.get_all(self._entries)) if each}
        while step := following.pop(self._latest.mark, None):
            self._take(step.snapshot, step.draws)
        return self._latest, found.moments

    def begin(self, start: Snapshot, moments: Moments, fence: bool) -> None:
        """Start a chain that has no checkpoint. To `fence` out an earlier writer, it gets one at once."""
        if fence:
            self._commit(Checkpoint(start, moments, self.ledger))
        self._latest = start

    def save(self, snapshot: Snapshot, draws: Draws, moments: Moments, flush: bool = False) -> None:
        """Make a batch safe. With `flush`, or when it pays, all draws so far go into chunks."""
        assert self._latest
        after = self._latest.mark
        self._take(snapshot, draws)
        if flush or self._flush_pays(moments):
            self.flush(moments)
        else:
            self._entries.append(f"{JOURNAL}/{self.chain}/{snapshot.sweeps}-{snapshot.mark}.npz")
            self.objects.put(self._entries[-1], Entry(after, snapshot, draws).encode())

    def flush(self, moments: Moments) -> None:
        assert self._latest
        first, last = self.ledger.draws, self.saved
        rows = {path: range(first // grid.length, grid.rows(last)) for path, grid in self.grids.items() if last > first}
        chunks = [chunk for path in rows for chunk in self.grids[path].chunks(self.chain, rows[path])]
        added: dict[Chunk, tuple[int, int, int]] = {}
        for at in range(0, len(chunks), CHUNKS_AT_ONCE):
            group, encoded = chunks[at : at + CHUNKS_AT_ONCE], {}
            for chunk, earlier in zip(group, stored_draws(self.objects, self.grids, self.ledger, group), strict=True):
                grid = self.grids[chunk.path]
                values = np.concatenate([earlier, *self._pending_in(chunk)])
                encoded[grid.key(chunk)] = data = grid.encode(values)
                added[chunk] = entry(data, values)
            self.objects.put_all(encoded)
        ledger = self.ledger.extended(self.grids, last, added)
        self._commit(Checkpoint(self._with_milestone(self._latest, last), moments, ledger), changed=last > first)
        self.ledger, self.pending, self._journal_bytes = ledger, [], 0
        if self._entries:
            self.objects.remove(self._entries)
            self._entries = []

    def _take(self, snapshot: Snapshot, draws: Draws) -> None:
        assert self._latest
        kept = {"milestone": self._latest.notes["milestone"]} if "milestone" in self._latest.notes else {}
        self._latest = replace(snapshot, notes=snapshot.notes | kept)
        self.pending.append(draws)
        self._journal_bytes += snapshot.nbytes + sum(values.nbytes for values in draws.values())

    def _flush_pays(self, moments: Moments) -> bool:
        """What a flush writes only to write it again is held to half of what it adds, but early draws show soon."""
        draws = self.saved
        again = sum(draws % grid.length * grid.draw_bytes for grid in self.grids.values()) + moments.sums.nbytes
        return draws >= 4 * self.ledger.draws or self._journal_bytes >= 2 * again or len(self._entries) >= MAX_ENTRIES

    def _pending_in(self, chunk: Chunk) -> list[np.ndarray]:
        grid = self.grids[chunk.path]
        start, region, parts = chunk.row * grid.length - self.ledger.draws, grid.region(chunk.block), []
        for draws in self.pending:
            parts.append(draws[chunk.path][max(start, 0) : max(start + grid.length, 0), *region])
            start -= count_of(draws)
        return parts

    def _with_milestone(self, snapshot: Snapshot, draws: int) -> Snapshot:
        """Mark a checkpoint to be kept, for repairs to start from: a tenth of the run apart, at a tenth of its size."""
        _, seconds, then = snapshot.notes.get("milestone", (0, 0.0, None))
        added = (draws - (then or 0)) * sum(grid.draw_bytes for grid in self.grids.values())
        due = snapshot.cpu_seconds - seconds >= max(MILESTONE_SECONDS, snapshot.cpu_seconds / 10)
        if draws and due and (then is None or added >= 10 * snapshot.nbytes):
            milestone = (snapshot.sweeps, snapshot.cpu_seconds, draws)
            self._latest = snapshot = replace(snapshot, notes=snapshot.notes | {"milestone": milestone})
        return snapshot

    def _commit(self, checkpoint: Checkpoint, changed: bool = True) -> None:
        """Readers get the ledger apart from the state, which can be large."""
        assert checkpoint.ledger
        data, sweeps = checkpoint.encode(), checkpoint.snapshot.sweeps
        self.objects.put(checkpoint_key(self.chain), data)
        copies = {ledger_key(self.chain): checkpoint.ledger.encode()} if changed and checkpoint.ledger.draws else {}
        if checkpoint.snapshot.notes.get("milestone", [None])[0] == sweeps:
            copies[milestone_key(self.chain, sweeps)] = data
        if copies:
            self.objects.put_all(copies)


def count_of(draws: Mapping[str, np.ndarray]) -> int:
    return len(next(iter(draws.values())))


def stored_draws(objects: Objects, grids: dict[str, Grid], ledger: Ledger, chunks: list[Chunk]) -> list[np.ndarray]:
    """The draws that a ledger records in each of these chunks, read and checked."""
    keys = {
        chunk: grids[chunk.path].key(chunk) for chunk in chunks if grids[chunk.path].filled(chunk.row, ledger.draws)
    }
    read, found = dict(zip(keys, objects.get_all(list(keys.values())), strict=True)), []
    for chunk in chunks:
        grid = grids[chunk.path]
        if chunk not in keys:
            found.append(np.empty((0, *(part.stop - part.start for part in grid.region(chunk.block))), grid.dtype))
            continue
        values = grid.decode(read[chunk], chunk.block)
        if values is None or not ledger.agrees(grid, chunk, values):
            raise damaged(objects.name, keys[chunk], describe(read[chunk]))
        found.append(values[: grid.filled(chunk.row, ledger.draws)])
    return found
