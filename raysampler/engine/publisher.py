"""The coordinator's own writes, the count and the progress file, on a thread that no chain waits for."""

import time
from concurrent.futures import Future, ThreadPoolExecutor

from raysampler.engine.progress import Progress
from raysampler.store.catalogue import Catalogue
from raysampler.store.keys import PROGRESS
from raysampler.store.objects import Objects
from raysampler.store.publishing import publish

PUBLISH_SECONDS = 3.0


class Publisher:
    def __init__(self, objects: Objects, catalogue: Catalogue) -> None:
        self.objects, self.catalogue = objects, catalogue
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="raysampler-count")
        self._writing: Future[None] | None = None
        self._published = time.monotonic()

    def publish(self, draws: int, progress: Progress, now: bool = False) -> None:
        """Show `draws` of every chain: every few seconds, or `now`, which also waits until that is written."""
        if not now and (time.monotonic() - self._published < PUBLISH_SECONDS or self._is_writing()):
            return
        if self._writing:
            self._writing.result()
        self._published = time.monotonic()
        self._writing = self._thread.submit(self._write, len(progress.chains), draws, progress.encode())
        if now:
            self._writing.result()

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _is_writing(self) -> bool:
        return self._writing is not None and not self._writing.done()

    def _write(self, chains: int, draws: int, progress: bytes) -> None:
        if draws >= self.catalogue.draws:  # added chains stay hidden until they have caught up
            self.catalogue = publish(self.objects, self.catalogue, chains, draws)
        self.objects.put(PROGRESS, progress)
