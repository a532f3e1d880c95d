"""Whether chains find the 3 features of simulated votes from starts with 1, 2 and 8, with no pilot."""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

import raysampler as rs

STARTS, WARMUP = (1, 2, 8), 1000


def counts(model: rs.Rollcall, seed: int, chain: int, sweeps: int) -> list[int]:
    state, found = model.start(rs.Sweep(seed, chain, 0, WARMUP)), []
    for index in range(1, sweeps + 1):
        model.sweep(state, rs.Sweep(seed, chain, index, WARMUP))
        found.append(int(state["b"].sum()))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103, 104], help="each makes one data set")
    parser.add_argument("--priors", nargs="+", default=["mksbp", "independent", "dynamic"])
    parser.add_argument("--sweeps", type=int, default=WARMUP // 2, help="the search ends half way through the warm-up")
    options, misses = parser.parse_args(), 0
    for seed in options.seeds:
        sizes = {"seats": 100, "rollcalls": 150, "years": 2, "features": 3}
        tables = rs.Rollcall.simulate(np.random.default_rng(seed), **sizes).inputs.tables
        for prior in options.priors:
            for start in STARTS:
                keys = {"prior": prior, "features": 8, "start_features": start, "member_effects": True}
                began = time.process_time()
                found = counts(rs.Rollcall(**tables, covariates=["party"], **keys), seed, start, options.sweeps)
                since = np.flatnonzero(np.diff(found, prepend=0))[-1] + 1
                misses += found[-1] != 3
                result = f"{found[-1]} from sweep {since} ({time.process_time() - began:.0f} s)"
                print(f"seed {seed}, {prior}, started with {start}: {result}", flush=True)
    return int(misses > 0)


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
