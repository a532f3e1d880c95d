"""Runs a run file as a user would, and reports its wall time, peak memory and store size.

usage: python benchmarks/run_case.py RUN.toml STORE [options of `raysampler run`]
"""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil


def main(run_file: str, store: str, *options: str) -> int:
    began, peaks = time.perf_counter(), {"coordinator": 0, "chain": 0}
    with subprocess.Popen([sys.executable, "-m", "raysampler", "run", run_file, "--store", store, *options]) as run:
        while run.poll() is None:
            with suppress(psutil.Error):
                driver = psutil.Process(run.pid)
                peaks["coordinator"] = max(peaks["coordinator"], driver.memory_info().rss)
                for child in driver.children(recursive=True):
                    if "ChainActor" in child.name():
                        peaks["chain"] = max(peaks["chain"], child.memory_info().rss)
            time.sleep(0.5)
    files = [path.stat().st_size for path in Path(store).rglob("*") if path.is_file()]
    memory = ", ".join(f"{name} {peak / 1e9:.2f} GB" for name, peak in peaks.items())
    seconds = time.perf_counter() - began
    print(f"{seconds:.0f} s; peak memory: {memory}; store {sum(files) / 1e9:.2f} GB in {len(files)} files")
    return run.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
