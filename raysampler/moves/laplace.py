"""Metropolis moves from Laplace's approximation, for a few scalars whose density is costly and roughly normal.

A chain's state holds `position`, its `log_density`, the approximation's `centre` and lower Cholesky `root`, and `step`.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas
from scipy.optimize import minimize

from raysampler.moves.tuning import tuned_step

State = dict[str, np.ndarray]
Density = Callable[[np.ndarray], np.ndarray]
"""The log density at each row of positions. Asking for several at once lets threads share them."""

_DEGREES = 5.0  # of the t distributions here, whose tails are heavier than any of the posterior's
_HEAVY_SHARE = 0.15  # of independent proposals that are t, not normal
_MOVES = 4
_DIFFERENCE = 0.03  # for second derivatives, in conditional standard deviations
_WIDEST = 5.0  # of the approximation, in units of `spread`
_DRAWS_WORTH = 30  # warm-up draws for each scalar that count as much as the curvature at the mode


def approximate(density: Density, guess: np.ndarray, spread: np.ndarray) -> State:
    """A state at the mode nearest `guess`, with Laplace's approximation. `spread` is each scalar's natural unit."""
    axes = np.eye(guess.size)

    def probe(point: np.ndarray, steps: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        values = density(point + steps * np.vstack([0 * guess, axes, -axes]))
        ahead, behind = np.split(values[1:] - values[0], 2)
        return values[0], ahead, -ahead - behind

    def loss_and_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
        losses = -np.maximum(density(guess + unit * (x + np.vstack([0 * guess, 1e-4 * axes]))), -1e30)
        return losses[0], (losses[1:] - losses[0]) / 1e-4

    unit = spread / np.sqrt(np.clip(np.abs(probe(guess, 0.01 * spread)[2]) / 0.01**2, 1.0, 1e12))
    options = {"gtol": 0.05, "ftol": 0.0, "maxiter": 100, "maxcor": 30}
    mode = guess + unit * minimize(loss_and_slope, 0 * guess, jac=True, method="L-BFGS-B", options=options).x
    steps, (i, j) = _DIFFERENCE * unit, np.triu_indices(guess.size, 1)
    peak, ahead, diagonal = probe(mode, steps)
    hessian = np.diag(diagonal)
    hessian[i, j] = hessian[j, i] = ahead[i] + ahead[j] + peak - density(mode + steps * (axes[i] + axes[j]))
    hessian = np.where(np.isfinite(hessian), hessian * np.outer(spread / steps, spread / steps), axes)
    values, vectors = np.linalg.eigh(hessian)
    root = spread[:, None] * np.linalg.cholesky(vectors / np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T)
    return {"position": mode, "log_density": np.array(peak), "centre": mode.copy(), "root": root, "step": np.array(1.0)}


def independent_proposals(state: State, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows drawn from the approximation, with a share of heavy-tailed ones so that no chain sticks in a tail."""
    heavy = rng.random(count) < _HEAVY_SHARE
    scale = np.where(heavy, np.sqrt(_DEGREES / rng.chisquare(_DEGREES, count)), 1.0)
    return state["centre"] + scale[:, None] * rng.standard_normal((count, state["centre"].size)) @ state["root"].T


def log_proposal(state: State, position: np.ndarray) -> float:
    """The log density of `independent_proposals`, up to a constant."""
    white, half = _whiten(state, position - state["centre"]), position.size / 2
    distance, power = float(white @ white), _DEGREES / 2 + half
    heavy = math.lgamma(power) - math.lgamma(_DEGREES / 2) - half * math.log(_DEGREES / 2)
    heavy -= power * math.log1p(distance / _DEGREES)
    return heavy + math.log(_HEAVY_SHARE + (1 - _HEAVY_SHARE) * math.exp(-distance / 2 - heavy))


def _whiten(state: State, offset: np.ndarray) -> np.ndarray:
    return blas.dtrsv(state["root"].T, offset, trans=1)


def crank_nicolson(
    state: State, density: Density, centre: np.ndarray, rng: np.random.Generator, tuning: int
) -> tuple[int, int]:
    """A few proposals that are reversible for a multivariate t about `centre`. Returns (accepted, proposed).

    At step 1 a proposal forgets all but the current distance from the centre; a small step is a random walk.
    `tuning` is the sweep's index in the warm-up, and 0 after it.
    """
    root, step, moved = state["root"], float(state["step"]), 0
    power = (_DEGREES + centre.size) / 2
    white = _whiten(state, state["position"] - centre)
    for _ in range(_MOVES):
        distance = _DEGREES + white @ white
        noise = step * math.sqrt(distance / (2 * rng.standard_gamma(power))) * rng.standard_normal(centre.size)
        proposal = math.sqrt(1 - step * step) * white + noise
        position = centre + root @ proposal
        log_density = density(position[None])[0]
        gain = log_density - float(state["log_density"]) + power * math.log((_DEGREES + proposal @ proposal) / distance)
        accepted = gain > -rng.standard_exponential()
        if accepted:
            white, state["position"], state["log_density"] = proposal, position, np.array(log_density)
            moved += 1
        if tuning:
            state["step"] = np.array(tuned_step(float(state["step"]), accepted, math.sqrt(25 + tuning), 0.01, 1.0))
    return moved, _MOVES


def learn_shape(state: State, visited: np.ndarray, draws: int) -> None:
    """Blend the latest rows of `draws` warm-up draws into the approximation's mean and covariance."""
    share = len(visited) / (_DRAWS_WORTH * state["centre"].size + draws)
    offsets, root = visited - state["centre"], state["root"]
    shift = share * offsets.mean(axis=0)
    second_moment = (1 - share) * root @ root.T + share * offsets.T @ offsets / len(visited)
    state["centre"], state["root"] = state["centre"] + shift, np.linalg.cholesky(second_moment - np.outer(shift, shift))


def newton_centre(state: State, density: Density) -> np.ndarray:
    """The mode of a density that has drifted from the approximation. It must not depend on the current position."""
    centre, root = state["centre"], state["root"]
    rise = density(centre + root.T) - density(centre[None])
    return centre + root @ np.where(np.isfinite(rise), rise + 0.5, 0.0)
