"""How reading and checking grow with the input, and how soon oversized input is refused under a memory cap."""

import argparse
import contextlib
import gzip
import io
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet
from threadpoolctl import threadpool_limits

import raysampler as rs
from raysampler.cli.runs import check
from raysampler.models.rollcall.simulation import seat_members

DEMOS = Path(rs.__file__).parent / "models"
CAP = 2 * 10**9
SEATS = 500


def write_run(folder: Path, keys: dict[str, Any], tables: dict[str, pd.DataFrame]) -> Path:
    """The tables as CSV, and a run file whose few draws fit on any disk."""
    folder.mkdir()
    for name, table in tables.items():
        options = csv.WriteOptions(quoting_style="none")
        csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), folder / f"{name}.csv", options)
    lines = [f"{key} = {json.dumps(value)}" for key, value in (keys | {name: f"{name}.csv" for name in tables}).items()]
    (folder / "run.toml").write_text("\n".join(["[model]", *lines, "[sampling]", "draws = 10", ""]))
    return folder / "run.toml"


def write_votes(folder: Path, scale: float, tenths: int) -> tuple[Path, int]:
    """Two years of a chamber for each tenth, a vote a row."""
    rng, calls = np.random.default_rng(1), max(round(500 * scale), 2)
    members = seat_members(rng, SEATS, 2 * tenths)
    member = np.arange(len(members)).reshape(-1, 1, SEATS).repeat(calls, axis=1).ravel()
    votes = {
        "legislator": members["legislator"].astype(int).to_numpy()[member],
        "year": members["year"].to_numpy()[member],
        "rollcall": np.arange(len(member)) // SEATS + 1,
        "vote": pd.Categorical.from_codes(rng.choice(3, len(member), p=[0.6, 0.36, 0.04]), ["yea", "nay", "absent"]),
    }
    keys = {"kind": "rollcall", "covariates": ["party"]}
    return write_run(folder, keys, {"votes": pd.DataFrame(votes), "members": members}), len(member)


def write_plots(folder: Path, scale: float, tenths: int) -> tuple[Path, int]:
    """300 areas and 100,000 plots for each tenth, over 20 years."""
    areas, units = tenths * max(round(300 * scale), 5), tenths * max(round(100_000 * scale), 200)
    inputs = rs.Areal.simulate(
        np.random.default_rng(1), areas=areas, steps=20, outcomes=2, regions=3, units=units
    ).inputs
    return write_run(folder, {"kind": "areal", **inputs.settings}, inputs.tables), units


def time_check(run_file: Path) -> tuple[float, float]:
    """The wall and CPU seconds of `raysampler check`, without the start of Python."""
    wall, cpu = time.perf_counter(), time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        check(run_file)
    return time.perf_counter() - wall, time.process_time() - cpu


def growth(root: Path, noun: str, write: Callable[[Path, float, int], tuple[Path, int]], options: Any) -> None:
    runs = [write(root / f"{noun}_{tenths}", options.scale, tenths) for tenths in (1, 10)]
    time_check(runs[0][0])  # the first call pays for imports
    best = np.min([[time_check(path) for path, _ in runs] for _ in range(options.repeats)], axis=0)
    for (_, rows), (wall, cpu) in zip(runs, best, strict=True):
        print(f"{rows:>10,} {noun}: {wall:.2f} s, {cpu:.2f} s of CPU")
    wall, cpu = best[1] / best[0]
    print(f"Ten times the {noun} take {wall:.1f} times as long, and {cpu:.1f} times the CPU", flush=True)


def oversized(root: Path) -> Iterator[tuple[str, Path, str]]:
    """Demos with one table spoiled: what is wrong, the run file, and words that the refusal must hold."""

    def spoiled(kind: str, table: str) -> tuple[Path, Path]:
        folder = shutil.copytree(DEMOS / kind / "demo", Path(tempfile.mkdtemp(dir=root)) / kind)
        return folder / "run.toml", folder / table

    run_file, path = spoiled("rollcall", "votes.csv")  # a file's first bytes tell its format, whatever its name
    rows = "".join(f"{10_000 + row % SEATS},2005,{row // SEATS},yea\n" for row in range(100_000))
    path.write_bytes(gzip.compress(b"legislator,year,rollcall,vote\n") + gzip.compress(rows.encode()) * 1000)
    yield "100 million votes, gzipped", run_file, "too large"

    run_file, path = spoiled("areal", "stations.csv")
    block = pa.table({name: np.ones(1_000_000, np.int32) for name in ("fips", "year", "tmax", "precip")})
    with parquet.ParquetWriter(path, block.schema) as writer:
        for _ in range(40):
            writer.write_table(block)
    yield "40 million plots, as Parquet", run_file, "too large"

    run_file, path = spoiled("areal", "adjacency.csv")
    path.write_text(",".join(map(str, range(40_000))) + "\n" + "1\n" * 40_000)
    yield "a matrix of 1.6 billion cells", run_file, "too large"

    for kind, table, year in (
        ("areal", "stations.csv", "1984"),
        ("barcast", "instrumental.csv", "1941"),
        ("rollcall", "members.csv", "2005"),
    ):
        run_file, path = spoiled(kind, table)
        path.write_text(path.read_text("utf-8").replace(f",{year},", f",{year}{year},", 1), "utf-8")
        yield f"{kind}: the year {year}{year}", run_file, year * 2

    run_file, path = spoiled("polls", "run.toml")
    path.write_text(path.read_text("utf-8").replace("end = 2016-", "end = 9016-"), "utf-8")
    yield "polls: an end in 9016", run_file, "9016"


def capped_check(run_file: Path) -> tuple[subprocess.CompletedProcess[str], float]:
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "raysampler", "check", run_file],
        capture_output=True,
        text=True,
        timeout=120,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
    )
    return done, time.perf_counter() - start


def refusals(root: Path) -> bool:
    """Whether a sound run file passes under the cap, and each oversized one is refused for its own cause."""
    print(f"Under an address space of {CAP / 1e9:g} GB, with the start of Python:")
    done, seconds = capped_check(DEMOS / "polls" / "demo" / "run.toml")
    outcomes = [done.returncode == 0]
    print(f"{seconds:5.1f} s  the polls demo, unchanged: {'accepted' if outcomes[0] else 'FAILED ' + done.stderr}")
    for name, run_file, cause in oversized(root):
        done, seconds = capped_check(run_file)
        message = done.stderr.strip().replace(f"{run_file.parent}/", "")
        outcomes.append(done.returncode == 2 and cause in message)
        verdict = "refused" if outcomes[-1] else f"FAILED with status {done.returncode}"
        print(f"{seconds:5.1f} s  {name}: {verdict}\n         {message}", flush=True)
    return all(outcomes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="1 times 5 million votes and a million plots")
    parser.add_argument("--repeats", type=int, default=3, help="the best time is shown")
    parser.add_argument("--only", choices=["growth", "refusals"])
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        if options.only != "refusals":
            growth(Path(folder), "votes", write_votes, options)
            growth(Path(folder), "plots", write_plots, options)
        if options.only != "growth":
            if sys.platform != "linux":
                print("The refusals are skipped: only Linux enforces the cap.")
            elif not refusals(Path(folder)):
                sys.exit(1)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
