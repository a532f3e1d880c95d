"""Whether the areal model's intervals can be trusted on real surveys.

python benchmarks/areal_coverage.py redraw DATA/forest/california carbon
python benchmarks/areal_coverage.py redraw DATA/forest/south pine --states AL GA --model transform=log
python benchmarks/areal_coverage.py halves

`redraw` takes a folder with plots.csv, covariates.csv, areas.csv and adjacency.csv, keyed by fips and year. It replaces
each plot by one drawn from all of its county's, so that the county's mean is known, and fits those. `halves` splits the
demo's stations in two at random, and fits each half.
"""

import argparse
import json
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from raysampler.contract.capabilities import demo_folder
from raysampler.engine.memory import sample_in_memory
from raysampler.engine.runfile import read_run_file
from raysampler.engine.sampling import Sampling
from raysampler.models.areal import Areal
from raysampler.models.areal.derived import mean_needs, means_of

FOREST = {"area": "fips", "time": "year", "region": "region", "predictors": ["tcc"], "varying": ["intercept"]}
ENDS = [0.025, 0.975]


def fit(model, options, seed):
    """Draws (draw, time, area, outcome) of the areas' means, by each back-transform that this fit can give."""
    stored = model.inputs.settings
    ways = {stored.get("back_transform", "normal"): stored, "normal": stored | {"back_transform": "normal"}}
    keep = sorted({name for settings in ways.values() for name in mean_needs(settings)})
    length = {name: getattr(options, name) for name in ("chains", "warmup", "draws", "thin")}
    posterior = sample_in_memory(model, Sampling(**length, seed=seed, keep=keep))
    constant = model.datasets()["constant_data"]
    return {way: np.concatenate(means_of(posterior, constant, settings).to_numpy()) for way, settings in ways.items()}


def forest_tables(folder, states):
    def read(name):
        return pd.read_csv(next(folder.glob(f"{name}.csv*")), dtype=dict.fromkeys(("fips", "fips_a", "fips_b"), str))

    areas, plots, covariates, edges = map(read, ("areas", "plots", "covariates", "adjacency"))
    areas = areas[areas["state"].isin(states)] if states else areas
    plots, covariates = (table[table["fips"].isin(areas["fips"])] for table in (plots, covariates))
    edges = edges[edges.isin(set(areas["fips"])).all(axis=1)]
    return plots.reset_index(drop=True), {"areas": areas, "covariates": covariates, "adjacency": edges}


def redraw(options, keys):
    plots, tables = forest_tables(options.folder, options.states)
    counties, outcomes = plots.groupby("fips"), options.outcomes
    keys = FOREST | {"outcomes": outcomes, "zeros": True, "transform": "sqrt"} | keys
    for seed in range(options.seed, options.seed + options.replicates):
        rng, chosen = np.random.default_rng(seed), np.arange(len(plots))
        for rows in counties.indices.values():
            chosen[rows] = rng.choice(rows, len(rows))
        drawn = plots[["fips", "year"]].join(plots.loc[chosen, outcomes].reset_index(drop=True))
        model = Areal(**keys, **tables, observations=drawn)
        constant = model.datasets()["constant_data"]
        truth = counties[outcomes].mean().reindex(model.coords()["area"]).to_numpy()
        zeros = (plots[outcomes] == 0).groupby(plots["fips"]).mean().reindex(model.coords()["area"]).to_numpy()
        suffix = "_original" * ("direct_original" in constant)
        direct_width = 2 * ndtri(ENDS[1]) * constant[f"direct_se{suffix}"].to_numpy()
        sampled = drawn.groupby("fips")[outcomes].mean().mean()
        for way, means in fit(model, options, seed).items():
            for m, outcome in enumerate(outcomes):
                scores = score(means[..., m], truth[:, m], zeros[:, m], direct_width[..., m])
                scores["sample_error_%"] = 100 * (sampled[outcome] / np.nanmean(truth[:, m]) - 1)
                yield {"outcome": outcome, "back_transform": way, "seed": seed, **scores}


def score(means, truth, zeros, direct_width):
    """`means` is (draw, time, county), and `truth` and the share of `zeros` are each county's."""
    low, high = np.quantile(means, ENDS, axis=0)
    covered, positive, known = (low <= truth) & (truth <= high), truth > 0, ~np.isnan(truth)
    overall, wide = means[..., known].mean(axis=2), direct_width > 0
    ends = np.quantile(overall, ENDS, axis=0)
    return {
        "cover": covered[:, positive].mean(),
        "cover_70%_zero": pd.Series(covered[:, positive & (zeros > 0.7)].ravel()).mean(),
        "cover_90%_zero": pd.Series(covered[:, positive & (zeros > 0.9)].ravel()).mean(),
        "lowest_bound": low.min(),
        "mean_error_%": 100 * (overall.mean() / truth[known].mean() - 1),
        "mean_covered": ((ends[0] <= truth[known].mean()) & (truth[known].mean() <= ends[1])).mean(),
        "width": np.median((high - low)[wide]),
        "direct_width": np.median(direct_width[wide]),
    }


def halves(options, keys):
    keys = read_run_file(demo_folder(Areal)).model_keys | keys
    stations = pd.read_csv(keys.pop("observations"), dtype={"fips": str, "station": str})
    for seed in range(options.seed, options.seed + options.replicates):
        ids = np.random.default_rng(seed).permutation(stations["station"].unique())
        first = stations["station"].isin(ids[: len(ids) // 2])
        models = [Areal(**keys, observations=stations[half]) for half in (first, ~first)]
        one, other = (next(iter(fit(model, options, 2 * seed + at).values())) for at, model in enumerate(models))
        both = np.all([model.datasets()["constant_data"]["units"] > 0 for model in models], axis=0)
        low, high = np.quantile(one - other, ENDS, axis=0)
        for m, outcome in enumerate(keys["outcomes"]):
            apart = ((low > 0) | (high < 0))[..., m]
            yield {
                "outcome": outcome,
                "seed": seed,
                "disagree": apart.mean(),
                "where_both_measure": apart[both[..., m]].mean(),
            }


def key_and_value(text):
    key, value = text.split("=")
    with suppress(ValueError):
        value = json.loads(value)
    return key, value


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    studies = parser.add_subparsers(required=True)
    for study, length in ((redraw, (2, 300, 500, 2)), (halves, (2, 300, 500, 4))):
        one = studies.add_parser(study.__name__)
        one.set_defaults(study=study)
        for name, default in zip(("chains", "warmup", "draws", "thin"), length, strict=True):
            one.add_argument(f"--{name}", type=int, default=default)
        one.add_argument("--replicates", type=int, default=10)
        one.add_argument("--seed", type=int, default=1)
        one.add_argument("--model", nargs="*", default=[], type=key_and_value, help="such as zeros=false or unit=null")
    forest = studies.choices["redraw"]
    forest.add_argument("folder", type=Path)
    forest.add_argument("outcomes", nargs="+")
    forest.add_argument("--states", nargs="*")
    options = parser.parse_args()
    table = pd.DataFrame(options.study(options, dict(options.model)))
    labels = [name for name in ("outcome", "back_transform") if name in table]
    print(table.sort_values([*labels, "seed"]).round(3).to_string(index=False), "\n\nMeans over the replicates")
    print(table.drop(columns="seed").groupby(labels).mean().round(3).to_string(), f"\n{time.process_time():.0f} CPU s")


if __name__ == "__main__":
    main()
