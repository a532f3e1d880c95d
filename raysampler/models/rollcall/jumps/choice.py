"""Which feature a removal picks: most often the weakest.

Under an isotropic prior the features mix as they rotate, so it picks a direction, and turns that into a feature.
"""

import math

import numpy as np

from raysampler.contract.model import State
from raysampler.models.rollcall.priors.base import MemberPrior

_AIMED = 0.9
_SHARPNESS = 6


def pick(prior: MemberPrior, state: State, rng: np.random.Generator) -> int:
    live, aimed = np.flatnonzero(state["b"]), rng.random() < _AIMED
    k = int(rng.choice(live))
    if not prior.isotropic:
        return _weakest(state) if aimed else k
    (sizes, directions), noise = _spectrum(state), rng.standard_normal(len(live))
    _rotate(prior, state, directions @ (noise / np.sqrt(sizes)) if aimed else noise, int(np.argmax(live == k)), rng)
    return k


def log_chance(prior: MemberPrior, state: State, k: int) -> float:
    """Of picking k. An aimed direction has the angular central Gaussian density, against the uniform."""
    live = np.flatnonzero(state["b"])
    if not prior.isotropic:
        return math.log((1 - _AIMED) / len(live) + _AIMED * (k == _weakest(state)))
    sizes, directions = _spectrum(state)
    aimed = (np.log(sizes).sum() - len(live) * np.log(directions[live == k][0] ** 2 @ sizes)) / 2
    return float(np.logaddexp(math.log(1 - _AIMED), math.log(_AIMED) + aimed)) - math.log(len(live))


def forget(prior: MemberPrior, state: State, rng: np.random.Generator) -> None:
    """The reverse of `pick`'s turn: a uniform rotation."""
    if prior.isotropic:
        _rotate(prior, state, rng.standard_normal(state["b"].sum()), 0, rng)


def _weakest(state: State) -> int:
    live = np.flatnonzero(state["b"])
    return int(live[np.argmin(state["y"][:, live].var(0) * (state["x"][:, live] ** 2).sum(0))])


def _spectrum(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and vectors of a power of I + x'x. A normal with that precision hugs the weakest direction."""
    x = state["x"][:, state["b"]].astype(float)
    values, vectors = np.linalg.eigh(x.T @ x + np.eye(x.shape[1]))
    return (values / values[0]) ** _SHARPNESS, vectors


def _rotate(prior: MemberPrior, state: State, direction: np.ndarray, slot: int, rng: np.random.Generator) -> None:
    """Turn the live features uniformly, given that `direction` becomes the one at `slot`."""
    q, r = np.linalg.qr(np.column_stack([direction, rng.standard_normal((len(direction), len(direction) - 1))]))
    rotation = np.roll(q * np.sign(r.diagonal()), slot, axis=1)
    for name in (*prior.scaled, "x"):
        state[name][:, state["b"]] = state[name][:, state["b"]] @ rotation
