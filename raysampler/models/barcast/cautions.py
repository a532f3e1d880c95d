"""Signs that a reconstruction should not be trusted, however well its chains agree."""

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.models.barcast.skill import NEGATIVE_CE, scores

_FEWEST_YEARS = 10
_APART = 0.8  # the sd of the instruments' means, in sds of their years
_NOISY = 0.35  # the share of the instruments' variance
_PERSISTENT = 0.3  # alpha's excess over the instruments' own lag-1 correlation
_CALIBRATED = 'The proxies share something that the instruments do not. Try proxy_model = "calibrated".'


def about_levels(instruments: pd.DataFrame) -> list[str]:
    """`instruments` has the columns record and value. The model gives all sites one mean."""
    own = instruments.groupby("record").value.agg(["mean", "var", "size"]).query(f"size >= {_FEWEST_YEARS}")
    if len(own) < 2 or not own["mean"].std() > _APART * np.sqrt(own["var"].mean()):
        return []
    return [
        f"The instruments look like absolute values, not anomalies: their means run from {own['mean'].min():.3g} to "
        f"{own['mean'].max():.3g}, and the model gives all sites one mean. Add anomalies = [FIRST, LAST] to [model], "
        "with years that they all cover."
    ]


def about_the_papers_fit(instruments: pd.DataFrame, posterior: xr.Dataset) -> list[str]:
    """`instruments` has the columns record, year and value."""
    values = instruments.set_index(["record", "year"]).value
    values = values - values.groupby("record").transform("mean")
    before = values.reindex(pd.MultiIndex.from_arrays([instruments.record, instruments.year - 1])).to_numpy()
    variance, pairs = (values**2).mean(), np.isfinite(before).sum()
    if pairs < 3 * _FEWEST_YEARS or not variance > 0:
        return []
    lag, found = np.nanmean(values.to_numpy() * before) / variance, []
    noise = float(posterior["tau2_instrumental"].mean()) / variance if "tau2_instrumental" in posterior else 0.0
    if noise > _NOISY and instruments.record.nunique() < 3:  # among many, their disagreement is real evidence of noise
        found.append(f"The fit calls {noise:.0%} of the instruments' variance noise, so its bands are too narrow.")
    if "alpha" in posterior and (alpha := float(posterior["alpha"].mean())) > lag + _PERSISTENT + 2 / np.sqrt(pairs):
        found.append(
            f"alpha is {alpha:.2f} where the instruments' persistence is {lag:z.2f}, which blurs single years."
        )
    return [" ".join([*found, _CALIBRATED])] if found else []


def about_skill(rows: pd.DataFrame) -> list[str]:
    """`rows` are the instruments beside their reconstruction from the proxies alone."""
    if rows.year.nunique() < _FEWEST_YEARS or not (ce := scores(rows)["CE"]) <= -0.005:  # as printed
        return []
    return [
        f"CE is {ce:.2f} when the instruments of {rows.year.min()} to {rows.year.max()} are predicted from the proxies "
        f"alone: {NEGATIVE_CE}. Check it with `raysampler validate`, and that the proxies suit this season."
    ]
