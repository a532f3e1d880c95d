"""A bare loop over a model's sweeps, with no engine and no store."""

from collections.abc import Sequence

import numpy as np

from raysampler.contract.model import Model, Sweep


def bare_draws(
    model: Model,
    *,
    draws: int,
    chains: int = 2,
    warmup: int = 0,
    thin: int = 1,
    seed: int = 1,
    threads: int = 1,
    names: Sequence[str] | None = None,
) -> dict[str, np.ndarray]:
    """Arrays of (chain, draw, ...) by name: what `sample` stores, given the same arguments."""
    names = names or [name for name, variable in model.variables().items() if not variable.optional]
    kept: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for chain in range(chains):
        state = model.start(Sweep(seed, chain, 0, warmup, threads))
        for index in range(1, warmup + draws * thin + 1):
            sweep = Sweep(seed, chain, index, warmup, threads)
            model.sweep(state, sweep)
            if index > warmup and (index - warmup) % thin == 0:
                draw = model.record(state, sweep, names)
                for name in names:
                    kept[name].append(np.array(draw[name]))
    return {name: np.reshape(rows, (chains, draws, *rows[0].shape)) for name, rows in kept.items()}
