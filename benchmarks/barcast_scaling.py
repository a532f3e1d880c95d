"""The cost of a sweep of the predictive process with 100 knots, on simulated sites."""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

import raysampler as rs
from raysampler.contract.model import Sweep


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[500, 5000], help="a quarter of them proxies")
    parser.add_argument("--years", type=int, default=100)
    parser.add_argument("--sweeps", type=int, default=10)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()

    first = None
    for sites in options.sites:
        sizes = {"sites": sites - sites // 4, "proxies": sites // 4, "years": options.years}
        model = rs.Barcast.from_inputs(rs.Barcast.simulate(np.random.default_rng(1), **sizes).inputs)
        start = model.start(Sweep(1, 0, 0))
        for threads in options.threads:
            state = {name: array.copy() for name, array in start.items()}
            wall, cpu = time.perf_counter(), time.process_time()
            for index in range(1, options.sweeps + 1):
                sweep = Sweep(1, 0, index, threads=threads)
                model.sweep(state, sweep)
                model.record(state, sweep, ["field"])
            wall, cpu = (time.perf_counter() - wall) / options.sweeps, (time.process_time() - cpu) / options.sweeps
            first = first or cpu
            print(f"{sites:,} sites, {threads} threads: {wall:.3f} s a sweep, {cpu:.3f} s of CPU ({cpu / first:.1f}x)")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
