"""The bundles of arrays that several kernels take. A is the number of live features: those that a sweep updates."""

from typing import NamedTuple

import numpy as np

from raysampler.numerics.jit import inline


class Tiles(NamedTuple):
    """The votes, cut into runs of one year's roll calls. Item n of an index array lies from entry n to entry n + 1."""

    signs: np.ndarray  # (cell): each tile's (roll call, member) matrix of 1 for yea, -1 for nay and 0 for missing
    year: np.ndarray  # (tile)
    rollcalls: np.ndarray  # (tile + 1)
    cells: np.ndarray  # (tile + 1)
    sums: np.ndarray  # (tile + 1): its rows in an array that has one for every member of every tile
    year_members: np.ndarray  # (year + 1)
    year_tiles: np.ndarray  # (year + 1)


class Rows(NamedTuple):
    """In float32. A vote's mean utility is the product of its member's row and its roll call's."""

    members: np.ndarray  # (member, A + 2): y, beta, 1
    rollcalls: np.ndarray  # (roll call, A + 2): x, 1, alpha


class Members(NamedTuple):
    y: np.ndarray  # (member, feature)
    positive: np.ndarray  # (member): the feature in which the triangular constraint wants y > 0, or -1
    refused: np.ndarray  # (block): counts the draws that would have broken it


class Evidence(NamedTuple):
    """Given the latent utilities, member i's likelihood for a change d in (y, beta) is exp(score'd - d' gram d / 2)."""

    live: np.ndarray  # (A): the features, whose positions here are called slots; beta has slot A
    group: np.ndarray  # (member): which gram is the member's
    gram: np.ndarray  # (group, A + 1, A + 1)
    score: np.ndarray  # (member, A + 1)


@inline
def follow_change(evidence: Evidence, i: int, slot: int, change: float) -> None:
    """Whoever moves member i calls this, to keep its score current."""
    row, score = evidence.gram[evidence.group[i], slot], evidence.score[i]
    for other in range(len(score)):
        score[other] -= change * row[other]
