"""A bare loop over a model's sweeps, with no engine and no store."""

import numpy as np

from raysampler.contract.model import Sweep


def bare_draws(model, *, draws, chains=2, warmup=0, thin=1, seed=1, threads=1, names=None):
    """Arrays of (chain, draw, ...) by name. The engine must give exactly these."""
    names = names or [name for name, variable in model.variables().items() if not variable.optional]
    kept = {name: [] for name in names}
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


def assert_same_draws(run, expected):
    """`expected` is another run, or arrays from `bare_draws`."""
    posterior = run["posterior"]
    expected = expected["posterior"].data_vars if hasattr(expected, "children") else expected
    assert posterior.data_vars
    for name, values in posterior.data_vars.items():
        np.testing.assert_array_equal(values, np.asarray(expected[name], values.dtype), err_msg=name, strict=True)
