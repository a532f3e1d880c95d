"""Writes one chain's batches behind its sampling, so that the chain does not wait for the store."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from raysampler.contract.steps import StepTotals
from raysampler.engine import chain
from raysampler.engine.messages import Receipt
from raysampler.engine.stopping import Watch
from raysampler.store.chain_writer import ChainWriter, Draws
from raysampler.store.checkpoints import Snapshot


class Scribe:
    """Batches that pile up are saved as one. After a failed write nothing more is, as it would cover up the gap."""

    def __init__(
        self,
        writer: ChainWriter,
        watch: Watch,
        thread: Executor,
        tell: Callable[[Receipt], None],
        must_store: Callable[[int, int], bool],
    ) -> None:
        """`must_store(saved, stored)` says whether the draws are wanted in chunks now."""
        self.writer, self.watch, self.thread, self.tell, self.must_store = writer, watch, thread, tell, must_store
        self.error: Exception | None = None
        self._lock = threading.Lock()
        self._waiting: list[Draws] = []
        self._latest: Snapshot | None = None
        self._finished = False

    def begin(self, snapshot: Snapshot, known: int) -> None:
        """Report a chain as its writer found it, with the checks beyond its `known` draws."""
        self._latest = snapshot
        self._report(snapshot, {count: each for count, each in self._add(self.writer.pending).items() if count > known})
        self.nudge()

    def take(self, snapshot: Snapshot, draws: Draws) -> None:
        """Hand over a batch. This waits only if the store is too slow for the draws to be held."""
        with self._lock:
            self._latest = snapshot
            self._waiting.append(draws)
            held = sum(values.nbytes for each in self._waiting for values in each.values())
        written = self.thread.submit(self._write)
        if held > chain.BATCH_BYTES:
            written.result()

    def nudge(self) -> None:
        self.thread.submit(self._write)

    def finish(self) -> None:
        """Return once all is written, after which nothing is."""
        self.thread.submit(self._write, last=True).result()

    def _write(self, last: bool = False) -> None:
        with self._lock:
            batches, snapshot, self._waiting = self._waiting, self._latest, []
        if self.error or self._finished or not snapshot:
            return
        self._finished, writer = last, self.writer
        try:
            if batches:
                digests = self._add(batches)
                draws = {path: np.concatenate([b[path] for b in batches]) for path in batches[0] if len(batches) > 1}
                flush = self.must_store(self.watch.moments.draws, writer.ledger.draws)
                writer.save(snapshot, draws or batches[0], self.watch.moments, flush)
                self._report(snapshot, digests)
            elif self.must_store(writer.saved, writer.ledger.draws):
                writer.flush(self.watch.moments)
                self._report(snapshot, {})
        except Exception as error:
            self.error = error

    def _add(self, batches: list[Draws]) -> dict[int, np.ndarray]:
        return {count: digest for draws in batches for count, digest in self.watch.add(draws).items()}

    def _report(self, snapshot: Snapshot, digests: dict[int, np.ndarray]) -> None:
        steps = {name: StepTotals(*totals) for name, totals in snapshot.notes.get("steps", {}).items()}
        stored = self.writer.ledger.draws
        self.tell(Receipt(self.writer.chain, snapshot.sweeps, stored, snapshot.cpu_seconds, steps, digests))
