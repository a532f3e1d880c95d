"""What the engine costs, apart from any model's mixing.

usage: python benchmarks/engine.py [flat] [overhead] [start]

flat      64 short chains, and 4 chains of 1,000,000 draws: memory, the cost of a check, and the count of files
overhead  2 chains on Ray, with store and coordinator, beside 2 bare loops over the same sweeps
start     the time to `--help`, and to a second run's first sweep
"""

import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import raysampler as rs
from raysampler.engine import stopping
from raysampler.engine.progress import Progress
from raysampler.store.objects import Folder

COMMAND = [sys.executable, "-m", "raysampler"]


class Walk:
    """Eight standard normals that each sweep moves halfway: so cheap that only the engine shows."""

    def variables(self) -> dict[str, rs.Variable]:
        return {"x": rs.Variable(("cell",))}

    def coords(self) -> dict[str, Any]:
        return {"cell": range(8)}

    def start(self, sweep: rs.Sweep) -> dict[str, np.ndarray]:
        return {"x": np.zeros(8)}

    def sweep(self, state: dict[str, np.ndarray], sweep: rs.Sweep) -> None:
        state["x"] = 0.5 * state["x"] + 0.75**0.5 * sweep.rng("x").normal(size=8)

    def record(self, state: dict[str, np.ndarray], sweep: rs.Sweep, names: Any) -> dict[str, np.ndarray]:
        return state


@contextmanager
def polled(look: Callable[[], None], seconds: float) -> Iterator[None]:
    done = threading.Event()

    def poll() -> None:
        while not done.wait(seconds):
            with suppress(psutil.Error):
                look()

    threading.Thread(target=poll, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def flat(folder: Path) -> None:
    screen, costs = stopping.estimates, []

    def timed_screen(*arguments: Any) -> Any:
        began = time.thread_time()
        found = screen(*arguments)
        costs.append(1000 * (time.thread_time() - began))
        return found

    stopping.estimates = timed_screen
    for chains, draws in [(64, 1000), (4, 1_000_000)]:
        store, looks = folder / f"{chains}.zarr", []

        def look(store: Path = store, looks: list = looks) -> None:
            progress = Progress.read(Folder(store))
            actors = [each for each in psutil.Process().children(recursive=True) if "ChainActor" in each.name()]
            if actors and progress.phase == "sampling" and progress.estimates:
                memory = [each.memory_full_info().uss / 1e6 for each in [psutil.Process(), *actors]]
                looks.append((min(each.sweeps for each in progress.chains), memory[0], max(memory[1:]), costs[-1]))

        began = time.perf_counter()
        with polled(look, 1):
            # A target beyond reach, so that every scheduled check is made.
            rs.sample(Walk(), store, chains=chains, warmup=0, draws=draws, until={"ess": 1e9}, progress=False)
        files = sum(path.is_file() for path in store.rglob("*"))
        print(f"{chains} chains of {draws:,} draws: {time.perf_counter() - began:.0f} s, {files} files")
        for draw, coordinator, actor, cost in looks[:: max(len(looks) // 5, 1)] + looks[-1:]:
            print(f"  draw {draw:9,}: coordinator {coordinator:.0f} MB, actor {actor:.0f} MB, check {cost:.2f} ms")


def simulated_areal() -> Any:
    return rs.Areal.from_inputs(rs.Areal.simulate(np.random.default_rng(0), **rs.Areal.sizes).inputs)


def bare_rate(chain: int, seconds: float) -> float:
    model, index = simulated_areal(), 1
    with threadpool_limits(1):
        state = model.start(rs.Sweep(0, chain, 0))
        model.sweep(state, rs.Sweep(0, chain, index))
        began = time.perf_counter()
        while time.perf_counter() - began < seconds:
            index += 1
            model.sweep(state, rs.Sweep(0, chain, index))
    return (index - 1) / (time.perf_counter() - began)


def overhead(folder: Path, seconds: float = 60) -> None:
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        bare = sum(pool.map(bare_rate, range(2), [seconds] * 2))
    store, looks, own_cpu = folder / "overhead.zarr", {}, {}

    def look() -> None:
        progress = Progress.read(Folder(store))
        looks.setdefault(progress.phase, time.time())
        own_cpu.setdefault(progress.phase, time.process_time())
        if all(chain.sweeps for chain in progress.chains) and progress.chains:
            looks.setdefault("sweeping", time.time())
            own_cpu.setdefault("sweeping", time.process_time())

    draws, began = int(bare / 2 * seconds / 20), time.time()
    with polled(look, 0.25):
        rs.sample(simulated_areal(), store, chains=2, warmup=0, draws=draws, thin=20, progress=False)
    saved = min(path.stat().st_mtime for path in store.glob("raysampler/inputs/*"))
    for label, start in [("from the store's creation", saved), ("from the call, with Ray's start", began)]:
        rate = 2 * draws * 20 / (looks["checking"] - start)
        print(f"{rate:,.0f} sweeps a second {label}: {rate / bare:.1%} of two bare loops ({bare:,.0f})")
    chains_cpu = sum(chain.cpu_seconds for chain in Progress.read(Folder(store)).chains)
    stored = sum(path.stat().st_size for path in store.glob("posterior/**/*") if path.is_file()) / 1e6
    print(
        f"{looks['checking'] - began:.1f} s in all, {looks['sweeping'] - began:.1f} s until sweeps were reported; "
        f"the chains took {chains_cpu:.1f} CPU s, where bare loops take {4 * draws * 20 / bare:.1f}; "
        f"the coordinator took {own_cpu['checking'] - own_cpu['sweeping']:.1f} CPU s to store {stored:.0f} MB"
    )


def start(folder: Path) -> None:
    def seconds_to_help() -> float:
        began = time.perf_counter()
        subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
        return time.perf_counter() - began

    print(f"--help: {np.median([seconds_to_help() for _ in range(5)]):.2f} s")
    subprocess.run([*COMMAND, "init", "areal", folder], check=True, capture_output=True)
    for name, options in [("first", []), ("embedded Ray", []), ("--no-ray", ["--no-ray"])]:
        store, began = folder / f"{name}.zarr", time.perf_counter()
        command = [*COMMAND, "run", folder / "run.toml", f"--store={store}", "--warmup=0", "--draws=4", *options]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while not any(store.glob("raysampler/checkpoints/*.npz")) and run.poll() is None:
                time.sleep(0.02)
            if name != "first":
                print(f"first checkpoint of a later run, {name}: {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["flat", "overhead", "start"]:
        with tempfile.TemporaryDirectory() as scratch:
            {"flat": flat, "overhead": overhead, "start": start}[part](Path(scratch))
