"""Short runs that need no store, such as folds and calibration fits."""

import math

import numpy as np
import xarray as xr

from raysampler.contract.model import Model
from raysampler.diagnostics.verdict import judge
from raysampler.engine import stopping
from raysampler.engine.chain import Batch, Failure, Job, Request
from raysampler.engine.sampling import Sampling
from raysampler.errors import SamplingError


def sample_in_memory(model: Model, sampling: Sampling) -> xr.Dataset:
    """The posterior group of a short run in this process, with no store."""
    job = Job(model, sampling)
    pieces: list[list[Batch]] = [[] for _ in range(sampling.chains)]
    target = 0
    while True:
        target = stopping.next_check(sampling, target + 1)
        for chain, batches in enumerate(pieces):
            while not batches or sampling.draws_after(batches[-1].sweeps) < target:
                batch = job.advance(Request(chain, batches[-1].checkpoint if batches else None, target, math.inf))
                if isinstance(batch, Failure):
                    raise SamplingError(f"Chain {chain} failed at sweep {batch.sweep}: {batch.cause}.")
                batches.append(batch)
        until, last = sampling.until, target == sampling.draws
        if last or (
            until and stopping.promising(stopping.estimates(job.watched, [b[-1].moments for b in pieces]), until)
        ):
            posterior = job.layout.label(_joined(pieces), "posterior")
            if last or (until and judge(posterior, until.rhat, until.ess, stop_early=True).converged):
                return posterior


def _joined(pieces: list[list[Batch]]) -> dict[str, np.ndarray]:
    joined = {}
    for name in pieces[0][0].draws:
        rows = np.concatenate([batch.draws[name] for batches in pieces for batch in batches])
        joined[name] = rows.reshape(len(pieces), len(rows) // len(pieces), *rows.shape[1:])
    return joined
