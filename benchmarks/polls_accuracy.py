"""Score the default forecasts of an election, beside the unsmoothed model and an average of recent polls.

FOLDER holds polls.csv, states.csv and results.csv. The same fits show whether similar states' trends track each other.
"""

import argparse
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import raysampler as rs
from raysampler.diagnostics.verdict import judge
from raysampler.models.polls import forecast

KEYS = {"unit": "state", "date": "end_date", "support": "dem_pct", "opponent": "rep_pct", "national": "US"}
KEYS |= {"weight": "prev_total_votes", "seats": "electoral_votes"}
SPACE = ["prev_rep_pct", "pct_black", "pct_hispanic"]
MODELS = {"smoothed": "matern32", "unsmoothed": "none"}
RECENT = pd.Timedelta(days=14)
POLLING_ERROR = 0.025
FOCUS = ["IA", "NE"]  # neighbours on the map that the poster sets apart


def recent_average(polls: pd.DataFrame, states: pd.DataFrame) -> pd.DataFrame:
    """Each state's mean over the two weeks that end with its latest poll, or its previous result if it has none.

    The interval is normal, from the mean's sampling error and the model's default polling error.
    """
    polls = polls[polls.end_date > polls.groupby("state").end_date.transform("max") - RECENT]
    share = polls.dem_pct / (polls.dem_pct + polls.rep_pct)
    variance = (share * (1 - share) / (polls.n * (polls.dem_pct + polls.rep_pct) / 100)).groupby(polls.state)
    previous = states.prev_dem_pct / (states.prev_dem_pct + states.prev_rep_pct)
    mean = share.groupby(polls.state).mean().reindex(states.index).fillna(previous)
    sd = np.sqrt((variance.mean() / variance.size()).reindex(states.index).fillna(0.05**2) + POLLING_ERROR**2)
    lower, upper = stats.norm.interval(0.9, mean, sd)
    return pd.DataFrame(
        {"share": mean, "lower": lower, "upper": upper, "win_probability": stats.norm.sf(0.5, mean, sd)}
    )


def score(predicted: pd.DataFrame, actual: pd.Series, polled: pd.Index) -> dict[str, float]:
    error = 100 * (predicted.share - actual)
    return {
        "rmse": np.sqrt((error**2).mean()),
        "rmse_polled": np.sqrt((error[polled] ** 2).mean()),
        "coverage": actual.between(predicted.lower[actual.index], predicted.upper[actual.index]).mean(),
        "width": 100 * (predicted.upper - predicted.lower).mean(),
        "brier": ((predicted.win_probability - (actual > 0.5)) ** 2).mean(),
    }


def trends(run: xr.DataTree) -> pd.DataFrame:
    """The posterior mean's departure from its own average, in points (time, unit)."""
    mean = run["posterior"]["support"].mean(["chain", "draw"]).to_pandas()
    return 100 * (mean - mean.mean())


def compare_trends(paths: dict[str, pd.DataFrame], distance: pd.DataFrame, figure: Path | None) -> None:
    pairs = np.triu_indices(len(distance), 1)
    apart = distance.to_numpy()[pairs]
    near, far = apart <= np.quantile(apart, 0.1), apart >= np.quantile(apart, 0.9)
    canvas, axes = plt.subplots(2, 3, figsize=(10, 5.2), sharex="col", sharey="col", layout="constrained")
    rows = {}
    for (name, path), panels in zip(paths.items(), axes, strict=True):
        tracking = path.corr().to_numpy()[pairs]
        own = path.sub(path.mean(axis=1), axis=0).corr().to_numpy()[pairs]
        rows[name] = {"near": tracking[near].mean(), "far": tracking[far].mean()}
        rows[name] |= {"near, less the mean trend": own[near].mean(), "far, less the mean trend": own[far].mean()}
        for focus, panel in zip(FOCUS, panels, strict=False):
            for state in distance[focus].nsmallest(4).index:
                panel.plot(path[state], label=state, linewidth=2 if state == focus else 1)
            panel.legend(ncols=2, fontsize=8, frameon=False, columnspacing=1, loc="lower left")
            panel.set(title=f"{focus} and its nearest three, {name}", ylabel="points from own mean")
            panel.xaxis.set_major_formatter(plt.matplotlib.dates.DateFormatter("%b"))
        panels[2].plot(apart, tracking, ".", markersize=2, alpha=0.5)
        panels[2].set(title=f"All pairs of states, {name}", ylabel="correlation of trends", ylim=(-1.05, 1.05))
    axes[1, 2].set_xlabel("Mahalanobis distance")
    print("\nMean correlation of trends in the nearest and farthest tenth of pairs")
    print(pd.DataFrame(rows).T.round(2).to_string())
    if figure:
        canvas.savefig(figure, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--start", default="2008-06-07")
    parser.add_argument("--election", default="2008-11-04", type=pd.Timestamp)
    parser.add_argument("--horizons", default=[0, 30, 60], type=int, nargs="+", help="days before the election")
    parser.add_argument("--draws", default=750, type=int, help="for each of 4 chains, thinned by 2")
    parser.add_argument("--figure", type=Path, help="draw the trends at the first horizon here")
    options = parser.parse_args()
    polls = pd.read_csv(options.folder / "polls.csv", parse_dates=["end_date"])
    states = pd.read_csv(options.folder / "states.csv")
    actual = pd.read_csv(options.folder / "results.csv", index_col="state").dem_two_party_pct.sort_index() / 100

    rows, paths = {}, {}
    for horizon in options.horizons:
        as_of = options.election - pd.Timedelta(days=horizon)
        known = polls[polls.end_date.between(options.start, as_of)]
        polled = actual.index.intersection(known.state)
        print(f"{horizon} days before: {len(known):,} polls, {len(polled)} states polled", flush=True)
        for name, kernel in MODELS.items():
            window = {"start": options.start, "end": options.election, "as_of": as_of}
            model = rs.Polls(polls=polls, units=states, space=SPACE, kernel=kernel, **KEYS, **window)
            with tempfile.TemporaryDirectory() as folder:
                sampling = {"warmup": 200, "draws": options.draws, "thin": 2, "seed": 1}
                began = time.process_time()
                run = rs.sample(model, f"{folder}/run.zarr", **sampling, ray=False, progress=False)
                print(f"  {name}, {time.process_time() - began:.0f} CPU s.", end=" ")
                print(judge(run["posterior"].to_dataset(), 1.01, 400).lines()[0], flush=True)
                outcome = forecast(run)
                predicted = outcome[["share", "lower", "upper", "win_probability"]].to_dataframe()
                rows[horizon, name] = score(predicted, actual, polled)
                rows[horizon, name]["majority"] = outcome["majority_probability"].item()
                if name not in paths:
                    paths[name], distance = trends(run), run["constant_data"]["distance"].to_pandas()
        rows[horizon, "average"] = score(recent_average(known, states.set_index("state")), actual, polled)
    print(pd.DataFrame(rows).T.round(3).to_string())
    compare_trends(paths, distance, options.figure)


if __name__ == "__main__":
    main()
