"""The roll-call sampler beside pscl's `ideal` and MCMCpack's `MCMCirt1d`, in CPU time on one thread.

DATA holds votes.parquet and members.csv. Needs R with both packages (Debian: r-cran-pscl, r-cran-mcmcpack).
"""

import argparse
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import raysampler as rs
from raysampler.diagnostics.convergence import diagnose

WARMUP, THIN = 500, 5


def peer(model: rs.Rollcall, name: str, features: int, warmup: int, sweeps: int) -> tuple[float, np.ndarray]:
    cast = model.datasets()["observed_data"].to_dataframe()
    matrix = cast.pivot(index="member_index", columns="rollcall_index", values="vote")
    with tempfile.TemporaryDirectory() as folder:
        matrix.to_csv(f"{folder}/votes.csv", header=False, index=False, na_rep="NA")
        command = ["Rscript", Path(__file__).with_name("rollcall_peers.R"), f"{folder}/votes.csv", name]
        command += [*map(str, (features, warmup, sweeps, THIN)), f"{folder}/draws.csv"]
        seconds = float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        return seconds, np.loadtxt(f"{folder}/draws.csv", delimiter=",")


def sweep_seconds(model: rs.Rollcall, sweeps: int = 100) -> float:
    """A Gibbs sweep with every feature on, and the steps that come only every few sweeps averaged in."""
    state, seconds = model.start(rs.Sweep(1, 0, 0)), []
    for index in range(1, 26 + sweeps):
        state["b"][:] = True
        began = time.process_time()
        model.sweep(state, rs.Sweep(1, 0, index))
        seconds.append(time.process_time() - began)
    return float(np.mean(seconds[25:]))


def ideal_points(model: rs.Rollcall, sweeps: int) -> tuple[float, np.ndarray]:
    began, state, draws = time.process_time(), model.start(rs.Sweep(1, 0, 0)), []
    for index in range(1, WARMUP + sweeps + 1):
        model.sweep(state, rs.Sweep(1, 0, index, WARMUP))
        if index > WARMUP and index % THIN == 0:
            draws.append(state["y"][:, 0].copy())
    return time.process_time() - began, np.array(draws)[:, model.datasets()["constant_data"]["votes_cast"] > 0]


def efficiency(seconds: float, draws: np.ndarray) -> dict[str, float]:
    """Each draw is standardised across members, since none of the samplers fixes the scale."""
    ess = diagnose(((draws - draws.mean(1, keepdims=True)) / draws.std(1, keepdims=True))[None]).ess_bulk
    row = {"cpu_s": seconds, "median_ess": np.median(ess), "worst_ess": ess.min()}
    return row | {"median_per_s": np.median(ess) / seconds, "worst_per_s": ess.min() / seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--year", type=int, default=2008, help="the peers fit one year at a time")
    parser.add_argument("--sweeps", type=int, default=10_000, help="for the ideal points' ESS")
    options = parser.parse_args()
    house = {"votes": pd.read_parquet(options.data / "votes.parquet")}
    house["members"] = pd.read_csv(options.data / "members.csv", dtype={"legislator": str})
    year = {name: table[table["year"] == options.year] for name, table in house.items()}

    ten = rs.Rollcall(**year, prior="independent", features=10, start_features=10, hamiltonian_period=0)
    ours, votes = sweep_seconds(ten, 500), len(ten.observed())
    theirs = (peer(ten, "pscl", 10, 0, 220)[0] - peer(ten, "pscl", 10, 0, 20)[0]) / 200  # less its set-up
    print(f"10 features, {votes:,} votes: {1e3 * ours:.2f} ms a sweep, pscl {1e3 * theirs:.1f}: {theirs / ours:.1f}x")

    full = rs.Rollcall(**house, covariates=["party"], features=30, start_features=30, atoms=50, hamiltonian_period=0)
    ours, every = sweep_seconds(full), len(full.observed())
    print(
        f"M6, 30 features, {every:,} votes: {1e3 * ours:.0f} ms a sweep; for each vote, "
        f"{theirs / votes / (ours / every):.1f}x pscl at 10 features; {resource.getrusage(0).ru_maxrss / 1e6:.2f} GB",
        flush=True,
    )

    one = rs.Rollcall(**year, prior="independent", features=1, start_features=1)
    rows = {name: efficiency(*peer(one, name, 1, WARMUP, options.sweeps)) for name in ("pscl", "MCMCpack")}
    rows["raysampler"] = efficiency(*ideal_points(one, options.sweeps))
    table = pd.DataFrame(rows).T
    print(f"Ideal points at 1 feature\n{table.round(2).to_string()}")
    rates = table[["median_per_s", "worst_per_s"]]
    print(f"Times the faster peer\n{(rates.iloc[-1] / rates.iloc[:-1].max()).round(1).to_string()}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
