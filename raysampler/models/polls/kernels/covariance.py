"""sigma_alpha = h root (A'A)^-1 root', which is IW(df, h root root') when the Bartlett factor A has its prior."""

import math
from functools import partial

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.contract.priors import LogNormal
from raysampler.models.polls.design import Design
from raysampler.models.polls.kernels.support import Filtered, log_evidence
from raysampler.models.polls.periods import Pooled
from raysampler.models.polls.space import correlation
from raysampler.moves.gaussian import cholesky_factor, invert_factor
from raysampler.moves.metropolis import random_walk
from raysampler.moves.wishart import draw_bartlett

_PROPOSALS = 2  # for h and m, in a sweep


def informative_basis(design: Design) -> np.ndarray:
    """Contrasts of the units that the polls inform separately, the best informed first.

    Any basis gives the same posterior. In this one a row of A disturbs only directions that the polls know less about.
    """
    prior, to_series = design.scales.get("m", 1.0), design.to_series
    reach = prior.median if isinstance(prior, LogNormal) else prior
    totals = np.bincount(design.polls.series, 1 / design.polls.variance, len(to_series))
    totals[:-1] += 0.01 * totals.mean()  # keeps unpolled units in the basis
    half = cholesky_factor(to_series.T * totals @ to_series)
    _, vectors = np.linalg.eigh(half.T @ correlation(design.distance, reach, design.kernel) @ half)
    return np.ascontiguousarray((half @ vectors).T[::-1])


def correlation_root(design: Design, state: State) -> np.ndarray:
    """A square root (series, unit) of the correlation at m that is triangular in the basis, and so smooth in m."""
    in_basis = state["to_basis"] @ correlation(design.distance, float(state["m"]), design.kernel) @ state["to_basis"].T
    return state["from_basis"] @ cholesky_factor(in_basis)


def loading(state: State, inverse_bartlett: np.ndarray) -> np.ndarray:
    return math.sqrt(state["h"]) * (inverse_bartlett.T @ state["root"].T)


def draw_bartlett_given_steps(design: Design, state: State, steps: np.ndarray, key: int) -> None:
    """A'A ~ Wishart(df + T, (I + x x')^-1), given the whitened `steps` x (unit, T).

    It does most where the rows' update does least: when the polls pin the steps down.
    """
    scatter = steps @ steps.T
    scatter.flat[:: design.units + 1] += 1
    state["bartlett"] = draw_bartlett(key, design.chi_df + steps.shape[1]) @ invert_factor(cholesky_factor(scatter))


def draw_h_and_m(design: Design, state: State, pooled: Pooled, sweep: Sweep) -> Filtered:
    """Metropolis steps on prior * p(readings | h, m, A), the support integrated out. Returns the filter reached."""
    inverse = invert_factor(state["bartlett"])
    filtered = Filtered(design, state, loading(state, inverse), pooled)
    names = [name for name in ("h", "m") if name in design.learned]
    if not names:
        return filtered

    def log_density(values: State, filtered: Filtered) -> float:
        prior = sum(design.learned[name].log_density(math.log(values[name])) for name in names)
        return prior + log_evidence(design, values, filtered)

    def propose(density: float, jump: np.ndarray) -> tuple[float, tuple[State, Filtered, float]]:
        moved = state | {name: np.array(state[name] * math.exp(by)) for name, by in zip(names, jump, strict=True)}
        if "m" in names:
            moved["root"] = correlation_root(design, moved)
        proposed = Filtered(design, moved, loading(moved, inverse), pooled)
        rise = log_density(moved, proposed) - density
        return rise, (moved, proposed, density + rise)

    density, rng = log_density(state, filtered), sweep.rng("h and m")
    for _ in range(_PROPOSALS):
        accepted = random_walk(partial(propose, density), state["proposal"], rng, sweep.tuning)
        sweep.tally(accepted is not None)
        if accepted:
            moved, filtered, density = accepted
            state.update(moved)
    return filtered
