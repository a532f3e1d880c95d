"""Writes a run's batches in order, on a thread of its own, so that no chain waits for the store."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from raysampler.engine.chain import Batch
from raysampler.engine.progress import Progress
from raysampler.store.layout import PROGRESS, Layout
from raysampler.store.writer import Writer

MAX_WAITING = 6
PUBLISH_SECONDS = 3.0


class Journal:
    """Once a write has failed nothing more is written, since a later checkpoint would cover up the gap."""

    def __init__(self, writer: Writer, layout: Layout) -> None:
        self.writer = writer
        self.paths = {name: f"{variable.group}/{name}" for name, variable in layout.variables.items()}
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="raysampler-store")
        self._waiting: deque[Future[None]] = deque()
        self._error: BaseException | None = None
        self._published = 0.0

    def commit(self, batch: Batch) -> None:
        draws = {self.paths[name]: values for name, values in batch.draws.items()}
        self._queue(self.writer.commit, batch.chain, batch.first, draws, batch.checkpoint)

    def publish(self, count: int, progress: Progress, now: bool = False) -> None:
        """Make `count` draws visible: every few seconds, or `now`, which also waits until all is written."""
        if now or time.monotonic() - self._published > PUBLISH_SECONDS:
            self._published = time.monotonic()
            self._queue(self.writer.publish, count)
            self._queue(self.writer.objects.put, PROGRESS, progress.encode())
        if now:
            self._settle(0)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _queue(self, write: Callable[..., None], *arguments: Any) -> None:
        self._settle(MAX_WAITING)
        self._waiting.append(self._thread.submit(self._write, write, *arguments))

    def _write(self, write: Callable[..., None], *arguments: Any) -> None:
        if self._error is None:
            try:
                write(*arguments)
            except BaseException as error:
                self._error = error

    def _settle(self, waiting: int) -> None:
        while len(self._waiting) > waiting:
            self._waiting.popleft().result()
        if self._error:
            raise self._error
