"""Which units a validation fold withholds, and the direct predictions that the model has to beat."""

from collections.abc import Iterator

import numpy as np

from raysampler.errors import InputError, suggest
from raysampler.models.areal.data import Survey
from raysampler.models.areal.derived import summarise_groups

SCHEMES = ("units", "areas")


def choose_withheld(
    survey: Survey, scheme: str, count: int, rng: np.random.Generator, share: float | None
) -> Iterator[np.ndarray]:
    """A mask of units for each fold. Folds do not overlap until the units or areas run out."""
    if scheme not in SCHEMES:
        raise InputError(f"The areal model has no withholding scheme '{scheme}'. {suggest(scheme, SCHEMES)}")
    owner = survey.area if scheme == "areas" else np.arange(len(survey.y))
    measured = ~np.isnan(survey.y).all(axis=1)
    candidates = rng.permutation(np.unique(owner[measured]))
    if len(candidates) < 2:
        raise InputError(f"Withholding {scheme} needs at least two of them with data.")
    each = np.clip(len(candidates) * (1 / max(count, 5) if share is None else share), 1, len(candidates) - 1)
    for fold in range(min(count, len(candidates))):
        chosen = candidates.take(np.arange(round(fold * each), round((fold + 1) * each)), mode="wrap")
        yield measured & np.isin(owner, chosen)


def predict_directly(survey: Survey, scheme: str, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and predictive sd (hidden units, M) from the remaining units of the same cell.

    With whole areas withheld, the same step's units in all other areas stand in. A cell of one unit borrows the pooled
    variance, and one of none predicts NaN.
    """
    group = survey.step if scheme == "areas" else survey.area * len(survey.times) + survey.step
    count, mean, variance = summarise_groups(group[~hidden], survey.y[~hidden], group.max() + 1)
    freedom = np.maximum(count - 1, 0).sum(axis=0)
    pooled = np.nansum(variance * (count - 1), axis=0) / np.maximum(freedom, 1)
    pooled = np.where(freedom > 0, pooled, np.nanvar(survey.y[~hidden], axis=0))
    sd = np.sqrt(np.where(count > 1, variance, pooled) * (1 + 1 / np.where(count > 0, count, np.nan)))
    return mean[group[hidden]], sd[group[hidden]]
