"""Withheld votes, and how a draw predicts them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from raysampler.contract.model import Draw
from raysampler.errors import InputError, suggest
from raysampler.models.rollcall.data.design import Votes
from raysampler.models.rollcall.derived import mean_utilities


def withheld_cells(
    votes: Votes, scheme: str | None, count: int, rng: np.random.Generator, share: float | None
) -> Iterator[np.ndarray]:
    """Each fold's positions in `votes.signs`."""
    if scheme not in (None, "votes"):
        raise InputError(f"The rollcall model has no scheme '{scheme}'. {suggest(str(scheme), ['votes'])}")
    cast, share = np.flatnonzero(votes.signs), 0.1 if share is None else share
    size = round(share * len(cast))
    if not 0 < size < len(cast):
        raise InputError(f"A share of {share:g} withholds {size:,} of {len(cast):,} votes. Choose another share.")
    unused = np.zeros(0, np.int64)
    for _ in range(count):  # folds are disjoint for as long as the votes last
        if len(unused) < size:
            unused = rng.permutation(cast)
        yield np.sort(unused[:size])
        unused = unused[size:]


def as_absences(rows: pd.DataFrame, members: pd.DataFrame, votes: Votes, cells: np.ndarray) -> pd.DataFrame:
    """The table of votes, with those in `cells` marked absent."""
    rows, keys = rows.copy(), ["legislator", "year"]
    voter = pd.MultiIndex.from_frame(members[keys]).get_indexer(pd.MultiIndex.from_frame(rows[keys]))
    rows.loc[np.searchsorted(votes.cell(voter, rows["rollcall"].cat.codes.to_numpy()), cells), "vote"] = "absent"
    return rows


def yea_shares(votes: Votes) -> np.ndarray:
    """Each roll call's, smoothed by half a vote a side: the baseline."""
    return np.concatenate([((signs > 0).sum(1) + 0.5) / ((signs != 0).sum(1) + 1) for _, _, signs in votes.by_year()])


def yea_probabilities(member: np.ndarray, rollcall: np.ndarray, draw: Draw, _: np.random.Generator) -> np.ndarray:
    return ndtr(mean_utilities(draw, member, rollcall))
