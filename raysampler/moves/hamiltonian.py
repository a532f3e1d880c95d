"""Hamiltonian steps (Duane and others, 1987) for many independent groups of parameters at once.

All groups share each evaluation of the density, but each has its own step size and is accepted by itself. So the cost
of a step does not grow with their number, and an awkward group holds up no other.
"""

import math
from collections.abc import Callable

import numpy as np

from raysampler.moves.banded import BlockBand

Density = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]
"""Given a (row, W) change: each row's term of the log density, which is read only if asked for, and the gradient."""

_LONGEST_STEP = 0.9
_PATH = 2.0  # in sds, at the longest step: a little beyond the quarter turn that forgets a normal
STRONGEST_FORCE = 1e3
"""Keeps a diverging group finite. Leapfrog steps are reversible under any force."""


def hamiltonian_step(
    rng: np.random.Generator, density: Density, metric: BlockBand, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The accepted (row, W) change from the current values, and whether each group accepted.

    `group` numbers each row's group from 0. Neither the density nor `metric` may tie two groups together. The metric
    should be near the density's precision, and must not depend on the values that move. Steps are random, and shrink
    with the fourth root of a group's size, so nothing is tuned. A wrong gradient costs acceptance, never exactness.
    """
    sizes = np.bincount(group) * metric.shape[1]
    longest = np.minimum(_LONGEST_STEP, 2 * _LONGEST_STEP * np.maximum(sizes, 1) ** -0.25)
    leaps = math.ceil(_PATH / longest.min())
    step = (longest * rng.uniform(0.25, 1, len(sizes)))[group, None]

    def kick(gradient: np.ndarray) -> np.ndarray:
        return step * metric.whiten(gradient).clip(-STRONGEST_FORCE, STRONGEST_FORCE)

    change, momentum = np.zeros(metric.shape), rng.standard_normal(metric.shape)
    terms, gradient = density(change, True)
    before = terms - np.einsum("rw,rw->r", momentum, momentum) / 2
    for leap in range(leaps):
        momentum += kick(gradient) * (1 if leap else 0.5)
        change += metric.colour(step * momentum)
        terms, gradient = density(change, leap == leaps - 1)
    momentum += kick(gradient) / 2
    after = terms - np.einsum("rw,rw->r", momentum, momentum) / 2
    accepted = np.bincount(group, after - before) > -rng.exponential(size=len(sizes))
    return change * accepted[group, None], accepted
