"""Short runs that need no store, such as folds and calibration fits."""

import numpy as np
import xarray as xr

from raysampler.contract.model import Model
from raysampler.diagnostics.verdict import judge
from raysampler.engine import stopping
from raysampler.engine.chain import Chain, Job, ModelError
from raysampler.engine.sampling import Sampling, Until
from raysampler.errors import SamplingError


def sample_in_memory(model: Model, sampling: Sampling) -> xr.Dataset:
    """The posterior group of a short run in this process, with no store."""
    job, until = Job(model, sampling), sampling.until or Until()
    chains: dict[int, Chain] = {}
    watches = [stopping.Watch(job) for _ in range(sampling.chains)]
    batches: list[list[dict[str, np.ndarray]]] = [[] for _ in watches]

    def advance(count: int) -> None:
        for number, watch in enumerate(watches):
            try:
                chain = chains[number] = chains.get(number) or Chain(job, number)
                while chain.draws < count:
                    batches[number].append(chain.advance(sampling.sweeps_for(count)))
                    if sampling.until:
                        watch.add(batches[number][-1])
            except ModelError as error:
                raise SamplingError(f"Chain {number} failed at sweep {error.sweep}: {error.cause}.") from None

    def posterior(count: int) -> xr.Dataset:
        arrays = {name: np.concatenate([b[path] for own in batches for b in own]) for name, path in job.paths.items()}
        shaped = {name: rows.reshape(sampling.chains, count, *rows.shape[1:]) for name, rows in arrays.items()}
        return job.layout.label(shaped, "posterior")

    def passes(count: int) -> bool:
        advance(count)
        found = stopping.estimates(job, [watch.moments.digest() for watch in watches], count)
        if not stopping.promising(found, sampling, until, count):
            return False
        return judge(
            posterior(count), until.rhat, until.ess, stop_early=True, superchains=sampling.superchains
        ).converged

    advance(count := stopping.stopping_count(sampling, 0, passes))
    return posterior(count)
