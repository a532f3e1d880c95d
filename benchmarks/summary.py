"""Summarises a large store: peak memory, the same table on Ray, and speed beside ArviZ on a store that fits in memory.

python benchmarks/summary.py --gigabytes 10
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import raysampler as rs
from raysampler.engine.cluster import connect

CHAINS, STEPS = 4, 20


class Autoregressions:
    """Independent AR(1) series, from uncorrelated to as slow as a converged run of 4,000 draws allows."""

    def __init__(self, parameters):
        self.rho = np.linspace(0, 0.8, max(1, parameters // STEPS))

    def variables(self):
        return {"mu": rs.Variable(("time", "area"))}

    def coords(self):
        return {"time": np.arange(2000, 2000 + STEPS), "area": [f"{area:05}" for area in range(len(self.rho))]}

    def start(self, sweep):
        return {"mu": sweep.rng("start").normal(size=(STEPS, len(self.rho))) / np.sqrt(1 - self.rho**2)}

    def sweep(self, state, sweep):
        state["mu"] *= self.rho
        state["mu"] += sweep.rng("step").standard_normal(state["mu"].shape)

    def record(self, state, sweep, names):
        return state


def make_store(store, parameters, draws):
    rs.sample(Autoregressions(parameters), store, chains=CHAINS, warmup=0, draws=draws, ray=False, progress=False)


def timed(function, *arguments, **options):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def summarise_alone(store):
    table, wall, _ = timed(rs.summary, store)
    return table, wall, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def large_store(store, gigabytes, draws, on_ray):
    in_new_process(make_store, store, int(gigabytes * 1e9 / (8 * CHAINS * draws)), draws)
    on_disk = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
    table, wall, peak = in_new_process(summarise_alone, store)
    print(f"{len(table):,} parameters, {CHAINS} x {draws:,} draws, {on_disk / 1e9:.2f} GB on disk")
    print(f"  threads: {wall:.1f} s, peak memory {peak / 1e9:.2f} GB")
    if on_ray:
        with connect(None):
            other, wall, _ = timed(rs.summary, store, address="auto")
        pd.testing.assert_frame_equal(other, table, check_exact=True)
        print(f"  Ray: {wall:.1f} s, and the same table bit for bit")


def beside_arviz(store, parameters, draws):
    import arviz as az

    legacy = az.__version__.startswith("0.")
    if legacy:
        az.Numba.disable_numba()  # its compiled MCSE fails on NumPy 2.4
    make_store(store, parameters, draws)
    run = rs.open_run(store)
    posterior = run["posterior"].to_dataset().compute()
    rs.summary(run.isel(area=[0]))  # neither side is timed on its first call
    az.summary(posterior.isel(area=[0]))
    ours, wall, cpu = timed(rs.summary, store)
    theirs, their_wall, their_cpu = timed(az.summary, posterior, round_to="none")
    columns = ["mean", "sd", "mcse_mean", "ess_bulk", "r_hat"]
    difference = np.abs(ours[columns].to_numpy() / theirs[columns].to_numpy(float) - 1).max()
    print(f"{len(ours):,} parameters, {CHAINS} x {draws:,} draws; largest relative difference {difference:.1e}")
    print(f"  raysampler, from the store: {wall:.2f} s, {cpu:.2f} CPU s")
    print(f"  ArviZ {az.__version__}, from memory: {their_wall:.2f} s, {their_cpu:.2f} CPU s")
    print(f"  {their_wall / wall:.1f} times faster, {their_cpu / cpu:.1f} times in CPU seconds")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=10, help="of draws in the large store; 0 skips it")
    parser.add_argument("--draws", type=int, default=1000, help="for each of four chains")
    parser.add_argument("--arviz-parameters", type=int, default=5000, help="in the small store; 0 skips it")
    parser.add_argument("--folder", help="for the stores, which are removed afterwards")
    parser.add_argument("--no-ray", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        if options.gigabytes:
            large_store(Path(folder) / "large.zarr", options.gigabytes, options.draws, not options.no_ray)
        if options.arviz_parameters:
            beside_arviz(Path(folder) / "small.zarr", options.arviz_parameters, options.draws)


if __name__ == "__main__":
    main()
