"""Score a finished run's forecast against the result, beside the mean of each pollster's last poll.

RESULTS has the units, or with several parties the parties, in its first column, and percentages in its last.
"""

import argparse

import numpy as np
import pandas as pd

import raysampler as rs
from raysampler.models.polls import forecast


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("results")
    options = parser.parse_args()
    run, actual = rs.open_run(options.store), pd.read_csv(options.results, index_col=0).iloc[:, -1] / 100
    outcome, polls = forecast(run), run["observed_data"].to_dataset().to_dataframe().reset_index()
    several = "party" in outcome.dims
    names = ["share", "lower", "upper", "win_probability"]
    table = outcome[[f"national_{name}" if several else name for name in names]].to_dataframe().set_axis(names, axis=1)
    by = "party" if several else "poll_unit"
    last = polls.groupby([by, "poll_pollster"])["share"].last().groupby(by).mean()
    table = table.loc[actual.index].assign(actual=actual, last_polls=last, error=table["share"] - actual)

    polled = table.dropna()
    error = 100 * table["error"]
    print(f"RMSE in points: {np.sqrt((error**2).mean()):.2f}, with a mean error of {error.mean():+.2f}")
    print(f"Where polled ({len(polled)}): {100 * np.sqrt((polled['error'] ** 2).mean()):.2f}, and for the mean of each")
    print(f"pollster's last poll {100 * np.sqrt(((polled['last_polls'] - polled['actual']) ** 2).mean()):.2f}")
    covered = table["actual"].between(table["lower"], table["upper"])
    print(f"90% intervals cover {covered.sum()} of {len(table)}; not {', '.join(table.index[~covered]) or 'none'}")
    if not several:
        won = table["actual"] > 0.5
        print(f"Brier score: {((table['win_probability'] - won) ** 2).mean():.3f}. Called wrongly:")
        table = table[(table["win_probability"] > 0.5) != won]
    print(table.round(4).to_string())
    print(rs.Polls.headline(run).round(4).to_string())


if __name__ == "__main__":
    main()
