"""Geweke's joint-distribution test, in a form whose standard errors need no estimate of autocorrelation."""

import numpy as np

from raysampler.contract.model import Sweep

LIMIT = 4.5  # a right sampler passes 100 statistics 999 times in 1,000


def geweke_z(draw_prior, draw_data, advance, statistics, *, chains, sweeps, seed=0):
    """Each statistic's drift from its prior distribution, in Monte Carlo standard errors.

    Independent chains start at `draw_prior(rng)`, then alternate `draw_data(state, rng)` with
    `advance(state, data, sweep)`. A right sampler keeps every chain at the joint distribution. Each number in the
    dict `statistics(state, data)` is compared with fresh joint draws through its rank and squared centred rank, so
    heavy tails do no harm. Statistics that involve the data catch a sampler that ignores them.
    """
    rng = np.random.default_rng(seed)
    fresh, visited = [], []
    for _ in range(4 * chains):
        state = draw_prior(rng)
        fresh.append(statistics(state, draw_data(state, rng)))
    for chain in range(chains):
        state = draw_prior(rng)
        for index in range(1, sweeps + 1):
            data = draw_data(state, rng)
            advance(state, data, Sweep(seed, chain, index))
            visited.append(statistics(state, data))
    scores = {}
    for name in fresh[0]:
        prior = np.array([float(row[name]) for row in fresh])
        chained = np.array([float(row[name]) for row in visited])
        assert np.isfinite(chained).all(), f"{name} is not finite"
        pooled = np.sort(np.concatenate([prior, chained]))
        ranks = [
            (np.searchsorted(pooled, x, "left") + np.searchsorted(pooled, x, "right")) / (2 * pooled.size) - 0.5
            for x in (prior, chained.reshape(chains, sweeps))
        ]
        for power, label in ((1, name), (2, f"{name} spread")):
            a, b = ranks[0] ** power, (ranks[1] ** power).mean(1)
            error = np.sqrt(a.var(ddof=1) / a.size + b.var(ddof=1) / b.size)
            scores[label] = (b.mean() - a.mean()) / max(error, 1e-12)
    return scores


def failures(scores):
    return {name: round(float(z), 1) for name, z in scores.items() if not abs(z) < LIMIT}
