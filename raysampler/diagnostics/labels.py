"""Names of single parameters, such as mu[2019, 53033, live], from the user's own labels."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import xarray as xr


def parameter_dims(variable: xr.DataArray) -> list[str]:
    return [str(dim) for dim in variable.dims if dim not in ("chain", "draw")]


def axis_labels(variable: xr.DataArray, dim: str) -> list[str]:
    """The labels along a dimension as text. Dates lose a time of day that is always midnight."""
    values = variable[dim].values
    if values.dtype.kind == "M":
        whole_days = (values == values.astype("datetime64[D]")).all()
        return np.datetime_as_string(values, unit="D" if whole_days else "s").tolist()
    return [str(value) for value in values]


def parameter_label(variable: xr.DataArray, index: Sequence[int]) -> str:
    parts = [axis_labels(variable, dim)[at] for dim, at in zip(parameter_dims(variable), index, strict=True)]
    return _join(variable, parts)


def parameter_labels(variable: xr.DataArray) -> list[str]:
    """Every parameter's label, in the order of a flattened draw."""
    axes = [axis_labels(variable, dim) for dim in parameter_dims(variable)]
    return [_join(variable, parts) for parts in product(*axes)]


def _join(variable: xr.DataArray, parts: Sequence[str]) -> str:
    return f"{variable.name}[{', '.join(parts)}]" if parts else str(variable.name)
