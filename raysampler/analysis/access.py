"""Reaching a run's draws: which variables, in what order, and where the work is done."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from raysampler.contract.model import Draw
from raysampler.diagnostics.blocks import by_draw
from raysampler.engine.origin import GivenModel, method_of
from raysampler.errors import InputError, suggest
from raysampler.store.reading import as_run

Run = xr.DataTree | str | Path
"""An open run, or the path or URL of its store."""

Names = str | Sequence[str] | None

_BATCH_BYTES = 64 << 20


def opened(source: Run | xr.DataArray) -> xr.DataTree:
    """A run; or the draws of one quantity, such as a derived one, as a run of that variable alone."""
    if not isinstance(source, xr.DataArray):
        return as_run(source)
    if not {"chain", "draw"} <= set(source.dims):
        raise InputError(f"Draws need the dimensions chain and draw, but these have {source.dims}.")
    return xr.DataTree.from_dict({"posterior": source.to_dataset(name=source.name or "value")})


def posterior_of(run: xr.DataTree) -> xr.Dataset:
    posterior = run["posterior"].to_dataset() if "posterior" in run.children else xr.Dataset()
    if not posterior.sizes.get("draw"):
        raise InputError("The run has no draws yet. Wait for its warm-up to end, or continue it with `resume`.")
    return posterior


def select(run: xr.DataTree, names: Names, model: GivenModel = None) -> list[xr.DataArray]:
    """The named variables of any sampled group, or derived ones. None gives all of the posterior."""
    posterior = posterior_of(run)
    groups = [posterior]
    if names:
        groups += [run[group].to_dataset() for group in ("sample_stats", "log_likelihood") if group in run.children]
    stored = {
        str(name): variable
        for group in reversed(groups)
        for name, variable in group.data_vars.items()
        if {"chain", "draw"} <= set(variable.dims)
    }
    chosen = [names] if isinstance(names, str) and names else list(dict.fromkeys(names or sorted(stored)))
    unstored = [name for name in chosen if name not in stored]
    derived = method(run) if unstored and (method := method_of(run, "derived", model)) else {}
    for name in unstored:
        if name not in derived:
            raise InputError(f"The run stores no variable '{name}'. {suggest(name, [*stored, *derived])}")
        stored[name] = derived[name](run).rename(name)
    return [by_draw(stored[name]) for name in chosen]


def spaced_draws(posterior: xr.Dataset, names: Sequence[str], most: int) -> Iterator[Draw]:
    """About `most` draws, evenly spaced in every chain, and read a few at a time."""
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    count = min(length, -(-most // chains))
    positions = (np.arange(1, count + 1) * length) // count - 1
    wanted = posterior[list(names)]
    step = max(1, _BATCH_BYTES * chains * length // max(1, wanted.nbytes))
    for chain in range(chains):
        for first in range(0, count, step):
            batch = wanted.isel(chain=chain, draw=positions[first : first + step]).transpose("draw", ...).compute()
            arrays = {name: batch[name].values for name in names}
            for row in range(batch.sizes["draw"]):
                yield {name: array[row] for name, array in arrays.items()}
