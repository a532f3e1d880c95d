"""Effective draws per CPU second on the reference cases, beside NumPyro's NUTS and nutpie.

usage: python benchmarks/ess.py FOLDER [CASE ...]      FOLDER has cases/ and tools/nuts_reference; needs `.[bench]`

Every sampler runs four chains on one core, with 1,000 warm-up iterations (nutpie with its own default). The figure is
the worst bulk ESS over the reference's rows, divided by the CPU time of warm-up and sampling. Compiling is timed apart,
and counts against no sampler. raysampler's runs are too short to time once, so its figures are means over seeds.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mode

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.diagnostics.convergence import diagnose
from raysampler.engine.memory import sample_in_memory
from raysampler.engine.runfile import read_run_file
from raysampler.engine.sampling import Sampling

NEEDED_ESS = 1000
LEAST_SECONDS = 40
PEERS = {"numpyro": [], "nutpie": [Path(__file__).with_name("nutpie_peer.py")]}
NUTS_DRAWS = {"areal_washington": 1500, "barcast_northwest": 7500, "polls_2008": 1000}


def worst_ess(posterior: xr.Dataset, reference: pd.DataFrame) -> tuple[float, str]:
    series = []
    for row in reference.itertuples():
        labels = dict(part.split("=", 1) for part in row.where.split(";") if part)
        place = {dim: list(posterior.indexes[dim].astype(str)).index(label) for dim, label in labels.items()}
        draws = posterior[row.variable].isel(place)
        series.append(draws.to_numpy().reshape(draws.shape[:2]))  # a lone region has no label
    sizes = diagnose(np.stack(series, axis=-1)).ess_bulk
    return float(sizes.min()), reference.variable[int(sizes.argmin())]


def compile_seconds(case: Path) -> float:
    """How much more CPU time a short run takes with an empty cache of kernels than with a full one."""
    command = [sys.executable, "-m", "raysampler", "run", case / "run.toml", "--no-ray", "--overwrite"]
    command += ["--chains=1", "--warmup=200", "--draws=4"]
    with tempfile.TemporaryDirectory() as scratch:
        environment, spent = os.environ | {"NUMBA_CACHE_DIR": scratch}, [os.times().children_user]
        for _ in range(2):
            subprocess.run([*command, f"--store={scratch}/run.zarr"], env=environment, capture_output=True, check=True)
            spent.append(os.times().children_user)
    return -float(np.diff(spent, 2)[0])


def measure_product(case: Path) -> dict[str, dict[str, object]]:
    file = read_run_file(case / "run.toml")
    model, reference = file.model(), pd.read_csv(case / "reference.csv", keep_default_na=False)
    sample_in_memory(model, Sampling(chains=1, warmup=200, draws=2))  # compiles or loads the kernels

    def run(sampling: Sampling) -> dict[str, object]:
        seconds, found = [], []
        while sum(seconds) < LEAST_SECONDS:
            keys = {"keep": list(reference.variable.unique()), "seed": sampling.seed + len(seconds)}
            began = time.process_time()
            posterior = sample_in_memory(model, sampling.override(keys))
            seconds.append(time.process_time() - began)
            found.append(worst_ess(posterior, reference))
        sizes, worst = zip(*found, strict=True)
        if np.mean(sizes) < NEEDED_ESS:
            return run(sampling.override({"draws": 2 * sampling.draws}))
        row = {"draws": sampling.draws, "thin": sampling.thin, "runs": len(seconds), "worst": mode(worst)}
        return row | {"cpu_s": np.mean(seconds), "ess": np.mean(sizes)}

    return {
        "raysampler": run(Sampling(draws=1500, seed=1)) | {"compile_s": compile_seconds(case)},
        "raysampler, as written": run(file.sampling),
    }


def measure_peer(script: list[Path], case: Path, draws: int) -> dict[str, object]:
    def run(*options: str) -> tuple[float, float]:
        said = subprocess.run([sys.executable, *script, case, *options], stdout=subprocess.PIPE, text=True, check=True)
        return tuple(map(float, re.search(r"cpu (\d+) s.*min bulk ESS (\w+)", said.stdout).groups()))

    # The script's clock includes JAX's compiling, which is nearly all that a run of a few iterations does.
    compiling, _ = run("--warmup=10", "--draws=10")
    seconds, ess = run(f"--draws={draws}")
    while ess < NEEDED_ESS:
        draws = int(1.3 * draws * NEEDED_ESS / ess)
        seconds, ess = run(f"--draws={draws}")
    return {"draws": draws, "thin": 1, "cpu_s": seconds - compiling, "ess": ess, "compile_s": compiling}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(NUTS_DRAWS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):  # JAX's idle threads would count against NUTS
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    for name in options.cases:
        case = options.folder / ("cases" if name in NUTS_DRAWS else "acceptance") / name
        rows = measure_product(case)
        for peer in options.peers:
            script = [*PEERS[peer], options.folder / "tools/nuts_reference"]
            rows[peer] = measure_peer(script, case, NUTS_DRAWS.get(name, 1000))
        table = pd.DataFrame(rows).T.infer_objects()
        table["ess_per_cpu_s"] = table.ess / table.cpu_s
        table["times_best_peer"] = table.ess_per_cpu_s / table.ess_per_cpu_s[options.peers].max()
        print(f"{name}\n{table.round(2).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
