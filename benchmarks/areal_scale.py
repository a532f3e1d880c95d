"""The areal model on simulated surveys of a whole country.

    python benchmarks/areal_scale.py counties FOLDER WORK    writes a run file for benchmarks/run_case.py
    python benchmarks/areal_scale.py counts FOLDER WORK      the same, for Poisson counts of about 20 a county and year
    python benchmarks/areal_scale.py score WORK              coverage of the true means by WORK/run.zarr
    python benchmarks/areal_scale.py growth [AREAS ...]      1,000 sweeps on maps of each size

FOLDER holds counties.csv and adjacency_census.csv.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr
from scipy.cluster.vq import kmeans2
from threadpoolctl import threadpool_limits

import raysampler as rs
from raysampler.diagnostics.convergence import diagnose
from raysampler.models.areal.simulation import simulate_on
from raysampler.spatial.graph import Graph

SWEEPS, WARMUP = 1000, 200
WATCHED = ("beta", "rho_v", "rho_eta", "tau2_eta", "sigma_u", "sigma_epsilon")


def counts(folder: str, work: str) -> None:
    counties(folder, work, "poisson")


def counties(folder: str, work: str, family: str = "normal") -> None:
    rng, target = np.random.default_rng(1), Path(work)
    table = pd.read_csv(f"{folder}/counties.csv", dtype={"fips": str}, index_col="fips").query("conus == 1")
    links = pd.read_csv(f"{folder}/adjacency_census.csv", dtype=str).apply(table.index.get_indexer)
    graph = Graph.from_links(table.index, *links[links.min(axis=1) >= 0].to_numpy().T)
    areas = table.loc[graph.ids, ["lon", "lat"]]
    areas["region"] = [f"r{label}" for label in kmeans2(areas.to_numpy(), 20, minit="++", seed=rng)[1]]
    if family != "normal":
        areas["region"] = "all"
    simulation = simulate_on(rng, graph, areas, 20, 3 if family == "normal" else 1, 1_000_000, family)
    target.mkdir(parents=True)
    for name, rows in simulation.inputs.tables.items():
        rows.to_csv(target / f"{name}.csv", index=False)
    simulation.truth.to_netcdf(target / "truth.nc", engine="h5netcdf")
    model = {
        "kind": "areal",
        **simulation.inputs.settings,
        **{name: f"{name}.csv" for name in simulation.inputs.tables},
    }
    sampling = {"chains": 2, "warmup": 300, "draws": 3000, "thin": 5, "seed": 1, "precision": "float32"}
    sampling["until"] = {"rhat": 1.01, "ess": 400}
    (target / "run.toml").write_text(tomli_w.dumps({"model": model, "sampling": sampling}))


def score(work: str) -> None:
    mu = rs.open_run(f"{work}/run.zarr")["posterior"]["mu"]
    truth = xr.open_dataset(f"{work}/truth.nc", engine="h5netcdf")["mu"].sel(area=mu["area"])
    rank = (mu < truth).mean(("chain", "draw")).compute()
    print(f"90% intervals cover {float((abs(rank - 0.5) <= 0.45).mean()):.1%} of {rank.size:,} true means")


def growth(*sizes: str) -> None:
    for areas in map(int, sizes or (1000, 10_000, 100_000)):
        shape = {"areas": areas, "steps": 10, "outcomes": 2, "regions": 10, "units": 20 * areas}
        began = time.perf_counter()
        model = rs.Areal.from_inputs(rs.Areal.simulate(np.random.default_rng(1), **shape).inputs)
        state, draws = model.start(rs.Sweep(1, 0, 0)), []
        model.sweep(state, rs.Sweep(1, 0, 1, WARMUP))
        ready = time.perf_counter()
        for index in range(2, SWEEPS + 1):
            sweep = rs.Sweep(1, 0, index, WARMUP, threads=2 if areas > 5000 else 1)
            model.sweep(state, sweep)
            if not sweep.adapting:
                draw = model.record(state, sweep, WATCHED)
                draws.append(np.concatenate([draw[name].ravel() for name in WATCHED]))
        cost = len(draws) / diagnose(np.array([draws])).ess_bulk
        print(
            f"{areas:,} areas: {ready - began:.0f} s to simulate and prepare, {time.perf_counter() - ready:.0f} s for "
            f"{SWEEPS:,} sweeps ({sweep.threads} threads), {resource.getrusage(0).ru_maxrss / 1e6:.2f} GB; sweeps for "
            f"an effective draw of a shared parameter: median {np.median(cost):.1f}, worst {cost.max():.0f}",
            flush=True,
        )


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("counties", "counts", "score", "growth"):
        sys.exit(__doc__)
    with threadpool_limits(1):
        globals()[sys.argv[1]](*sys.argv[2:])
