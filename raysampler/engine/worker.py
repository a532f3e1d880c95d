"""Holds one chain at a time: samples it in batches, and has them written. It knows no Ray."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from queue import SimpleQueue

from raysampler.engine import likeness
from raysampler.engine.chain import Chain, Job, ModelError
from raysampler.engine.messages import Destination, Failure, News, Orders, Release, Turn
from raysampler.engine.scribe import Scribe
from raysampler.engine.stopping import Watch, next_check
from raysampler.store.chain_writer import ChainWriter
from raysampler.store.objects import Objects

SHORTEST_BATCH, LONGEST_BATCH = 0.25, 5.0
"""Seconds. Batches start short, for early news, and the longest is about the most work that a crash can lose."""


@dataclass
class _Held:
    chain: Chain
    scribe: Scribe
    since: float
    check: int
    """The first check that the chain passes in this turn."""


class Worker:
    """One thread calls `step` while there is a `turn`. Any thread may `order`, and read the `news`."""

    def __init__(
        self, job: Job, objects: Objects, destination: Destination, interrupted: Callable[[], bool] = bool
    ) -> None:
        self.job, self.objects, self.destination, self.interrupted = job, objects, destination, interrupted
        self.orders = Orders()
        self.turn: Turn | None = None
        self.news: SimpleQueue[News] = SimpleQueue()
        self._held: _Held | None = None
        self._seconds = SHORTEST_BATCH
        self._opening = self._closing = 0.0
        self._writing = ThreadPoolExecutor(1, thread_name_prefix="raysampler-store")

    def order(self, orders: Orders) -> None:
        self.orders = orders
        if held := self._held:
            held.scribe.nudge()

    def step(self) -> None:
        """Take one batch of the turn's chain. A turn ends in one release or one failure."""
        assert self.turn
        turn, ending = self.turn, None
        try:
            held = self._held = self._held or self._open(turn)
            if not turn.stopped and held.chain.sweeps < self.orders.sweeps:
                self._sample(held)
            if not (turn.stopped or held.scribe.error or self._is_over(held)):
                return
        except ModelError as error:
            ending, self._seconds = Failure(turn.chain, error.cause, error.sweep), SHORTEST_BATCH
        except Exception as error:
            ending = _store_failure(turn.chain, error)
        if self._held:
            began = time.monotonic()
            self._held.scribe.finish()
            self._closing = time.monotonic() - began
            if self._held.scribe.error:
                ending = _store_failure(turn.chain, self._held.scribe.error)
        self.turn = self._held = None
        self.news.put(ending or Release(turn.chain))

    def close(self) -> None:
        self._writing.shutdown(cancel_futures=True)

    def _open(self, turn: Turn) -> _Held:
        began = time.monotonic()
        writer = ChainWriter(self.objects, self.destination.grids, self.destination.run_id, turn.chain)
        snapshot, moments = writer.restore(turn.stored, turn.unclean) or (None, None)
        self._opening = time.monotonic() - began
        chain, watch = Chain(self.job, turn.chain, snapshot), Watch(self.job, moments)
        if snapshot is None:
            writer.begin(snapshot := chain.snapshot(), watch.moments, fence=turn.unclean)
        scribe = Scribe(writer, watch, self._writing, self.news.put, self._must_store)
        scribe.begin(snapshot, turn.saved)
        return _Held(chain, scribe, time.monotonic(), next_check(chain.draws + 1))

    def _sample(self, held: _Held) -> None:
        """A batch ends at a check, so that the coordinator hears of it at once."""
        chain, scribe, began = held.chain, held.scribe, time.monotonic()
        last = min(self.orders.sweeps, self.job.sampling.sweeps_for(next_check(chain.draws + 1)))

        def stop() -> bool:
            return chain.sweeps >= self.orders.sweeps or scribe.error is not None or self.interrupted()

        draws = chain.advance(last, self._seconds, stop)
        likeness.note_trace(chain)
        scribe.take(chain.snapshot(), draws)
        if time.monotonic() - began >= self._seconds:
            self._seconds = min(2 * self._seconds, LONGEST_BATCH)

    def _is_over(self, held: _Held) -> bool:
        """Where chains take turns, each turn is long enough to outweigh the change of chains."""
        seconds, change = time.monotonic() - held.since, self._opening + self._closing
        long_enough = seconds >= 10 * change and (held.chain.draws >= held.check or seconds >= LONGEST_BATCH)
        return held.chain.sweeps >= self.orders.sweeps or (self.orders.queue and long_enough)

    def _must_store(self, saved: int, stored: int) -> bool:
        return any(stored < count <= saved for count in (self.orders.stored, self.job.sampling.draws))


def _store_failure(chain: int, error: Exception) -> Failure:
    return Failure(chain, f"{type(error).__name__}: {error}", error=error)
