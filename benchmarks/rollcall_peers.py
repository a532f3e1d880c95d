"""Ideal points' effective draws a CPU second, beside R's samplers. Each runs one chain on one thread.

    python benchmarks/rollcall_peers.py court VOTES.csv WORK    `dynamic` and MCMCpack's MCMCdynamicIRT1d
    python benchmarks/rollcall_peers.py house DATA WORK         one year at 1 and 2 features, with pscl and MCMCpack

VOTES.csv has the columns `rollcall` and `year` and one for each justice. DATA holds votes.parquet and members.csv.
Finished runs are kept in WORK, so the same command goes on after them. Needs R (Debian: r-cran-pscl, r-cran-mcmcpack).
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import raysampler as rs
from raysampler.diagnostics.convergence import diagnose
from raysampler.engine.stopping import next_check
from raysampler.models.rollcall.axes import aligned_features

WARMUP, THIN, KEPT = 500, 5, 4000
Timed = tuple[float, np.ndarray]
"""CPU seconds, warm-up included, and (draw, member, axis) draws."""


def run_peer(
    name: str, matrix: pd.DataFrame, features: int, warmup: int, sweeps: int, terms: np.ndarray | None = None
) -> tuple[float, list[np.ndarray]]:
    """The CPU seconds, and y and (with several features) x by (draw, row, feature)."""
    thin = max(sweeps // KEPT, THIN)
    with tempfile.TemporaryDirectory() as folder:
        matrix.to_csv(f"{folder}/votes.csv", header=False, index=False, na_rep="NA")
        if terms is not None:
            np.savetxt(f"{folder}/terms.csv", terms, "%d")
        sizes = features, warmup // thin * thin, sweeps // thin * thin, thin
        command = ["Rscript", Path(__file__).with_suffix(".R"), folder, name, *map(str, sizes)]
        seconds = float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        rows = {"y": len(matrix) * (1 if terms is None else terms.max()), "x": matrix.shape[1]}
        sides = "yx" if features > 1 else "y"
        return seconds, [np.fromfile(f"{folder}/{side}.bin").reshape(features, rows[side], -1).T for side in sides]


def vote_matrix(model: rs.Rollcall) -> pd.DataFrame:
    cast = model.datasets()["observed_data"].to_dataframe()
    return cast.pivot(index="member_index", columns="rollcall_index", values="vote")


def kept(path: Path, run: Callable[[], Timed]) -> Timed:
    if not path.exists():
        seconds, draws = run()
        np.savez(path.with_name("partial.npz"), seconds=seconds, draws=draws)
        path.with_name("partial.npz").replace(path)
    return float(np.load(path)["seconds"]), np.load(path)["draws"]


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    return diagnose(draws[None]).ess_bulk


def efficiency(seconds: float, draws: np.ndarray) -> dict[str, float]:
    ess = bulk_ess(draws)
    row = {"cpu_s": seconds, "median_ess": np.median(ess), "worst_ess": ess.min()}
    return row | {"median_per_s": np.median(ess) / seconds, "worst_per_s": ess.min() / seconds}


def ours(model: rs.Rollcall, name: str, ess: float) -> Timed:
    """Until the worst of the members who voted has this ESS. Loading kernels is not timed, as loading R's is not."""
    state, voted = model.start(rs.Sweep(0, 0, 0)), model.datasets()["constant_data"]["votes_cast"].to_numpy() > 0
    for index in range(1, 26):
        model.sweep(state, rs.Sweep(0, 0, index))
    seconds, began, state, draws, index = 0.0, time.process_time(), model.start(rs.Sweep(1, 0, 0)), [], 0
    while True:
        index += 1
        model.sweep(state, sweep := rs.Sweep(1, 0, index, WARMUP))
        if index > WARMUP and index % THIN == 0:
            draws.append(model.record(state, sweep, [name])[name][voted])
            if len(draws) > ess and len(draws) == next_check(len(draws)):
                seconds += time.process_time() - began
                if bulk_ess(np.array(draws)).min() > ess:
                    return seconds, np.array(draws)
                began = time.process_time()


