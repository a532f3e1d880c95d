"""Ways to withhold polls, and the plain average that a fit has to beat."""

from collections.abc import Iterator

import numpy as np

from raysampler.errors import InputError, suggest
from raysampler.models.polls.data import PollRows
from raysampler.models.polls.data.shares import marginal_variances

SCHEMES = ("late", "units")
RECENT_DAYS = 14


def select(polls: PollRows, rows: np.ndarray) -> PollRows:
    return PollRows(*(column[rows] for column in polls))


def splits(
    polls: PollRows, units: int, scheme: str, count: int, share: float, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Masks of the polls to fit and the polls to predict.

    "late" steps back from the last poll in whole days, and fits only what came before each block. "units" withholds
    every poll of some units.
    """
    if scheme not in SCHEMES:
        raise InputError(f"The polls model has no validation scheme '{scheme}'. {suggest(scheme, SCHEMES)}")
    polled = rng.permutation(np.unique(polls.series[polls.series < units]))
    remaining = np.ones(len(polls.day), bool)
    for fold in range(count):
        if scheme == "late":
            withheld = remaining & (polls.day >= polls.day[remaining][-max(1, round(share * len(remaining))) :][0])
            fitted = remaining = remaining & ~withheld
        else:
            size = max(1, round(share * len(polled)))
            withheld = np.isin(polls.series, polled[fold * size : (fold + 1) * size])
            fitted = ~withheld
        if not (fitted.any() and withheld.any()):
            if fold == 0:
                raise InputError(f"The scheme '{scheme}' leaves no polls to fit or none to predict. Withhold less.")
            return
        yield fitted, withheld


def recent_average(polls: PollRows, series: int) -> tuple[np.ndarray, np.ndarray]:
    """Each series' mean poll over the RECENT_DAYS that end with its latest one, and that mean's sampling variance.

    A series with no polls gets the mean and the variance of all polls.
    """
    latest = np.zeros(series, int)
    np.maximum.at(latest, polls.series, polls.day)
    recent = select(polls, polls.day > latest[polls.series] - RECENT_DAYS)
    count = np.bincount(recent.series, minlength=series)
    mean = np.bincount(recent.series, recent.share, series) / np.maximum(count, 1)
    variance = np.bincount(recent.series, recent.variance, series) / np.maximum(count, 1) ** 2
    return np.where(count, mean, polls.share.mean()), np.where(count, variance, polls.share.var())


def baseline(fitted: PollRows, withheld: PollRows, series: int) -> tuple[np.ndarray, np.ndarray]:
    """The recent average's prediction of each share that the withheld polls report, and its sd."""
    if fitted.share.ndim == 1:
        mean, variance = recent_average(fitted, series)
        return mean[withheld.series], np.sqrt(variance[withheld.series] + withheld.variance)
    columns = [baseline(_party(fitted, k, True), _party(withheld, k), series) for k in range(fitted.share.shape[1] - 1)]
    mean, sd = np.transpose(columns, (1, 2, 0))[:, ~np.isnan(withheld.share[:, :-1])]
    return mean, sd


def _party(polls: PollRows, party: int, reported: bool = False) -> PollRows:
    share, variance = polls.share[:, party], marginal_variances(polls.variance)[:, party]
    return select(polls._replace(share=share, variance=variance), ~(np.isnan(share) & reported))
