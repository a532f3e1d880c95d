"""The draws that plots need, read in bounded memory."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from raysampler.analysis.access import Run, posterior_of
from raysampler.contract.capabilities import check_kind
from raysampler.diagnostics.blocks import apply_to_variables, by_draw
from raysampler.diagnostics.convergence import Columns, in_batches
from raysampler.errors import InputError, suggest
from raysampler.readers.ids import as_label, locate
from raysampler.store.reading import as_run

MOST_DRAWS = 4000


def opened(source: Run, kind: str | None, *needs: str, most: int | None = MOST_DRAWS) -> xr.DataTree:
    """A run of this `kind` (any if None) that kept the variables in `needs`, thinned to about `most` draws in all."""
    run = as_run(source)
    if kind:
        check_kind(run, kind)
    posterior = posterior_of(run)
    for name in needs:
        if name not in posterior:
            raise InputError(f"This needs '{name}', which the run did not keep. Sample again with it in `keep`.")
    return thinned(run, most) if most else run


def thinned(run: xr.DataTree, most: int) -> xr.DataTree:
    sizes = run["posterior"].sizes
    step = min(-(-sizes["chain"] * sizes["draw"] // most), sizes["draw"])
    return run if step == 1 else run.isel(draw=slice(step - 1, None, step))


def settings_of(run: xr.DataTree) -> dict[str, Any]:
    return json.loads(run.attrs.get("settings", "{}"))


def estimate(draws: xr.DataArray, level: float) -> xr.Dataset:
    """The median as `centre`, the central interval `lower` to `upper`, and the probability of being `positive`."""
    check_level(level)

    def statistics(series: np.ndarray) -> Columns:
        lower, centre, upper = np.quantile(series, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
        return {"centre": centre, "lower": lower, "upper": upper, "positive": (series > 0).mean(axis=1)}

    return reduced(draws, statistics).assign_attrs(level=level)


def reduced(draws: xr.DataArray, statistics: Callable[[np.ndarray], Columns]) -> xr.Dataset:
    """`statistics` of (parameter, draw) arrays, which pool the chains, under the labels of one draw."""

    def of_block(block: np.ndarray) -> Columns:
        return in_batches(lambda series: statistics(series.reshape(len(series), -1)), block)

    columns = apply_to_variables(of_block, [draws.rename("draws")])["draws"]
    one = by_draw(draws).isel(chain=0, draw=0, drop=True)
    return xr.Dataset({name: (one.dims, values) for name, values in columns.items()}, one.coords)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but must lie between 0 and 1, such as 0.9.")


def positions(wanted: Any, known: Sequence[Any] | np.ndarray | xr.DataArray, noun: str) -> list[int]:
    """Where one label, or each of several, stands among the run's own."""
    several = np.ndim(wanted) > 0
    labels = [as_label(label) for label in (np.asarray(wanted) if several else [np.asarray(wanted).item()])]
    if not labels:
        raise InputError(f"No {noun} is given. Name at least one.")
    names = [as_label(label) for label in np.asarray(known)]
    found = locate(labels, names)
    for missing in np.flatnonzero(found < 0)[:1]:
        raise InputError(f"The run has no {noun} '{labels[missing]}'. {suggest(labels[missing], dict.fromkeys(names))}")
    return found.tolist()
