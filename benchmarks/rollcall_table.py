"""The paper's Table 1 for its six models, and the leading feature beside DW-NOMINATE.

    python benchmarks/rollcall_table.py DATA WORK [--sweeps N] [--priors mksbp plain ...]

DATA holds votes.parquet, members.csv (with party and nominate_dim1) and adjacency.csv. A tenth of the votes are
withheld at random. Chains are saved in WORK as they go, so the same command continues a run that was cut short, and a
larger --sweeps extends one. The first 500 sweeps are the warm-up. `plain` is a probit with 10 factors, no
covariates and nothing that links members, with which the others are compared vote by vote.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from raysampler.contract.capabilities import Fold
from raysampler.contract.model import Sweep
from raysampler.diagnostics.convergence import diagnose
from raysampler.models.rollcall import Rollcall

MODELS = {"mksbp": "M6", "ksbp": "M5", "graphical": "M4", "independent": "M3", "car": "M2", "car_regression": "M1"}
PLAIN = {"prior": "independent", "features": 10, "start_features": 10, "member_effects": False}
LEG, WARMUP, THIN, SEED = 250, 500, 5, 1
JUDGED = ("ideal", "fitted_probit", "log_lik", "n_features")


def run_chain(fold: Fold, folder: Path, chain: int, legs: int) -> list[dict[str, np.ndarray]]:
    """The results of each leg of `LEG` sweeps after the warm-up. Only missing legs are run."""
    folder.mkdir(parents=True, exist_ok=True)
    model, rng, paths = fold.model, np.random.default_rng(SEED), [folder / f"{chain}-{leg}.npz" for leg in range(legs)]
    for leg, path in enumerate(paths):
        if path.exists():
            continue
        if leg:
            state = {name[6:]: value for name, value in np.load(paths[leg - 1]).items() if name.startswith("state.")}
        else:
            state = model.start(Sweep(SEED, chain, 0, WARMUP))
        kept: dict[str, list] = {name: [] for name in JUDGED}
        total, began = np.zeros(len(fold.withheld)), time.process_time()
        for index in range(leg * LEG + 1, (leg + 1) * LEG + 1):
            model.sweep(state, Sweep(SEED, chain, index, WARMUP))
            if index % THIN == 0 and index > WARMUP:
                draw = model.record(state, Sweep(SEED, chain, index), JUDGED)
                total += fold.predict(draw, rng) * THIN / LEG
                for name in JUDGED:
                    kept[name].append(draw[name])
        saved = {**kept, "yea": total, **{f"state.{name}": value for name, value in state.items()}}
        np.savez(folder / "partial.npz", **saved)
        (folder / "partial.npz").replace(path)
        print(
            f"{folder.name}, chain {chain}: {(leg + 1) * LEG} sweeps ({time.process_time() - began:.0f} s)", flush=True
        )
    return [{name: np.load(path)[name] for name in (*JUDGED, "yea")} for path in paths[WARMUP // LEG :]]


def losses(probability: np.ndarray, yea: np.ndarray) -> np.ndarray:
    return -np.log(np.where(yea, probability, 1 - probability).clip(1e-12))


def score(probability: np.ndarray, yea: np.ndarray) -> dict[str, str]:
    confidence, right = np.maximum(probability, 1 - probability), (probability > 0.5) == yea
    bins = pd.Series(right).groupby(np.minimum(confidence * 10, 9).astype(int))
    column = {f"0.{low} to {(low + 1) / 10:g}": f"{len(x) / len(yea):.1%}, {x.mean():.3f}" for low, x in bins}
    loss = losses(probability, yea).mean()
    return column | {"accuracy": f"{right.mean():.2%}", "log loss": f"{loss:.4f}"}


def convergence(draws: dict[str, np.ndarray]) -> dict[str, str]:
    column = {"features": " to ".join(map(str, sorted({draws["n_features"].min(), draws["n_features"].max()})))}
    for name, values in {**draws, "ideal": draws["ideal"][..., 0]}.items():
        if name != "n_features":
            found = diagnose(values)
            column[f"R-hat, {name} (median, worst)"] = f"{np.nanmedian(found.rhat):.2f}, {np.nanmax(found.rhat):.2f}"
            column[f"bulk ESS, {name} (median)"] = f"{np.nanmedian(found.ess_bulk):.0f}"
    return column


def beside_nominate(model: Rollcall, ideal: np.ndarray, members: pd.DataFrame) -> pd.DataFrame:
    """Correlations by year, over all members who voted and within each party."""
    fitted = model.datasets()["constant_data"][["votes_cast"]].to_dataframe().assign(ideal=ideal)
    rows = fitted[fitted["votes_cast"] > 0].merge(members, on=["legislator", "year"])
    groups = {"all": rows, "D": rows[rows["party"] == "D"], "R": rows[rows["party"] == "R"]}
    return pd.DataFrame(
        {
            name: {year: part["ideal"].corr(part["nominate_dim1"]) for year, part in group.groupby("year")}
            for name, group in groups.items()
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--sweeps", type=int, default=1500, help=f"for each chain; a multiple of {LEG}")
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--priors", nargs="+", choices=[*MODELS, "plain"], default=[*MODELS, "plain"])
    parser.add_argument("--start-features", type=int, help="by default, chosen by the model")
    options = parser.parse_args()
    files = {"votes": "votes.parquet", "members": "members.csv", "adjacency": "adjacency.csv"}
    sources = {key: options.data / name for key, name in files.items()}
    table, loss, nominate = {}, {}, None
    for prior in options.priors:
        keys = {"prior": prior, "covariates": ["party"], "start_features": options.start_features}
        model = Rollcall(**sources, **(PLAIN if prior == "plain" else keys))
        fold = next(model.folds(None, 1, np.random.default_rng(SEED), 0.1))
        legs = max(options.sweeps, WARMUP + LEG) // LEG
        chains = [run_chain(fold, options.work / prior, chain, legs) for chain in range(options.chains)]
        draws = {name: np.array([np.concatenate([leg[name] for leg in chain]) for chain in chains]) for name in JUDGED}
        probability = np.mean([leg["yea"] for chain in chains for leg in chain], axis=0)
        row, yea = MODELS.get(prior, prior), fold.withheld["actual"].to_numpy() == 1
        table[row], loss[row] = score(probability, yea) | convergence(draws), losses(probability, yea)
        if prior == "mksbp":
            members = pd.read_csv(sources["members"], dtype={"legislator": str})
            nominate = beside_nominate(fold.model, draws["ideal"][..., 0].mean((0, 1)), members)
    for row in loss.keys() - {"plain"} if "plain" in loss else ():
        excess = loss[row] - loss["plain"]
        table[row]["less plain's (standard error)"] = f"{excess.mean():+.5f} ({excess.std() / len(excess) ** 0.5:.5f})"
    print(f"\n{len(fold.withheld):,} withheld votes; {options.chains} chains of {legs * LEG} sweeps.")
    print("A bin's cell is its share of the votes, and the share of those predicted rightly.")
    print(pd.DataFrame(table).sort_index(axis=1).to_string())
    if nominate is not None:
        print(f"\nM6's leading aligned feature against DW-NOMINATE's first dimension\n{nominate.round(3).to_string()}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
