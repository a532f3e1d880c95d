"""Names of single parameters, such as mu[2019, 53033, live], from the user's own labels."""

import numpy as np
import xarray as xr


def parameter_dims(variable: xr.DataArray) -> list[str]:
    return [str(dim) for dim in variable.dims if dim not in ("chain", "draw")]


def axis_labels(variable: xr.DataArray, dim: str, readable: bool = True) -> list[str]:
    """A dimension's labels as text, from any coordinate DIM_label. Dates lose a time that is always midnight."""
    values = variable[f"{dim}_label" if readable and f"{dim}_label" in variable.coords else dim].values
    if values.dtype.kind == "M":
        whole_days = (values == values.astype("datetime64[D]")).all()
        return np.datetime_as_string(values, unit="D" if whole_days else "s").tolist()
    return [str(value) for value in values]


def parameter_labels(variable: xr.DataArray, positions: np.ndarray | None = None, readable: bool = True) -> list[str]:
    """The labels of every parameter, or of those at `positions` in a flattened draw. Tables for programs keep ids."""
    axes = [np.array(axis_labels(variable, dim, readable), object) for dim in parameter_dims(variable)]
    name = str(variable.name)
    if not axes:
        return [name]
    shape = [len(axis) for axis in axes]
    index = np.unravel_index(np.arange(np.prod(shape)) if positions is None else positions, shape)
    parts = (axis[at] for axis, at in zip(axes, index, strict=True))
    return [f"{name}[{', '.join(labels)}]" for labels in zip(*parts, strict=True)]
