"""One process leads the writing of a store. It gives tickets to others, and can take each back."""

import errno
import json
import os
import socket
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from raysampler.errors import InputError, SamplingError
from raysampler.store.buckets import Bucket
from raysampler.store.errors import busy, displaced
from raysampler.store.keys import LOCK, WRITERS
from raysampler.store.objects import Folder, Place, discard

RENEW_SECONDS, VALID_SECONDS, TAKEOVER_SECONDS = 3.0, 9.0, 12.0


class Lease(ABC):
    """A claim that its owner keeps renewing. Rivals time its silence on their own clocks, so none need agree."""

    objects: Place
    """The store, for the owner's own writes."""

    @abstractmethod
    def acquire(self) -> None:
        """Take the store, and void every earlier ticket."""

    @abstractmethod
    def renew(self) -> None: ...

    @abstractmethod
    def release(self) -> None: ...

    @abstractmethod
    def grant(self, count: int) -> list[str]:
        """New tickets, for `objects.holding`."""

    @abstractmethod
    def revoke(self, ticket: str) -> None:
        """Once this returns, the ticket's chain may be given to another writer."""


@contextmanager
def exclusive(objects: Place) -> Iterator[Lease]:
    """Hold the right to write. A dead writer's claim lapses by itself."""
    assert isinstance(objects, Folder | Bucket)
    lease = _FolderLease(objects) if isinstance(objects, Folder) else _BucketLease(objects)
    done = threading.Event()

    def keep() -> None:
        while not done.wait(RENEW_SECONDS):
            with suppress(OSError, SamplingError):  # the writer meets the same error at its next put
                lease.renew()

    try:
        try:
            lease.acquire()
        except OSError as error:
            cure = "Choose another store." if isinstance(objects, Folder) else "Check the bucket and your access."
            raise InputError(f"Cannot write to {objects.name}: {error.strerror or error}. {cure}") from None
        threading.Thread(target=keep, daemon=True).start()
        yield lease
    finally:
        done.set()
        with suppress(OSError, SamplingError):  # an unreleased lease only costs the next writer a short wait
            lease.release()


def _outwait(store: str, look: Callable[[], object]) -> None:
    """Return once a claim has gone, or has stood still for too long."""
    seen, deadline = look(), time.monotonic() + TAKEOVER_SECONDS
    while seen and time.monotonic() < deadline:
        time.sleep(0.5)
        if not (now := look()):
            return
        if now != seen:
            raise busy(store)


class _FolderLease(Lease):
    """Tickets are folders. The system's file lock spares the wait for a dead writer on this same machine."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.owner = folder, uuid.uuid4().hex
        self.home = folder.root / WRITERS / self.owner
        self.lock: IO[bytes] | None = None
        self.machine = ""

    def acquire(self) -> None:
        self.home.parent.mkdir(parents=True, exist_ok=True)
        self.lock = (self.folder.root / LOCK).open("ab")
        self.machine = socket.gethostname() if self._locks() else ""
        _outwait(self.folder.name, self._unexplained_claims)
        self.home.mkdir()
        self.objects = self.folder.holding(self.owner)
        self.renew()
        for other in self.home.parent.iterdir():
            if other != self.home and other.is_dir():
                discard(other)

    def renew(self) -> None:
        (self.home / "alive").write_text(f"{self.machine} {time.time()}")

    def release(self) -> None:
        discard(self.home)
        if self.lock:
            self.lock.close()

    def grant(self, count: int) -> list[str]:
        tickets = [f"{self.owner}/{uuid.uuid4().hex}" for _ in range(count)]
        self.objects.confirm()
        for ticket in tickets:
            (self.home.parent / ticket).mkdir()
        return tickets

    def revoke(self, ticket: str) -> None:
        discard(self.home.parent / ticket)

    def _locks(self) -> bool:
        """Take the file lock. False where there is none, as on many Lustre mounts."""
        for _ in range(10):
            try:
                flock(self.lock)
                return True
            except (ImportError, OSError) as error:
                if getattr(error, "errno", None) not in (errno.EAGAIN, errno.EACCES):
                    return False
            time.sleep(0.1)
        raise busy(self.folder.name)

    def _unexplained_claims(self) -> list[str]:
        """Those of other machines too, since some file systems lock for one machine at a time."""
        claims = [_read(Path(other, "alive")) for other in self.home.parent.iterdir()]
        return sorted(claim for claim in claims if claim and not (self.machine and claim.split(" ")[0] == self.machine))


def flock(file: IO[bytes] | None) -> None:
    import fcntl

    assert file
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _read(path: Path) -> str | None:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes()) or "being renewed"
    return None


class _BucketLease(Lease):
    """The claim lists the tickets, so a successor's claim voids them all at once."""

    def __init__(self, bucket: Bucket) -> None:
        self.bucket, self.owner = bucket, uuid.uuid4().hex
        self.tickets: set[str] = set()
        self.renewed, self.released = 0.0, False
        self.renewing = threading.RLock()
        self.claims = bucket.guarded(self._check_owner)
        self.objects = bucket.guarded(self._confirm)

    def acquire(self) -> None:
        seen = None

        def look() -> bytes | None:
            nonlocal seen
            return (seen := self.bucket.get(LOCK))

        def unchanged() -> None:
            now = self.bucket.get(LOCK)
            if now != seen and not self._mine(now):
                raise busy(self.bucket.name)

        _outwait(self.bucket.name, look)
        self._claim(self.bucket.guarded(unchanged))

    def renew(self) -> None:
        with self.renewing:
            if self.released:
                raise displaced(self.bucket.name)
            self._claim(self.claims)

    def release(self) -> None:
        self.claims.outage = self.bucket.outage = 0
        with self.renewing:
            held, self.released, self.renewed = self.renewed, True, 0.0
            if held:
                self.claims.put(LOCK, b"")

    def grant(self, count: int) -> list[str]:
        tickets = [uuid.uuid4().hex for _ in range(count)]
        with self.renewing:
            self.tickets.update(tickets)
            self.renew()
        return tickets

    def revoke(self, ticket: str) -> None:
        with self.renewing:
            self.tickets.discard(ticket)
            self.renew()

    def _claim(self, writer: Bucket) -> None:
        asked = time.time()
        writer.put(LOCK, json.dumps({"owner": self.owner, "renewed": asked, "tickets": sorted(self.tickets)}).encode())
        self.renewed = asked

    def _mine(self, claim: bytes | None) -> bool:
        return self.owner.encode() in (claim or b"")

    def _check_owner(self) -> None:
        if not self._mine(self.bucket.get(LOCK)):
            raise displaced(self.bucket.name)

    def _confirm(self) -> None:
        # The wall clock, because a monotonic one stands still while a laptop sleeps.
        while not 0 <= time.time() - self.renewed < VALID_SECONDS:
            self.renew()
