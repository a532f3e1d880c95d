"""A chain between two sweeps, as a checkpoint or as an entry of its journal."""

import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from raysampler.diagnostics.moments import Moments
from raysampler.store import archives
from raysampler.store.ledger import Ledger


@dataclass(frozen=True)
class Snapshot:
    """`notes` is JSON: the state's forms, the steps' totals and the like. What follows a snapshot names its `mark`."""

    sweeps: int
    cpu_seconds: float
    state: dict[str, np.ndarray]
    notes: dict[str, Any] = field(default_factory=dict)
    mark: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self.state.values())

    def pack(self, about: dict[str, Any], arrays: dict[str, Any]) -> bytes:
        own = {"sweeps": self.sweeps, "cpu_seconds": self.cpu_seconds, **archives.prefixed("state", self.state)}
        return archives.pack({"notes": self.notes, "mark": self.mark, **about}, own | arrays)

    @classmethod
    def of(cls, about: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Snapshot":
        counts = int(arrays["sweeps"]), float(arrays["cpu_seconds"])
        return cls(*counts, archives.under("state", arrays), about.get("notes", {}), about.get("mark", ""))


@dataclass(frozen=True)
class Checkpoint:
    """Every draw up to it is in chunks. Releases before 0.3.0 kept no ledger."""

    snapshot: Snapshot
    moments: Moments
    ledger: Ledger | None

    def encode(self) -> bytes:
        """No two encodings are the same, so putting one again changes its object's version."""
        assert self.ledger
        arrays = archives.prefixed("moments", vars(self.moments))
        arrays["ledger"] = np.frombuffer(self.ledger.encode(), np.uint8)
        return self.snapshot.pack({"put": uuid.uuid4().hex}, arrays)

    @classmethod
    def decode(cls, data: bytes | None) -> "Checkpoint | None":
        try:
            about, arrays = archives.unpack(data or b"")
            moments = Moments(int(arrays["moments/draws"]), arrays["moments/origin"], arrays["moments/sums"])
            ledger = Ledger.decode(arrays["ledger"].tobytes()) if about else None
            return cls(Snapshot.of(about, arrays), moments, ledger)
        except archives.UNREADABLE:
            return None

    def belongs_to(self, run_id: str, chain: int) -> bool:
        return self.ledger is not None and (self.ledger.run_id, self.ledger.chain) == (run_id, chain)


@dataclass(frozen=True)
class Entry:
    """The draws, by path, that lead from the snapshot marked `after` to this one."""

    after: str
    snapshot: Snapshot
    draws: dict[str, np.ndarray]

    def encode(self) -> bytes:
        return self.snapshot.pack({"after": self.after}, archives.prefixed("draws", self.draws))

    @classmethod
    def decode(cls, data: bytes | None) -> "Entry | None":
        try:
            about, arrays = archives.unpack(data or b"")
            return cls(about["after"], Snapshot.of(about, arrays), archives.under("draws", arrays))
        except archives.UNREADABLE:
            return None
