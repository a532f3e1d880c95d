"""One side's share of a leapfrog step, under a Gaussian prior that ties each row to the row before."""

from typing import NamedTuple

import numpy as np

from raysampler.moves.hamiltonian import STRONGEST_FORCE
from raysampler.numerics.jit import lean


class Flight(NamedTuple):
    """Arrays by entry: the `width` values that move in each row, with the rows in the metric's order."""

    width: int
    factor: np.ndarray  # (entry, band): the metric's Cholesky factor L[e + d, e], but 1 / L[e, e] at d = 0
    place: np.ndarray  # its position in the side's flattened rows
    values: np.ndarray  # at the start
    seen: np.ndarray  # whether a change reaches the votes
    pull: np.ndarray  # the log prior's gradient at the start
    diagonal: np.ndarray  # of the prior's precision
    links: np.ndarray  # the precision's entries `width` to the left of those
    change: np.ndarray
    momentum: np.ndarray  # whitened
    work: np.ndarray


@lean
def leap(flight: Flight, slopes: np.ndarray, kick: float, drift: float, rows: np.ndarray) -> None:
    """momentum += kick L^-1 (slopes + pull - precision change); change += drift L'^-1 momentum.

    `slopes` is the votes' gradient in the flattened `rows`, which then follow the change.
    """
    width, factor, place, values, seen, pull, diagonal, links, change, momentum, work = flight
    count, band = factor.shape
    for e in range(count):
        work[e] = seen[e] * slopes[place[e]] + pull[e] - diagonal[e] * change[e]
    for e in range(count - width):
        work[e] -= links[e + width] * change[e + width]
    for e in range(count - width):
        work[e + width] -= links[e + width] * change[e]
    for e in range(count):
        force = work[e] * factor[e, 0]
        momentum[e] += kick * min(max(force, -STRONGEST_FORCE), STRONGEST_FORCE)
        for d in range(1, min(band, count - e)):
            work[e + d] -= factor[e, d] * force
    for e in range(count - 1, -1, -1):
        speed = momentum[e]
        for d in range(1, min(band, count - e)):
            speed -= factor[e, d] * work[e + d]
        work[e] = speed * factor[e, 0]
        change[e] += drift * work[e]
        rows[place[e]] = values[e] + seen[e] * change[e]
