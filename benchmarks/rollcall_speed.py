"""A roll-call Gibbs sweep beside one of pscl's `ideal`, in CPU time on one thread.

DATA holds votes.parquet and members.csv. Needs R with pscl (Debian: r-cran-pscl).
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
from rollcall_peers import run_peer, vote_matrix
from threadpoolctl import threadpool_limits

import raysampler as rs


def sweep_seconds(model: rs.Rollcall, sweeps: int = 100) -> float:
    """A Gibbs sweep with every feature on, and the steps that come only every few sweeps averaged in."""
    state, seconds = model.start(rs.Sweep(1, 0, 0)), []
    for index in range(1, 26 + sweeps):
        state["b"][:] = True
        began = time.process_time()
        model.sweep(state, rs.Sweep(1, 0, index))
        seconds.append(time.process_time() - began)
    return float(np.mean(seconds[25:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--year", type=int, default=2008, help="pscl fits one year at a time")
    options = parser.parse_args()
    house = {"votes": pd.read_parquet(options.data / "votes.parquet")}
    house["members"] = pd.read_csv(options.data / "members.csv", dtype={"legislator": str})
    year = {name: table[table["year"] == options.year] for name, table in house.items()}

    ten = rs.Rollcall(**year, prior="independent", features=10, start_features=10, hamiltonian_period=0)
    ours, votes = sweep_seconds(ten, 500), len(ten.observed())
    long, short = (run_peer("pscl", vote_matrix(ten), 10, 0, sweeps)[0] for sweeps in (220, 20))
    theirs = (long - short) / 200  # less its set-up
    print(f"10 features, {votes:,} votes: {1e3 * ours:.2f} ms a sweep, pscl {1e3 * theirs:.1f}: {theirs / ours:.1f}x")

    full = rs.Rollcall(**house, covariates=["party"], features=30, start_features=30, atoms=50, hamiltonian_period=0)
    ours, every = sweep_seconds(full), len(full.observed())
    print(
        f"M6, 30 features, {every:,} votes: {1e3 * ours:.0f} ms a sweep; for each vote, "
        f"{theirs / votes / (ours / every):.1f}x pscl at 10 features; {resource.getrusage(0).ru_maxrss / 1e6:.2f} GB",
        flush=True,
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
