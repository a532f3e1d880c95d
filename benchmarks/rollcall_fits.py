"""Long roll-call fits from dispersed starts. The same command continues one, and a larger --draws extends it.

    python benchmarks/rollcall_fits.py paper DATA STORE    a Congress in the paper's setting: `mksbp`, 30 features
    python benchmarks/rollcall_fits.py years DATA STORE    many years under `dynamic` with one feature, until converged

DATA holds votes.parquet and members.csv, with the parties D and R. It exits with 1 unless 99% of the leading ideal
points have R-hat at most 1.05 (paper), or the run has converged (years).
"""

import argparse
import time
from pathlib import Path

import raysampler as rs
from raysampler.analysis.summary import summarise

JUDGED = ["ideal", "fitted_probit", "log_lik", "n_features"]
MODELS = {
    "paper": {"prior": "mksbp", "covariates": ["party"], "features": 30, "atoms": 50},
    "years": {"prior": "dynamic", "features": 1, "anchors": {"left": "D", "right": "R"}},
}
SAMPLING = {
    "paper": {"warmup": 4000, "thin": 100, "draws": 3000, "keep": JUDGED},
    "years": {"thin": 5, "draws": 10_000, "keep": [*JUDGED, "position", "step_variance"], "until": {"rhat": 1.01}},
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=MODELS)
    parser.add_argument("data", type=Path)
    parser.add_argument("store", type=Path)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--warmup", type=int)
    parser.add_argument("--no-ray", action="store_true")
    options, began = parser.parse_args(), time.perf_counter()
    files = {"votes": options.data / "votes.parquet", "members": options.data / "members.csv"}
    keys = SAMPLING[options.case] | {name: value for name in ("draws", "warmup") if (value := getattr(options, name))}
    model = rs.Rollcall(**files, **MODELS[options.case])
    run = rs.sample(model, options.store, chains=2, seed=1, resume=True, ray=not options.no_ray, **keys)
    print(f"{run['posterior'].sizes['draw']:,} draws a chain; this command took {time.perf_counter() - began:.0f} s")
    if options.case == "years":
        print(rs.table(run, "party_gap").round(3).to_string())
        verdict = summarise(run).verdict
        return int(not (verdict and verdict.converged))
    rhat = rs.summary(run["posterior"]["ideal"].sel(axis=1))["r_hat"]
    print(f"features, by chain: {run['posterior']['n_features'].mean('draw').to_numpy()}")
    print(f"leading ideal points: {(rhat <= 1.05).mean():.1%} have R-hat at most 1.05; the worst is {rhat.max():.3f}")
    return int((rhat <= 1.05).mean() < 0.99)


if __name__ == "__main__":
    raise SystemExit(main())
