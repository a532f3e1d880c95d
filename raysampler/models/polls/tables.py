"""Result tables of a forecast."""

from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.figures.draws import settings_of
from raysampler.models.polls.derived import forecast

PollingError = Annotated[float | None, "The shared polling error's sd on the 0-1 scale, in place of the run's."]
Threshold = Annotated[float, "The share above which a unit is won."]

_COLUMNS = ["share", "lower", "upper", "win_probability"]


def forecast_table(
    run: xr.DataTree,
    *,
    level: Annotated[float, "The probability that an interval holds."] = 0.9,
    polling_error: PollingError = None,
    threshold: Threshold = 0.5,
) -> pd.DataFrame:
    """Each unit's forecast share on the last day, with its interval and chance of a win, polling error included."""
    outcome = forecast(run, level=level, polling_error=polling_error, threshold=threshold)
    return outcome[_COLUMNS].to_dataframe().reset_index()


def seats_table(run: xr.DataTree, *, polling_error: PollingError = None, threshold: Threshold = 0.5) -> pd.DataFrame:
    """The probability of each number of seats, and of at least that many."""
    chance = forecast(run, polling_error=polling_error, threshold=threshold)["seats_probability"].to_series()
    return pd.DataFrame({"probability": chance, "at_least": chance[::-1].cumsum()[::-1].clip(upper=1)}).reset_index()


def headline(run: xr.DataTree) -> pd.DataFrame:
    """The forecast for the seats, the nation and the closest units."""
    if "support" not in run["posterior"]:
        return pd.DataFrame()
    outcome, rows = forecast(run), []
    if "seats_probability" in outcome:
        bounds = np.searchsorted(outcome["seats_probability"].cumsum().to_numpy(), [0.05, 0.95])
        rows.append(["seats", outcome["expected_seats"].item(), *bounds, outcome["majority_probability"].item()])
    if settings_of(run).get("weight"):
        rows.append(["national share", *(outcome[f"national_{name}"].item() for name in _COLUMNS)])
    units = outcome[_COLUMNS].to_dataframe()
    closest = units.iloc[np.argsort(np.abs(units["share"].to_numpy() - 0.5), kind="stable")[:12]]
    rows += [[f"share in {unit}", *values] for unit, *values in closest.itertuples()]
    title = f"forecast for {outcome.attrs['day']}"
    return pd.DataFrame(rows, columns=[title, "mean", "5%", "95%", "win probability"]).set_index(title)
