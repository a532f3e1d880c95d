"""Backtest the parts of the parties' model on one election, in seconds, through an approximation.

Each party is a Gaussian process by itself, with its sds at their posterior mode and `house_memory` fixed. The run file
is of one series, with field periods and a known result on its first day. RESULT gives the parties' percentages.
"""

import argparse
import datetime

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from raysampler.engine.runfile import read_run_file
from raysampler.models.polls import Polls

MEMORY, KNOT_DAYS, CAMPAIGN_DAYS, LASTING = 1500, 183, 30, 2.0
VARIANTS = ["constant effects and pace", "+ house_drift", "+ campaign_days", "+ lasting error", "+ shared_samples"]


def fit(polls: xr.Dataset, days: pd.DatetimeIndex, known: float, variant: int) -> tuple[float, float]:
    """One party's percentage on the last day, and the log likelihood of its polls."""
    polls = polls.dropna("poll")
    day, steps = days.to_numpy(), np.arange(len(days))
    field = (day >= polls["poll_start"].to_numpy()[:, None]) & (day <= polls["poll_time"].to_numpy()[:, None])
    field = field / field.sum(1, keepdims=True)
    seen = field[:, ::-1].cumsum(1)[:, ::-1][:, 1:]  # each step's part in each poll
    knots = np.linspace(0, steps[-1], -(-len(days) // KNOT_DAYS) + 1)
    hats = field @ np.column_stack([np.interp(steps, knots, one) for one in np.eye(len(knots))])
    drift = hats @ np.exp(-abs(knots[:, None] - knots) / MEMORY) @ hats.T if variant >= 1 else 1
    pollster, share = polls["poll_pollster"].to_numpy(), polls["share"].to_numpy()
    walks = [seen, *[seen[:, -CAMPAIGN_DAYS:]] * (variant >= 2)]
    scale, moved = 4 * share.mean() * (1 - share.mean()), 100 * share - known
    parts = [*(walk @ walk.T for walk in walks), np.eye(len(share)), (pollster[:, None] == pollster) * drift]
    parts, medians = scale * np.array(parts), np.log([0.3] * len(walks) + [1, 1])
    fixed = np.diag((100 * polls["standard_error"].to_numpy()) ** 2) + (variant >= 3) * scale * LASTING**2 * drift

    def solved(log_sds: np.ndarray) -> tuple[np.ndarray, float]:
        root = cho_factor(fixed + np.tensordot(np.exp(2 * log_sds), parts, 1))
        inverse = cho_solve(root, np.eye(len(moved)))
        return inverse, -np.log(root[0].diagonal()).sum() - moved @ inverse @ moved / 2

    def cost(log_sds: np.ndarray) -> tuple[float, np.ndarray]:
        (inverse, likelihood), gap = solved(log_sds), log_sds - medians
        slope = np.tensordot(parts, inverse - np.outer(inverse @ moved, inverse @ moved))
        return gap @ gap / 2 - likelihood, gap + np.exp(2 * log_sds) * slope

    best = minimize(cost, medians - 0.5, jac=True, bounds=[(-5, 3)] * len(parts), tol=1e-4).x
    inverse, likelihood = solved(best)
    with_last_day = sum(scale * np.exp(2 * log_sd) * walk.sum(1) for log_sd, walk in zip(best, walks, strict=False))
    return known + with_last_day @ inverse @ moved, likelihood


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run_file")
    parser.add_argument("result", type=float, nargs="+")
    parser.add_argument("--horizons", default=[0, 7, 30], type=int, nargs="+", help="days before the election")
    options = parser.parse_args()
    inputs = read_run_file(options.run_file).model().inputs
    days, parties = pd.date_range(inputs.settings["start"], inputs.settings["end"]), inputs.settings["support"]
    known, table = inputs.tables["known"].iloc[0], pd.DataFrame(dtype=float)
    for horizon in options.horizons:
        as_of = days[-1].date() - datetime.timedelta(horizon)
        for variant, name in enumerate(VARIANTS):
            model = Polls(**inputs.settings | {"as_of": as_of, "shared_samples": variant >= 4}, **inputs.tables)
            polls = model.datasets()["observed_data"]
            shares, likelihoods = np.transpose(
                [fit(polls.sel(party=one), days, known[one], variant) for one in parties]
            )
            table.loc[name, f"RMSE at {horizon}"] = np.sqrt(np.mean((shares - options.result) ** 2))
            if horizon == 0:
                table.loc[name, "log likelihood"] = likelihoods.sum()
        last = 100 * polls["share"].to_pandas().groupby(polls["poll_pollster"].to_numpy()).last()[parties].mean()
        table.loc["each pollster's last poll", f"RMSE at {horizon}"] = np.sqrt(np.mean((last - options.result) ** 2))
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
