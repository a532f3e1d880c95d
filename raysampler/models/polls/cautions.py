"""Signs that the model does not suit the polls."""

import numpy as np
import xarray as xr

_TIMES_SAMPLING = 2.0
_LEAST_EXTRA = 0.015  # huge samples have tiny sampling errors, and a point of other error is usual
_MOST_BELOW_ZERO = 0.02


def cautions(run: xr.DataTree) -> list[str]:
    return [*_noisy_polls(run), *_negative_shares(run)]


def _noisy_polls(run: xr.DataTree) -> list[str]:
    if "extra_sd" not in run["posterior"] or not run["posterior"].sizes["draw"]:
        return []
    extra, whose = np.median(run["posterior"]["extra_sd"].to_numpy(), axis=(0, 1)).reshape(-1), [""]
    sampling = np.nanmedian(run["observed_data"]["standard_error"].to_numpy(), axis=0).reshape(-1)
    if "typical" in run["constant_data"]:
        typical = run["constant_data"]["typical"]
        extra = extra * 2 * np.sqrt((typical * (1 - typical)).to_numpy())
        whose = [f" for {party}" for party in typical["party"].to_numpy()]
    return [
        f"The non-sampling sd{whose[at]} is {100 * extra[at]:.1f} points, {extra[at] / sampling[at]:.1f} times "
        "a typical poll's sampling error, so the rows do not measure one thing. Do not trust the forecast. Look for "
        "subgroups, several questions or mistyped results; `population` and `prefer` keep one row a poll."
        for at in np.flatnonzero((extra > _TIMES_SAMPLING * sampling) & (extra > _LEAST_EXTRA))
    ]


def _negative_shares(run: xr.DataTree) -> list[str]:
    if "sample_stats" not in run or "below_zero" not in run["sample_stats"] or not run["posterior"].sizes["draw"]:
        return []
    depth = float(np.median(run["sample_stats"]["below_zero"].to_numpy()))
    text = (
        f"In a typical draw some party's walk falls {100 * depth:.1f} points below zero, where its share is stored as "
        "0. So its support is poorly known in some unit or period. Give `fundamentals` or `known` for it, start "
        "later, or leave it to `other`."
    )
    return [text] if depth > _MOST_BELOW_ZERO else []