def house_peer(model: rs.Rollcall, name: str, features: int, minutes: float) -> Timed:
    """For about this long, aligned as `ideal` is. MCMCpack drops unanimous roll calls, so neither peer gets them."""
    matrix = vote_matrix(model).loc[:, lambda votes: votes.nunique() > 1]
    pace = (run_peer(name, matrix, features, 0, 120)[0] - run_peer(name, matrix, features, 0, 20)[0]) / 100
    seconds, (y, *x) = run_peer(name, matrix, features, WARMUP, max(int(60 * minutes / pace) - WARMUP, 100))
    votes, reference = model._votes, model._axes.rollcalls[:, :features]
    every_y, every_x, draws = np.zeros((votes.members, features)), reference.copy(), []
    for at in range(len(y)):
        every_y[matrix.index] = y[at]
        if x:
            every_x[:] = 0
            every_x[matrix.columns] = x[0][at]
        draws.append(aligned_features(votes, every_y, every_x, reference)[matrix.index])
    return seconds, np.array(draws)


def house(options: argparse.Namespace) -> None:
    tables = {"votes": pd.read_parquet(options.data / "votes.parquet")}
    tables["members"] = pd.read_csv(options.data / "members.csv", dtype={"legislator": str})
    year = {name: table[table["year"] == options.year] for name, table in tables.items()}
    for features in options.features:
        keys = {"prior": "independent", "member_effects": False, "features": features, "start_features": features}
        model, stem = rs.Rollcall(**year, **keys), f"{options.year}-{features}"
        rows = {"raysampler": efficiency(*kept(options.work / f"{stem}.npz", partial(ours, model, "ideal", 400)))}
        for name in ("pscl", "MCMCpack"):
            for minutes in options.minutes:
                run = partial(house_peer, model, name, features, minutes)
                rows[name] = efficiency(*kept(options.work / f"{stem}-{name}-{minutes:g}.npz", run))
                if rows[name]["worst_ess"] >= 20:
                    break
        show(f"Ideal points of {options.year}, features = {features}", rows)


def court(options: argparse.Namespace) -> None:
    """No sampler fixes the scale, so the peer's draws are standardised over all terms, as `position` is."""
    table = pd.read_csv(options.data).sort_values("year", kind="stable")
    matrix, terms = table.drop(columns=["rollcall", "year"]).T, pd.factorize(table["year"])[0] + 1
    model = rs.Rollcall(votes=options.data, prior="dynamic", features=1)
    members = model.datasets()["constant_data"][["votes_cast"]].to_dataframe()
    if len(members) != len(matrix) * terms.max() or not members["votes_cast"].all():
        raise SystemExit("Every justice must vote in every term.")
    column = matrix.index.get_indexer(members["legislator"]) * terms.max() + pd.factorize(members["year"])[0]

    def peer() -> Timed:
        seconds, (y,) = run_peer("MCMCdynamicIRT1d", matrix, 1, WARMUP, options.sweeps, terms)
        y, weights = y[:, column], members["votes_cast"]
        y -= np.average(y, 1, weights, keepdims=True)
        return seconds, y / np.sqrt(np.average(y**2, 1, weights, keepdims=True))

    runs = {"raysampler": kept(options.work / "court.npz", partial(ours, model, "position", 400))}
    runs["MCMCpack"] = kept(options.work / f"court-MCMCpack-{options.sweeps}.npz", peer)
    show("Positions", {name: efficiency(*run) for name, run in runs.items()})
    print(f"Their means correlate at {abs(np.corrcoef([y.mean(0)[:, 0] for _, y in runs.values()])[0, 1]):.4f}")


def show(title: str, rows: dict[str, dict[str, float]]) -> None:
    table = pd.DataFrame(rows).T
    print(f"{title}\n{table.round(3).to_string()}", flush=True)
    if len(table) > 1:
        rates = table[["median_per_s", "worst_per_s"]]
        print(f"Times the better peer\n{(rates.iloc[0] / rates.iloc[1:].max()).round(1).to_string()}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=("court", "house"))
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--sweeps", type=int, default=50_000, help="the court's peer's")
    parser.add_argument("--year", type=int, default=2008)
    parser.add_argument("--features", type=int, nargs="+", default=[1, 2])
    parser.add_argument(
        "--minutes",
        type=float,
        nargs="*",
        default=[60],
        help="a House peer runs for each in turn until its worst ESS is 20; give none to leave the peers out",
    )
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    (court if options.case == "court" else house)(options)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
