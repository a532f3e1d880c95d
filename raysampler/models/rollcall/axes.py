"""Principal axes of the votes. They start the chains, and give every draw the same reference to be aligned to."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh, orthogonal_procrustes

from raysampler.models.rollcall.data.design import Design, Votes

Spans = list[tuple[slice, slice]]

_NEGLIGIBLE = 1e-6
_SPARE_AXES = 3  # rivals for the last places among the features


def principal_axes(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Row scores and unit column vectors whose product is the best fit of rank `count`. Missing axes are zero."""
    rows, columns = np.zeros((len(matrix), count)), np.zeros((matrix.shape[1], count))
    size = min(matrix.shape)
    found = min(size, count)
    if found:
        narrow = matrix if size == matrix.shape[1] else matrix.T
        values, vectors = eigh(narrow.T @ narrow, subset_by_index=(size - found, size - 1))
        real = values > 1e-10 * max(values[-1], 1)
        values, vectors = values[real][::-1], vectors[:, real][:, ::-1]
        columns[:, : len(values)] = vectors if narrow is matrix else narrow @ vectors / np.sqrt(values)
        rows[:] = matrix @ columns
    return rows, columns


def _centred(signs: np.ndarray, member_effects: bool) -> np.ndarray:
    """Votes less their roll call's mean and, if beta takes that up, their member's. The missing are zero."""
    cast, values = signs != 0, signs.astype(float)
    for axis in (1, 0) if member_effects else (1,):
        values -= cast * values.sum(axis, keepdims=True) / np.maximum(cast.sum(axis, keepdims=True), 1)
    return values


@dataclass(frozen=True, eq=False)
class Axes:
    """`members` is (member, axis), turned to agree between years. `rollcalls` is (roll call, axis), in order of size.

    In the first year an axis points towards the members with large covariates, if there are any; later years follow.
    """

    members: np.ndarray
    rollcalls: np.ndarray
    bloc: np.ndarray
    """Each member's side of the year's first axis: 0 or 1."""
    leading: np.ndarray
    """Each member's score on the year's first axis."""
    spells: Spans
    """The members and roll calls of each run of years that members who voted link together."""


def find_axes(design: Design, parent: np.ndarray) -> Axes:
    votes, count = design.votes, design.features + _SPARE_AXES * (design.features > 1)
    plain, turned = np.zeros((votes.members, count)), np.zeros((votes.members, count))
    rollcalls, spells = np.zeros((votes.rollcalls, count)), Spans()
    for members, rows, signs in votes.by_year():
        scores, directions = principal_axes(_centred(signs, design.member_effects).T, count)
        scores *= 2 / (scores[:, 0].std() or 1)
        linked = parent[members] >= 0
        before = parent[members][linked]
        clues = [
            (scores[linked] * plain[before]).sum(0),
            design.covariates[members].sum(1) @ scores,
            np.cos(np.arange(len(scores))) @ scores,
        ]
        sign = np.select([np.abs(clue) > _NEGLIGIBLE for clue in clues], [np.sign(clue) for clue in clues], 1)
        plain[members] = turned[members] = scores * sign
        spells.append((members, rows))
        if abs(clues[0][0]) > _NEGLIGIBLE:
            while spells[-1][0].start > before[plain[before, 0] != 0].min():
                spells.pop()
            spells[-1] = slice(spells[-1][0].start, members.stop), slice(spells[-1][1].start, rows.stop)
        rollcalls[rows] = directions * sign
        if linked.sum() > 2 * count and turned[before].any():
            turned[members] = scores @ orthogonal_procrustes(scores[linked], turned[before])[0]
    return Axes(turned @ _by_size(turned), rollcalls, (plain[:, 0] > 0).astype(np.int64), plain[:, 0].copy(), spells)


def anchored(axes: Axes, side: np.ndarray, cast: np.ndarray) -> Axes:
    """The first reference axis of each spell, turned so that members of `side` -1 lie below those of side 1.

    Where only one anchor voted, it is set against the chamber's mean. Chains start as they would have.
    """
    rollcalls = axes.rollcalls.copy()
    for members, rows in axes.spells:
        weights = ((side[members] == one) * cast[members] for one in (-1, 1))
        left, right = (weight @ axes.leading[members] / max(weight.sum(), 1) for weight in weights)
        rollcalls[rows, 0] *= -1 if left > right else 1
    return replace(axes, rollcalls=rollcalls)


def _by_size(scores: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(scores.T @ scores)[1][:, ::-1]


def aligned_features(
    votes: Votes, y: np.ndarray, x: np.ndarray, reference: np.ndarray, spans: Spans | None = None
) -> np.ndarray:
    """The (member, axis) projections of a draw's utilities y x' on the reference's roll-call directions.

    Within a year each is freed of those before it and given mean 0 and sd 1, weighting members by votes cast. No
    rotation, scaling, shift or relabelling of the features changes the result. Axes beyond the features are zero.
    Given `spans` of members and roll calls, each takes the place of a year.
    """
    result, count = np.zeros((len(y), reference.shape[1])), min(y.shape[1], reference.shape[1])
    for members, rows, *_ in spans or votes.by_year():
        weight = votes.cast[members] / max(votes.cast[members].sum(), 1)
        direction = reference[rows, :count]
        scores = y[members] @ (x[rows].T @ direction)
        scores -= weight @ scores
        sizes = np.sqrt(weight @ scores**2)
        for axis in range(count):
            earlier = result[members, :axis]
            score = scores[:, axis] - earlier @ (weight * scores[:, axis] @ earlier)
            sd = np.sqrt(weight @ score**2)
            if sd > _NEGLIGIBLE * sizes[axis]:
                result[members, axis] = score / sd
    return result
