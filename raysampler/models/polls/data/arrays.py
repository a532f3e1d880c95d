"""What the tables become."""

from typing import NamedTuple

import numpy as np


class Units(NamedTuple):
    labels: np.ndarray
    weight: np.ndarray  # sums to 1
    seats: np.ndarray | None
    points: np.ndarray  # (unit, column of the space)
    distance: np.ndarray  # all zero when there is no space


class PollRows(NamedTuple):
    """The polls that are fitted, in order of last day and series. The series are the units and then the nation.

    With several parties `share` and `variance` are (poll, party). They are NaN for a party that is not reported, whose
    share is then part of the last party's. The multinomial's errors are independent ones with these variances, given
    that they sum to zero.
    """

    day: np.ndarray
    series: np.ndarray
    pollster: np.ndarray
    share: np.ndarray
    variance: np.ndarray
    first_day: np.ndarray


class Anchors(NamedTuple):
    """Known results and fundamentals: readings of one day's support, with no house effect or extra variance."""

    day: np.ndarray
    series: np.ndarray
    share: np.ndarray
    variance: np.ndarray
    exact: np.ndarray


class PollsData(NamedTuple):
    units: Units
    polls: PollRows
    anchors: Anchors
    days: np.ndarray
    series: np.ndarray
    pollsters: np.ndarray  # empty when there are no house effects
    typical: np.ndarray  # each party's share, which scales its priors; empty for two sides
    dropped: dict[str, int]
    notes: list[str]
