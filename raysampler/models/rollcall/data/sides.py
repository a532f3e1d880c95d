"""What tells left from right: the anchors that the user names, and whether a yea always means one side."""

import numpy as np
import pandas as pd

from raysampler.errors import InputError, suggest
from raysampler.models.rollcall.settings import Anchors
from raysampler.readers.ids import as_label, id_key, listed

_ONE_SIDED = 0.85  # the Rehnquist Court has 0.91, and the US House of 1989 to 2008 has 0.55 to 0.79
_FEWEST_DIVIDED = 20


def anchor_sides(anchors: Anchors, members: pd.DataFrame, cast: np.ndarray) -> np.ndarray:
    """(member): -1 for those of the left anchor, 1 for those of the right, and otherwise 0."""
    left, right = (_named(side, as_label(getattr(anchors, side)), members, cast) for side in ("left", "right"))
    if (left == right).all():
        raise InputError("anchors.left and anchors.right name the same members. Name one from each side.")
    shared = -1 if left.sum() < right.sum() else 1  # a legislator may be set against the rest of their own party
    return np.select([left & right, left, right], [shared, -1, 1]).astype(np.int8)


def _named(side: str, label: str, members: pd.DataFrame, cast: np.ndarray) -> np.ndarray:
    columns = [column for column in ("legislator", "party", "name") if column in members]
    for column in columns:
        values = members[column].to_numpy(str)
        rows = values == label
        if not rows.any():
            rows = np.isin(values, [value for value in set(values) if id_key(value) == id_key(label)])
        if not label or not rows.any():
            continue
        people = members["legislator"][rows].unique()
        if column != "party":
            if len(people) > 1:
                raise InputError(f"anchors.{side} is '{label}', which fits {listed(people)}. Give one of those ids.")
            rows = (members["legislator"] == people[0]).to_numpy()
        if not cast[rows].any():
            raise InputError(f"anchors.{side} is '{label}', who cast no vote. Name another legislator or party.")
        return rows
    known = dict.fromkeys(value for column in sorted(columns, reverse=True) for value in members[column] if value)
    raise InputError(f"anchors.{side} is '{label}', which is no legislator or party. {suggest(label, known)}")


def one_sidedness(member: np.ndarray, rollcall: np.ndarray, yea: np.ndarray) -> float:
    """From 0 to 1: how much of the roll calls' evidence says that the same members vote yea on them all.

    A roll call's evidence is the covariance of its votes with its voters' excess of yeas on the other roll calls.
    """
    share = np.bincount(rollcall, yea) / np.maximum(np.bincount(rollcall), 1)
    if np.count_nonzero(share * (1 - share)) < _FEWEST_DIVIDED:
        return 0.0
    excess = yea - share[rollcall]
    evidence = np.bincount(rollcall, excess * (np.bincount(member, excess)[member] - excess))
    return float(evidence.clip(0).sum() / (np.abs(evidence).sum() or 1))


def coding_warnings(member: np.ndarray, rollcall: np.ndarray, yea: np.ndarray) -> list[str]:
    """For a model with beta, given each cast vote's member, roll call and side."""
    if one_sidedness(member, rollcall, yea) < _ONE_SIDED:
        return []
    return [
        "a yea nearly always means the same side, so the members' effects (beta) absorb ideology and the ideal points "
        "are not to be trusted. Set member_effects = false."
    ]
