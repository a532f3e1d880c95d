"""Each built-in model on a small simulated data set."""

import hashlib
import time

import numpy as np

from raysampler.models.registry import model_class
from tests.support.chains import bare_draws


def small_model(kind):
    cls = model_class(kind)
    return cls.from_inputs(cls.simulate(np.random.default_rng(0), **cls.sizes).inputs)


def thin_for(model, draws, seconds):
    """A thinning that makes a chain last about this long here, so that there is time to disturb it."""
    bare_draws(model, draws=2, chains=1)
    began = time.process_time()
    bare_draws(model, draws=1, thin=20, chains=1)
    return max(round(seconds / draws / ((time.process_time() - began) / 20)), 1)


def digest(arrays):
    """A fingerprint of (chain, draw, ...) arrays by name."""
    total = hashlib.sha256()
    for name in sorted(arrays):
        total.update(name.encode() + np.ascontiguousarray(arrays[name], float).tobytes())
    return total.hexdigest()
