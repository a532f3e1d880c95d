"""Joint Metropolis moves for a few scalars whose density is costly and roughly normal.

A chain's state holds `position`, its `log_density`, the approximation's `centre` and lower Cholesky `root`, and `step`.
"""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.linalg import blas
from scipy.optimize import minimize

from raysampler.protocol import State, Sweep

Density = Callable[[np.ndarray], float]

_DEGREES = 10.0  # of the t reference, whose tails are heavier than any of the posterior's
_ACCEPTANCE = 0.3  # the step shrinks only when fewer proposals than this are accepted
_MAX_MOVES = 8
_DIFFERENCE = 0.03  # for second derivatives, in conditional standard deviations
_WIDEST = 5.0  # of the approximation, in units of `spread`
_DRAWS_WORTH = 30  # warm-up draws for each scalar that count as much as the curvature at the mode


def approximate(density: Density, guess: np.ndarray, spread: np.ndarray) -> State:
    """A state at the mode nearest `guess`, with Laplace's approximation. `spread` is each scalar's natural unit."""
    axes = np.eye(guess.size)

    def curvatures(point: np.ndarray, steps: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        middle = density(point)
        ahead, behind = (np.array([density(point + sign * steps * axis) for axis in axes]) for sign in (1, -1))
        return middle, ahead, 2 * middle - ahead - behind

    unit = spread / np.sqrt(np.maximum(np.abs(curvatures(guess, 0.01 * spread)[2]) / 0.01**2, 1.0))
    options = {"eps": 1e-4, "gtol": 0.02, "ftol": 0.0, "maxiter": 100, "maxcor": 30}
    found = minimize(lambda x: -max(density(guess + unit * x), -1e30), 0 * guess, method="L-BFGS-B", options=options)
    mode, steps = guess + unit * found.x, _DIFFERENCE * unit
    peak, ahead, diagonal = curvatures(mode, steps)
    hessian = np.diag(diagonal)
    for i, j in combinations(range(guess.size), 2):
        hessian[i, j] = hessian[j, i] = ahead[i] + ahead[j] - peak - density(mode + steps * (axes[i] + axes[j]))
    hessian = np.where(np.isfinite(hessian), hessian * np.outer(spread / steps, spread / steps), axes)
    values, vectors = np.linalg.eigh(hessian)
    root = spread[:, None] * np.linalg.cholesky(vectors / np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T)
    return {"position": mode, "log_density": np.array(peak), "centre": mode.copy(), "root": root, "step": np.array(1.0)}


def move(state: State, density: Density, centre: np.ndarray, sweep: Sweep, least: int = 1) -> None:
    """Crank-Nicolson proposals that are reversible for a multivariate t about `centre`.

    At step 1 a proposal forgets all but the current distance from the centre; a small step is a random walk.
    """
    rng, root, step = sweep.rng("scalars"), state["root"], float(state["step"])
    power = (_DEGREES + centre.size) / 2
    white = blas.dtrsv(root.T, state["position"] - centre, trans=1)
    for _ in range(max(least, min(round(step**-2), _MAX_MOVES))):
        distance = _DEGREES + white @ white
        noise = step * math.sqrt(distance / (2 * rng.standard_gamma(power))) * rng.standard_normal(centre.size)
        proposal = math.sqrt(1 - step * step) * white + noise
        position = centre + root @ proposal
        log_density = density(position)
        gain = log_density - float(state["log_density"]) + power * math.log((_DEGREES + proposal @ proposal) / distance)
        accepted = gain > -rng.standard_exponential()
        if accepted:
            white, state["position"], state["log_density"] = proposal, position, np.array(log_density)
        if sweep.adapting:
            change = (accepted - _ACCEPTANCE) / math.sqrt(25 + sweep.index)
            state["step"] = np.array(min(max(state["step"] * math.exp(change), 0.01), 1.0))


def learn_shape(state: State, draws: int) -> None:
    """Blend the latest of `draws` warm-up draws into the approximation's mean and covariance."""
    share = 1 / (_DRAWS_WORTH * state["centre"].size + draws)
    offset, root = state["position"] - state["centre"], state["root"]
    state["centre"] = state["centre"] + share * offset
    state["root"] = np.linalg.cholesky((1 - share) * (root @ root.T + share * np.outer(offset, offset)))


def newton_centre(state: State, density: Density) -> np.ndarray:
    """The mode of a density that has drifted from the approximation. It must not depend on the current position."""
    centre, root = state["centre"], state["root"]
    rise = np.array([density(centre + axis) for axis in root.T]) - density(centre)
    return centre + root @ np.where(np.isfinite(rise), rise + 0.5, 0.0)
