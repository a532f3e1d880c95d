"""What a store costs to write and to verify.

python benchmarks/writing.py slow [MINUTES]    bytes written by a chain of half-second sweeps, over the store's size
python benchmarks/writing.py verify STORE      the time of `verify` over that of reading every file (needs Linux)
"""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import raysampler as rs

SIZES = {"mu": 1920, "u": 1920, "sigma": 256, "eta": 128, "beta": 12, "rho": 2}


class Sleeper:
    """Draws the size of the areal demo's, and a state as large as a draw."""

    def variables(self) -> dict[str, rs.Variable]:
        return {name: rs.Variable((f"{name}_at",)) for name in SIZES}

    def coords(self) -> dict[str, Any]:
        return {f"{name}_at": np.arange(size) for name, size in SIZES.items()}

    def start(self, sweep: rs.Sweep) -> dict[str, np.ndarray]:
        return {name: np.zeros(size) for name, size in SIZES.items()}

    def sweep(self, state: dict[str, np.ndarray], sweep: rs.Sweep) -> None:
        time.sleep(0.5)
        state.update({name: sweep.rng(name).normal(size=size) for name, size in SIZES.items()})

    def record(self, state: dict[str, np.ndarray], sweep: rs.Sweep, names: Any) -> dict[str, np.ndarray]:
        return state


def files_of(store: str) -> list[Path]:
    return [path for path in Path(store).rglob("*") if path.is_file()]


def slow(minutes: str = "10") -> None:
    """In this process, so that the system's count of its writes covers the chain and the coordinator alike."""
    with tempfile.TemporaryDirectory() as store:
        before = psutil.Process().io_counters().write_chars
        rs.sample(Sleeper(), store, chains=1, warmup=0, draws=int(120 * float(minutes)), ray=False, progress=False)
        written = psutil.Process().io_counters().write_chars - before
        size = sum(path.stat().st_size for path in files_of(store))
    print(f"Wrote {written / 1e6:.1f} MB for a store of {size / 1e6:.1f} MB: {written / size:.2f} times")


def verify(store: str) -> None:
    files, check = files_of(store), rs.verify

    def timed(work: Any, cold: bool) -> float:
        for path in files if cold else ():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    print(f"{sum(path.stat().st_size for path in files) / 1e9:.2f} GB in {len(files):,} files")
    for cold in (True, False, True, False):
        reading = timed(lambda: sum(len(path.read_bytes()) for path in files), cold)
        checking = timed(lambda: check(store), cold)
        source = "disk" if cold else "memory"
        print(f"from {source}: reading {reading:.1f} s, verify {checking:.1f} s, {checking / reading:.2f} times")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("slow", "verify"):
        sys.exit(__doc__)
    globals()[sys.argv[1]](*sys.argv[2:])
