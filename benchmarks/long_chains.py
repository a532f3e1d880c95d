"""Peak memory of the summary and the exact check of one scalar with very long chains, each in a new process."""

import argparse
import multiprocessing
import resource
import tempfile

import numpy as np
import psutil
import xarray as xr
from scipy.signal import lfilter

from raysampler.analysis.summary import summary
from raysampler.diagnostics.verdict import judge


def write(store: str, chains: int, draws: int, memory: float, dtype: str) -> None:
    values = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(chains, draws))).astype(dtype)
    posterior = xr.Dataset({"x": (("chain", "draw"), values)}, {"chain": np.arange(chains), "draw": np.arange(draws)})
    posterior.to_zarr(store, group="posterior", encoding={"x": {"chunks": (1, 2**15)}}, consolidated=False)


def measure(store: str, name: str) -> None:
    work = {"summary": summary, "exact check": lambda run: judge(run["posterior"].to_dataset())}[name]
    run = xr.open_datatree(store, engine="zarr", chunks={}, consolidated=False)
    work(run.isel(draw=slice(1000)))
    before = psutil.Process().memory_info().rss
    work(run)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # Linux counts KiB
    print(f"{name}: {(peak - before) / 2**20:.0f} MiB more than the {before / 2**20:.0f} MiB of the open run")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, default=5_000_000)
    parser.add_argument("--memory", type=float, default=0.5, help="the autocorrelation of successive draws")
    parser.add_argument("--dtype", default="float64")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as store:
        steps = [(write, vars(options)), (measure, {"name": "summary"}), (measure, {"name": "exact check"})]
        for step, keys in steps:
            process = multiprocessing.get_context("fork").Process(target=step, args=(store,), kwargs=keys)
            process.start()
            process.join()


if __name__ == "__main__":
    main()
