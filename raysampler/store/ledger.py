"""What one chain has put into chunks, so that a lost, stale or misplaced chunk is known for what it is."""

from dataclasses import dataclass, field

import numpy as np

from raysampler.store import archives
from raysampler.store.chunks import Chunk, Grid, checksum, is_sealed


@dataclass(frozen=True)
class Ledger:
    """`entries` are by path, as (row, block, 3): a chunk's size, the checksum that it ends in, and that of its draws.

    An unfinished chunk may have gained draws since. Its bytes then differ, but its first draws do not.
    """

    run_id: str
    chain: int
    draws: int = 0
    entries: dict[str, np.ndarray] = field(default_factory=dict)

    def encode(self) -> bytes:
        return archives.pack({"run_id": self.run_id, "chain": self.chain, "draws": self.draws}, self.entries)

    @classmethod
    def decode(cls, data: bytes | None) -> "Ledger | None":
        try:
            about, entries = archives.unpack(data or b"")
            return cls(**about, entries=entries)
        except (*archives.UNREADABLE, TypeError):
            return None

    def extended(self, grids: dict[str, Grid], draws: int, added: dict[Chunk, tuple[int, int, int]]) -> "Ledger":
        entries = {path: np.zeros((grid.rows(draws), len(grid.blocks), 3), np.uint32) for path, grid in grids.items()}
        for path, earlier in self.entries.items():
            entries[path][: len(earlier)] = earlier[: len(entries[path])]
        for chunk, line in added.items():
            entries[chunk.path][chunk.row, chunk.block] = line
        return Ledger(self.run_id, self.chain, draws, entries)

    def size(self, chunk: Chunk) -> int:
        return int(self.entries[chunk.path][chunk.row, chunk.block, 0])

    def holds(self, grid: Grid, chunk: Chunk, data: bytes | None) -> bool:
        """Whether these bytes have the draws that the chain wrote there."""
        if data is None:
            return False
        size, seal, _ = self.entries[chunk.path][chunk.row, chunk.block]
        if len(data) == size and int.from_bytes(data[-4:], "little") == seal:
            return is_sealed(data)
        values = grid.decode(data, chunk.block)
        return values is not None and self.agrees(grid, chunk, values)

    def agrees(self, grid: Grid, chunk: Chunk, values: np.ndarray) -> bool:
        recorded = self.entries[chunk.path][chunk.row, chunk.block, 2]
        return checksum(values[: grid.filled(chunk.row, self.draws)]) == recorded


def entry(data: bytes, values: np.ndarray) -> tuple[int, int, int]:
    return len(data), int.from_bytes(data[-4:], "little"), checksum(values)
