"""One writer a store."""

import json
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

import filelock

from raysampler.errors import InputError
from raysampler.store.layout import LOCK
from raysampler.store.objects import Bucket, Folder, Objects

RENEW_SECONDS, VALID_SECONDS, TAKEOVER_SECONDS = 3.0, 9.0, 12.0


def exclusive(objects: Objects) -> AbstractContextManager[None]:
    """Hold the right to write. A dead writer's claim lapses by itself."""
    return _file_lock(objects) if isinstance(objects, Folder) else _Lease(objects).held()


def _busy(objects: Objects) -> InputError:
    return InputError(f"Another process is writing to {objects.name}. Watch it with `raysampler status`, or stop it.")


@contextmanager
def _file_lock(folder: Folder) -> Iterator[None]:
    lock = filelock.FileLock(folder.root / LOCK, thread_local=False)
    try:
        (folder.root / LOCK).parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=1)
    except filelock.Timeout:
        raise _busy(folder) from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder.name}: {error.strerror}. Choose another store.") from None
    try:
        yield
    finally:
        lock.release()


class _Lease:
    """A claim that its owner keeps renewing. Rivals time its silence on their own clocks, so none need agree."""

    def __init__(self, bucket: Bucket) -> None:
        self.bucket = bucket
        self.owner = uuid.uuid4().hex
        self.renewed = 0.0
        self.renewing = threading.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        try:
            self._acquire()
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"Cannot write to {self.bucket.name}: {error}. Check the bucket and access.") from None
        done = threading.Event()
        threading.Thread(target=self._keep, args=(done,), daemon=True).start()
        self.bucket.guard = self._confirm
        try:
            yield
        finally:
            done.set()
            with suppress(OSError, InputError), self.renewing:
                self.bucket.outage = 0  # an unreleased lease only costs the next writer a short wait
                self.bucket.put(LOCK, b"", self._check_owner)

    def _acquire(self) -> None:
        seen = self.bucket.get(LOCK)

        def unchanged() -> None:
            now = self.bucket.get(LOCK)
            if now != seen and not self._mine(now):
                raise _busy(self.bucket)

        deadline = time.monotonic() + TAKEOVER_SECONDS
        while seen and time.monotonic() < deadline:
            time.sleep(0.5)
            unchanged()
        self.bucket.put(LOCK, self._claim(), unchanged)

    def _claim(self) -> bytes:
        return json.dumps({"owner": self.owner, "renewed": time.time()}).encode()

    def _mine(self, claim: bytes | None) -> bool:
        return self.owner.encode() in (claim or b"")

    def _check_owner(self) -> None:
        if not self._mine(self.bucket.get(LOCK)):
            raise _busy(self.bucket)

    def _confirm(self, early: bool = False) -> None:
        with self.renewing:
            # The wall clock, because a monotonic one stands still while a laptop sleeps.
            while early or not 0 <= time.time() - self.renewed < VALID_SECONDS:
                asked = time.time()
                self.bucket.put(LOCK, self._claim(), self._check_owner)
                self.renewed, early = asked, False

    def _keep(self, done: threading.Event) -> None:
        while not done.wait(RENEW_SECONDS):
            with suppress(OSError, InputError):  # the writer meets the same error at its next put
                self._confirm(early=True)
