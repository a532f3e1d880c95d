"""Whether the model's totals agree with the direct ones, which need no model, in each region and over the whole map.

Both pool all steps and weigh an area-step by its sample, so the direct estimate is the mean of the rows. If the model
is right, their difference varies less than the direct estimate does. So that standard error is a cautious yardstick.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from raysampler.analysis.figures.draws import check_level, settings_of
from raysampler.models.areal.derived import area_means, family_of, has_means
from raysampler.models.areal.results.direct import cell_estimates, has_units, sample_sizes, unit_errors
from raysampler.models.areal.results.groups import Grouping
from raysampler.models.areal.results.sums import add_up, weighted_sums
from raysampler.readers.ids import counted, listed

MOST_DRAWS, FEWEST_DRAWS = 400, 100
_MOST_CHAINS = 8
_FALSE_ALARMS = 0.01  # at most, over all regions and outcomes together
_UNSEEN = 2  # large values that a skewed sample may have missed, and that its own variance does not show
_MANY_ZEROS = 0.05


def compare_totals(run: xr.DataTree, level: float) -> pd.DataFrame:
    """A row for the whole map and each region, by outcome. Only the last draws are read, so the cost is bounded."""
    check_level(level)
    codes, regions = pd.factorize(run["constant_data"]["area_region"].to_numpy())
    regions = ["all"] if len(regions) == 1 else regions.tolist()
    member, labels = Grouping(codes, regions).with_whole(np.ones(len(codes), bool))

    def pooled(values: np.ndarray) -> np.ndarray:
        return add_up(values.sum(axis=0), member, len(labels))

    (direct, se, rows), sizes = cell_estimates(run), sample_sizes(run)
    direct, size = np.nan_to_num(direct), np.where(pooled(sizes) > 0, pooled(sizes), np.nan)
    value, means = pooled(sizes * direct) / size, area_means(run).isel(chain=slice(_MOST_CHAINS))
    means = means.isel(draw=slice(-max(MOST_DRAWS // means.sizes["chain"], 1), None))
    draws = weighted_sums(means, sizes, member, len(labels)).sum("time", skipna=False).to_numpy() / size
    tails = [(1 - level) / 2, (1 + level) / 2, _FALSE_ALARMS / 2, 1 - _FALSE_ALARMS / 2]
    median, lower, upper, least, most = np.quantile(draws, [0.5, *tails], axis=(0, 1))

    variance, allowance = pooled((sizes * np.nan_to_num(se)) ** 2), np.zeros(size.shape)
    if family_of(run) != "normal":  # few events have a small variance of their own, so take the model's if greater
        squares, plain = (pooled(sample_sizes(run, power)) for power in (2, 0))
        expected = squares * median * (1 - median * (family_of(run) == "binomial"))
        allowance += np.maximum(expected - variance, 0) + _UNSEEN * squares / np.where(plain > 0, plain, np.nan)
    for m in range(direct.shape[2]) if has_units(run) else ():
        errors = unit_errors(run, m, direct[..., m], direct[..., m] - value[member[-1], m])
        groups, parts = zip(*(errors.by_cluster(sizes[..., m], group) for group in member), strict=True)
        variance[:, m] = np.bincount(np.concatenate(groups), np.concatenate(parts) ** 2, len(labels))
        allowance[:, m] = _UNSEEN * (parts[0] ** 4).sum() / ((parts[0] ** 2).sum() or 1)
    yardstick = np.sqrt(variance + allowance) / size
    z = (median - value) / np.where(yardstick > 0, yardstick, np.nan)
    disagrees = (np.abs(z) > -ndtri(_FALSE_ALARMS / 2 / z.size)) & ((value < least) | (value > most))

    columns = {"n": pooled(rows).astype(np.int64), "direct": value, "direct_se": np.sqrt(variance) / size}
    columns |= {"median": median, "lower": lower, "upper": upper, "z": z, "disagrees": disagrees}
    index = pd.MultiIndex.from_product([labels, settings_of(run)["outcomes"]], names=["group", "outcome"])
    return pd.DataFrame({name: one.ravel() for name, one in columns.items()}, index).reset_index()


def disagreements(run: xr.DataTree) -> list[str]:
    """A warning for each outcome whose totals disagree, with what to try. Too few kept draws give none."""
    sizes, settings, found = run["posterior"].sizes, settings_of(run), []
    if min(sizes["chain"], _MOST_CHAINS) * sizes["draw"] < FEWEST_DRAWS or not has_means(run):
        return []
    for m, (outcome, rows) in enumerate(compare_totals(run, 0.9).groupby("outcome", sort=False)):
        if not rows["disagrees"].any():
            continue
        values = run["observed_data"]["y"].isel(outcome=m).to_numpy()
        amounts, whole, regions = np.nanmin(values) >= 0, rows.iloc[0], rows.iloc[1:].query("disagrees")
        gaps = [f"{_gap(whole, amounts)} over the whole map"] * bool(whole["disagrees"])
        if len(regions):
            each = listed((f"{one['group']} ({_gap(one, amounts)})" for _, one in regions.iterrows()), 3, 80)
            gaps.append(f"off in {len(regions)} of {counted(len(rows) - 1, 'region')}: {each}")
        zeros = amounts and (values == 0).sum() > _MANY_ZEROS * np.isfinite(values).sum()
        found.append(
            f"The model's totals of '{outcome}' disagree with the direct estimates by more than sampling explains. "
            f"They are {', and '.join(gaps)}. Before you publish them, {_cure(settings, has_units(run), zeros)}. "
            "The table `agreement` has the figures."
        )
    return found


def _gap(row: pd.Series, amounts: bool) -> str:
    gap = row["median"] - row["direct"]
    size = f"{100 * abs(gap) / row['direct']:,.1f}%" if amounts and row["direct"] > 0 else f"{abs(gap):.3g}"
    return f"{size} {'higher' if gap > 0 else 'lower'}"


def _cure(settings: Mapping[str, Any], units: bool, zeros: bool) -> str:
    transform = settings["transform"]
    if units and zeros and not settings.get("zeros"):
        return "set zeros = true" + ', with transform = "sqrt"' * (transform != "sqrt")
    if settings.get("standard_errors"):
        return "smooth the standard errors if they rise with the estimates, which gives low ones too much weight"
    if transform == "log":
        return 'try transform = "sqrt"' + ', or back_transform = "smearing"' * ("back_transform" not in settings)
    if units and transform == "none" and not settings.get("zeros"):
        return "try a `transform` if the values are skewed, or a predictor that tells the regions apart"
    intercept = 'list "intercept" under `varying`, or ' * ("intercept" not in settings["varying"])
    return f"{intercept}add a predictor that tells the areas apart, or `benchmark` the tables"
