"""The Brooks-Gelman diagnostics of a run: corrected, multivariate, and against run length."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from raysampler.analysis.access import Names, Run, opened, select
from raysampler.diagnostics.blocks import apply_to_variables, parameter_count
from raysampler.diagnostics.convergence import FEWEST_DRAWS, Columns, in_batches
from raysampler.diagnostics.labels import parameter_labels
from raysampler.diagnostics.scale_reduction import multivariate_scale_reduction, scale_reduction
from raysampler.engine.origin import GivenModel
from raysampler.engine.reductions import reductions
from raysampler.errors import InputError

_MOST_JOINT = 300
_JOINT_BYTES = 256 << 20


def brooks_gelman(
    run: Run | xr.DataArray,
    variables: Names = None,
    *,
    lengths: int | Sequence[int] = 1,
    discard_half: bool = False,
    confidence: float = 0.95,
    address: str | None = None,
    model: GivenModel = None,
) -> xr.Dataset:
    """`psrf` and its `upper` limit by (length, parameter), and the `multivariate` factor by length.

    `lengths` lists the run lengths to judge, or counts evenly spaced ones. `discard_half` uses only the second half
    of each, as coda does by default. `variables` defaults to the identified ones. The multivariate factor covers the
    smallest of them, up to 300 parameters; its `variables` attribute names them. `multivariate_coda` is coda's form.
    """
    run = opened(run)
    chosen = [one for one in select(run, variables, model) if parameter_count(one)]
    chosen = [one for one in chosen if variables or one.attrs.get("identified", 1)]
    if not chosen or chosen[0].sizes["chain"] < 2:
        raise InputError("The Brooks-Gelman diagnostics compare chains: they need two or more, and a variable.")
    if not 0 < confidence < 1:
        raise InputError(f"confidence is {confidence:g}, but should be between 0 and 1.")
    ends = _ends(lengths, chosen[0].sizes["draw"])
    windows = [slice(end - end // 2 if discard_half else 0, end) for end in ends]
    with reductions(run, address) as scheduler:
        statistics = partial(in_batches, partial(_factors, windows=windows, confidence=confidence))
        results = apply_to_variables(statistics, chosen, scheduler)

    def gathered(name: str) -> tuple[tuple[str, str], np.ndarray]:
        rows = [np.concatenate([results[str(one.name)][f"{name}/{end}"].ravel() for one in chosen]) for end in ends]
        return ("length", "parameter"), np.array(rows)

    joint = _smallest(chosen)
    factors = np.full((len(ends), 2), np.nan)
    if joint:
        draws = np.concatenate([one.values.reshape(*one.shape[:2], -1) for one in joint], axis=2)
        factors[:] = [multivariate_scale_reduction(draws[:, window]) for window in windows]
    covered = {"variables": [str(one.name) for one in joint]}
    return xr.Dataset(
        {
            "psrf": gathered("psrf"),
            "upper": gathered("upper"),
            "multivariate": ("length", factors[:, 0], covered),
            "multivariate_coda": ("length", factors[:, 1], covered),
        },
        {
            "length": ends,
            "parameter": np.array([label for one in chosen for label in parameter_labels(one, readable=False)], object),
        },
    )


def _ends(lengths: int | Sequence[int], draws: int) -> list[int]:
    if isinstance(lengths, int):
        spaced = (draws * step // lengths for step in range(1, lengths + 1))
        lengths = [end for end in spaced if end >= FEWEST_DRAWS]
    ends = sorted({int(end) for end in lengths})
    if not ends or ends[0] < FEWEST_DRAWS or ends[-1] > draws:
        raise InputError(f"Run lengths must lie between {FEWEST_DRAWS} and the run's {draws} draws a chain.")
    return ends


def _factors(series: np.ndarray, windows: Sequence[slice], confidence: float) -> Columns:
    columns = {}
    for window in windows:
        factors = scale_reduction(series[:, :, window].transpose(1, 2, 0), confidence)
        columns[f"psrf/{window.stop}"], columns[f"upper/{window.stop}"] = factors
    return columns


def _smallest(variables: list[xr.DataArray]) -> list[xr.DataArray]:
    """Those that fit in one multivariate factor, which holds their draws in memory."""
    chains, draws = variables[0].shape[:2]
    ordered = sorted(variables, key=parameter_count)
    room = min(_MOST_JOINT, _JOINT_BYTES // (8 * chains * draws))
    return ordered[: np.searchsorted(np.cumsum([parameter_count(one) for one in ordered]), room, side="right")]
