"""Which units a validation fold withholds, and the direct predictions that the model has to beat."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from raysampler.errors import InputError, suggest
from raysampler.models.areal.data import Survey
from raysampler.models.areal.families import Counts, Estimates, Family, Rows, overall_rate, summarise_groups

SCHEMES = ("units", "areas")
_LEAST = 5e-4  # half of one event in the 1,000 simulations whose mean is the prediction


def choose_withheld(
    survey: Survey, scheme: str, count: int, rng: np.random.Generator, share: float | None
) -> Iterator[np.ndarray]:
    """A mask of units for each fold. Folds do not overlap until the units or areas run out.

    A unit that is measured again and again is withheld with all of its rows.
    """
    if scheme not in SCHEMES:
        raise InputError(f"The areal model has no withholding scheme '{scheme}'. {suggest(scheme, SCHEMES)}")
    unit = np.arange(len(survey.rows.y)) if survey.rows.subject is None else survey.rows.subject
    owner = survey.rows.area if scheme == "areas" else unit
    measured = ~np.isnan(survey.rows.y).all(axis=1)
    candidates = rng.permutation(np.unique(owner[measured]))
    if len(candidates) < 2:
        raise InputError(f"Withholding {scheme} needs at least two of them with data.")
    each = np.clip(len(candidates) * (1 / max(count, 5) if share is None else share), 1, len(candidates) - 1)
    for fold in range(min(count, len(candidates))):
        chosen = candidates.take(np.arange(round(fold * each), round((fold + 1) * each)), mode="wrap")
        yield measured & np.isin(owner, chosen)


def predict_directly(survey: Survey, family: Family, scheme: str, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and predictive sd (hidden units, M) from the remaining units of the same cell.

    With whole areas withheld, the same step's units in all other areas stand in. A cell of one unit borrows the pooled
    variance, and one of none predicts NaN. Counts and estimates mostly have a cell to themselves, so theirs come from
    the area's other rows, or from the step's if there is only one step.
    """
    rows, steps = survey.rows, len(survey.times)
    if scheme == "areas" or (isinstance(family, Counts | Estimates) and steps == 1):
        group = rows.step
    else:
        group = rows.area if isinstance(family, Counts | Estimates) else rows.area * steps + rows.step
    if isinstance(family, Counts):
        return _predict_counts(family, rows, group, hidden)
    count, mean, variance = summarise_groups(group[~hidden], rows.y[~hidden], group.max() + 1)
    freedom = np.maximum(count - 1, 0).sum(axis=0)
    pooled = np.nansum(variance * (count - 1), axis=0) / np.maximum(freedom, 1)
    pooled = np.where(freedom > 0, pooled, np.nanvar(rows.y[~hidden], axis=0))
    sd = np.sqrt(np.where(count > 1, variance, pooled) * (1 + 1 / np.where(count > 0, count, np.nan)))
    return mean[group[hidden]], sd[group[hidden]]


def _predict_counts(family: Counts, rows: Rows, group: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each group's rate, with half an event added, and with the variance inflated as in a quasi-likelihood."""
    kept, size = rows.take(np.flatnonzero(~hidden)), rows.size[hidden]
    count, events, total = family.totals(kept, group[~hidden], group.max() + 1)
    overall = overall_rate(np.nan_to_num(events), np.nan_to_num(total), family.binomial)
    added = 0.5 / (np.minimum(overall, 1 - overall) if family.binomial else overall)
    rate, total = (events + overall * added) / (total + added), total + added
    fitted = rate[group[~hidden]]
    pearson = np.nansum((kept.y - kept.size * fitted) ** 2 / (kept.size * family.variance(fitted)), axis=0)
    dispersion = np.maximum(pearson / np.maximum(np.maximum(count - 1, 0).sum(axis=0), 1), 1)
    rate, total = rate[group[hidden]], total[group[hidden]]
    return size * rate, np.sqrt(dispersion * size * family.variance(rate) * (1 + size / total))


def deviances(family: Counts, predictions: pd.DataFrame) -> pd.DataFrame:
    """The mean deviance of the model's and the baseline's expected counts, on the rows that have both."""
    rows = predictions.dropna(subset="baseline")
    actual, size = rows["actual"].to_numpy(float), rows["size"].to_numpy(float)
    scores = {}
    for method, column in (("model", "predicted"), ("baseline", "baseline")):
        expected = np.clip(rows[column].to_numpy(float), _LEAST, size - _LEAST if family.binomial else None)
        scores[method] = family.deviance(actual, expected, size)
    return pd.DataFrame(scores, rows["group"]).groupby("group", sort=False).mean()
