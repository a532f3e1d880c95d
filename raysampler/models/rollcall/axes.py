"""Principal axes of the votes. They start the chains, and give every draw the same reference to be aligned to."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, orthogonal_procrustes

from raysampler.models.rollcall.data.design import Design, Votes

_NEGLIGIBLE = 1e-6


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


def _centred(signs: np.ndarray) -> np.ndarray:
    """Votes less their roll call's mean and their member's, with zero for the missing."""
    cast, values = signs != 0, signs.astype(float)
    for axis in (1, 0):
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


def find_axes(design: Design, parent: np.ndarray) -> Axes:
    votes, count = design.votes, design.features
    plain, turned = np.zeros((votes.members, count)), np.zeros((votes.members, count))
    rollcalls = np.zeros((votes.rollcalls, count))
    for members, rows, signs in votes.by_year():
        scores, directions = principal_axes(_centred(signs).T, count)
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
        rollcalls[rows] = directions * sign
        if linked.sum() > 2 * count and turned[before].any():
            turned[members] = scores @ orthogonal_procrustes(scores[linked], turned[before])[0]
    return Axes(turned @ _by_size(turned), rollcalls, (plain[:, 0] > 0).astype(np.int64))


def _by_size(scores: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(scores.T @ scores)[1][:, ::-1]


def aligned_features(votes: Votes, y: np.ndarray, x: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The (member, axis) projections of a draw's utilities y x' on the reference's roll-call directions.

    Within a year each is freed of those before it and given mean 0 and sd 1, weighting members by votes cast. No
    rotation, scaling, shift or relabelling of the features changes the result. Axes beyond the features are zero.
    """
    result, count = np.zeros((len(y), reference.shape[1])), min(y.shape[1], reference.shape[1])
    for members, rows, _ in votes.by_year():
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
