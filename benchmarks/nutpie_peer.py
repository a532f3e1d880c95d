"""Runs a NumPyro script with nutpie in place of NumPyro's NUTS, so that both peers sample one compiled density.

usage: python benchmarks/nutpie_peer.py SCRIPT [its arguments]
"""

import runpy
import sys

import jax
import numpy as np
import numpyro
import nutpie
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import initialize_model
from nutpie.compiled_pyfunc import from_pyfunc


class Nutpie:
    """The part of `numpyro.infer.MCMC` that a script needs. nutpie keeps its own defaults for adaptation."""

    def __init__(self, kernel, num_warmup, num_samples, num_chains, **_):
        self.kernel, self.draws, self.chains = kernel, num_samples, num_chains
        self.tune = num_warmup if num_warmup < 100 else None  # a run that only times the compiling

    def run(self, key, **_):
        info = initialize_model(key, self.kernel.model, init_strategy=self.kernel._init_strategy)
        start, unravel = ravel_pytree(info.param_info.z)
        gradient = jax.jit(jax.value_and_grad(lambda x: -info.potential_fn(unravel(x))))

        def density(x):
            value, slope = gradient(x)
            return float(value), np.asarray(slope)

        model = from_pyfunc(
            start.size,
            lambda: density,
            lambda *_: lambda x: {"x": x.copy()},
            [np.dtype(float)],
            [(start.size,)],
            ["x"],
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(start, 0.01),
        )
        options = {"cores": 1, "seed": 1, "progress_bar": False, "save_warmup": False}
        self.trace = nutpie.sample(model, draws=self.draws, tune=self.tune, chains=self.chains, **options)
        self.constrain = jax.jit(jax.vmap(lambda x: info.postprocess_fn(unravel(x))))

    def get_samples(self, **_):
        chains = [self.constrain(chain) for chain in self.trace.posterior["x"].to_numpy()]
        return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}

    def get_extra_fields(self):
        stats = self.trace.sample_stats
        return {"num_steps": stats["n_steps"].to_numpy(), "diverging": stats["diverging"].to_numpy()}


if __name__ == "__main__":
    numpyro.infer.MCMC, sys.argv = Nutpie, sys.argv[1:]
    runpy.run_path(sys.argv[0], run_name="__main__")
