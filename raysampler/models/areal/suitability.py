"""Signs, in the data alone, that the run file names the wrong kind of model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from raysampler.models.areal.families import Counts, Rows, summarise_groups

_ALONE = 0.9  # the share of values that have a cell to themselves, above which sigma_delta is hardly measured
_OVERDISPERSED = 2.0
_SPIKE = 0.1  # the share of zeros from which they matter


def doubts(settings: Mapping[str, Any], rows: Rows, cell: np.ndarray) -> list[str]:
    """Each with the key that cures it. `cell` numbers the rows' area-steps."""
    family, (cells, cell) = settings.get("family", "normal"), np.unique(cell, return_inverse=True)
    if family != "normal":
        return _overdispersion(Counts(family == "binomial"), settings["outcomes"], rows, cell, len(cells))
    if settings.get("standard_errors"):
        return []
    found, (count, mean, variance) = [], summarise_groups(cell, rows.y, len(cells))
    for m, name in enumerate(settings["outcomes"]):
        values = rows.y[~np.isnan(rows.y[:, m]), m]
        alone = (count[:, m] == 1).sum() > _ALONE * len(values)
        whole = values.min() >= 0 and not (values % 1).any()
        if whole and values.max() == 1:
            found.append(f"'{name}' is only ever 0 or 1, but is fitted as normal. Set family = \"binomial\".")
        elif not alone and _has_spike(values, whole):
            line = (
                f"'{name}' is exactly 0 in {(values == 0).mean():.0%} of its rows, which no normal model suits: the "
                'intervals may miss. Set zeros = true, with transform = "sqrt" if its other values are skewed.'
            )
            found += [line] * (not settings.get("zeros"))
        elif whole and (alone or np.quantile(values, 0.1) <= 5 or _spreads_with_mean(mean[:, m], variance[:, m])):
            found.append(
                f"'{name}' looks like counts, but is fitted as normal. If it counts events, set family = \"poisson\" "
                'with `exposure`, or family = "binomial" with `trials`.'
            )
        elif alone:
            found.append(
                f"'{name}' looks like one estimate for each area and step, which says nothing of its own variance. "
                "Name its column of `standard_errors`. If it is a rate, give its counts and a `family` instead."
            )
    if settings.get("zeros") and not (rows.y == 0).any():
        found.append("zeros = true, but no outcome is ever 0. Remove the key.")
    return found


def _has_spike(values: np.ndarray, whole: bool) -> bool:
    """Whether zeros are far commoner than any other value, and not as they are among small counts."""
    others = values[values != 0]
    zeros = len(values) - len(others)
    if zeros < max(_SPIKE * len(values), 5) or (whole and np.median(others) <= 5):
        return False
    return bool(zeros > 3 * np.unique(others, return_counts=True)[1].max())


def _spreads_with_mean(mean: np.ndarray, variance: np.ndarray) -> bool:
    """Whether cells' variances rise with their means, and are not far from them."""
    mean, variance = mean[variance > 0], variance[variance > 0]
    if len(mean) < 10 or np.ptp(mean) == 0 or np.ptp(variance) == 0:
        return False
    rising = np.corrcoef(np.log(mean), np.log(variance))[0, 1] > 3 / np.sqrt(len(mean))
    return bool(rising and np.median(variance / mean) < 5)


def _overdispersion(family: Counts, names: list[str], rows: Rows, cell: np.ndarray, cells: int) -> list[str]:
    """Rows of one cell share one rate, so no random effect can explain their differences."""
    count, rate, _ = family.direct(rows, cell, cells)
    unit = family.variance(rate)
    pearson = np.nansum(
        (rows.y - rows.size * rate[cell]) ** 2 / (rows.size * np.where(unit > 0, unit, np.nan)[cell]), 0
    )
    freedom = np.where(unit > 0, count - 1, 0).sum(axis=0)
    return [
        f"Rows of '{name}' in one area and step differ {square / free:.1f} times as much as one rate allows, so the "
        "intervals are too narrow. If they are groups such as ages, use each row's expected count as `exposure`."
        for name, square, free in zip(names, pearson, freedom, strict=True)
        if free > 0 and square / free > _OVERDISPERSED + 5 * np.sqrt(2 / free)
    ]
