"""Sums over groups of areas, of plain arrays and of draws that stay in their store.

`member` is (groupings, J): each area's group in each grouping, or -1. The groups are numbered through all groupings.
"""

import dask.array as da
import numpy as np
import xarray as xr
from scipy import sparse

CELL = ("time", "area", "outcome")


def add_up(values: np.ndarray, member: np.ndarray, groups: int) -> np.ndarray:
    """From (..., J, M) to (..., groups, M). An area that is in no group may hold anything."""
    grouping, area = np.nonzero(member >= 0)
    matrix = sparse.csr_array((np.ones(len(area)), (member[grouping, area], area)), (groups, member.shape[1]))
    by_area = np.moveaxis(values, -2, 0)
    sums = matrix @ by_area.reshape(len(by_area), -1)
    return np.moveaxis(sums.reshape(groups, *by_area.shape[1:]), 0, -2)


def weighted_sums(means: xr.DataArray, weights: np.ndarray, member: np.ndarray, groups: int) -> xr.DataArray:
    """Weight times mean, with `group` in place of `area`. `weights` broadcast to (T, J, M). Chunks are read once."""
    means = means.transpose(..., *CELL)
    weights, dims = np.broadcast_to(weights, means.shape[-3:]), tuple(map(str, means.dims))
    summed = (*dims[:-2], "group", "outcome")
    if means.chunks is None:
        sums = add_up(means.data * weights, member, groups)
    else:
        cuts = means.chunks
        sums = da.blockwise(
            _part,
            ("area", *summed),
            *(means.data, dims),
            *(da.from_array(weights, cuts[-3:]), CELL),
            *(da.from_array(member, (-1, cuts[-2])), ("grouping", "area")),
            groups=groups,
            new_axes={"group": groups},
            adjust_chunks={"area": 1},
            concatenate=True,
            meta=np.empty((0,) * (len(dims) + 1)),
        ).sum(axis=0)
    return xr.DataArray(sums, {name: one for name, one in means.coords.items() if "area" not in one.dims}, summed)


def _part(means: np.ndarray, weights: np.ndarray, member: np.ndarray, groups: int) -> np.ndarray:
    return add_up(means * weights, member, groups)[None]
