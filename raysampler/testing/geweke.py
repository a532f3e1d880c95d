"""Geweke's joint-distribution test, in a form whose standard errors need no estimate of autocorrelation."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from scipy.stats import rankdata

from raysampler.contract.model import State, Sweep
from raysampler.errors import InputError

Data = TypeVar("Data")

LIMIT = 4.5
"""In standard errors. Of 100 normal scores, all stay below it 999 times in 1,000."""

_FRESH_PER_CHAIN = 4
_FEWEST_CHAINS = 30  # with fewer, the scores' tails are much heavier than a normal's


def geweke_z(
    draw_prior: Callable[[np.random.Generator], State],
    draw_data: Callable[[State, np.random.Generator], Data],
    advance: Callable[[State, Data, Sweep], object],
    statistics: Callable[[State, Data], Mapping[str, Any]],
    *,
    chains: int = 200,
    sweeps: int = 20,
    seed: int = 0,
) -> dict[str, float]:
    """Each statistic's drift from its prior distribution, in Monte Carlo standard errors.

    Independent chains start at `draw_prior(rng)`, then alternate `draw_data(state, rng)` with
    `advance(state, data, sweep)`. A right sampler keeps every chain at the joint distribution. Each number in the
    dict `statistics(state, data)` is compared with fresh joint draws through its rank and squared centred rank, so
    heavy tails do no harm. Statistics that involve the data catch a sampler that ignores them.
    """
    if chains < _FEWEST_CHAINS or sweeps < 1:
        raise InputError(f"Geweke's test needs at least {_FEWEST_CHAINS} chains of 1 sweep, not {chains} of {sweeps}.")
    rng = np.random.default_rng(seed)
    fresh, visited = [], []
    for _ in range(_FRESH_PER_CHAIN * chains):
        state = draw_prior(rng)
        fresh.append(_numbers(statistics(state, draw_data(state, rng)), "in a draw from the prior"))
    for chain in range(chains):
        state = draw_prior(rng)
        for index in range(1, sweeps + 1):
            data = draw_data(state, rng)
            advance(state, data, Sweep(seed, chain, index))
            visited.append(_numbers(statistics(state, data), f"after sweep {index} of chain {chain}"))
    scores = {}
    for name in fresh[0]:
        pooled = [row[name] for row in fresh + visited]
        prior, chained = np.split((rankdata(pooled) - 0.5) / len(pooled) - 0.5, [len(fresh)])
        for power, label in ((1, name), (2, f"{name} spread")):
            expected, found = prior**power, (chained**power).reshape(chains, sweeps).mean(1)
            error = np.sqrt(expected.var(ddof=1) / expected.size + found.var(ddof=1) / found.size)
            scores[label] = float((found.mean() - expected.mean()) / max(error, 1e-12))
    return scores


def failures(scores: Mapping[str, float]) -> dict[str, float]:
    """The scores beyond LIMIT."""
    return {name: round(float(z), 1) for name, z in scores.items() if not abs(z) < LIMIT}


def check_geweke(scores: Mapping[str, float]) -> None:
    """Raise AssertionError, naming the worst statistics first, if any of `geweke_z`'s scores is beyond LIMIT."""
    if failed := sorted(failures(scores).items(), key=lambda item: -abs(item[1])):
        drifts = ", ".join(f"{name} by {z:+}" for name, z in failed)
        raise AssertionError(
            f"The chains drift from the joint distribution, in standard errors: {drifts}. "
            "Check those variables' conditionals, and that draw_prior and draw_data simulate the same model."
        )


def _numbers(statistics: Mapping[str, Any], where: str) -> dict[str, float]:
    """Copies, since a statistic may be a view of the state."""
    if not statistics:
        raise InputError("`statistics` returned nothing to compare. Return a dict of numbers.")
    for name, value in statistics.items():
        if np.size(value) != 1:
            raise InputError(f"The statistic '{name}' has shape {np.shape(value)}. Give one element, or a sum.")
        if not np.isfinite(value):
            raise AssertionError(f"The statistic '{name}' is not finite {where}.")
    return {name: float(np.asarray(value).item()) for name, value in statistics.items()}
