"""A run's labelled estimates as CSV or Parquet, or its draws as netCDF, without holding the draws in memory."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from raysampler.analysis.access import Names, Run, opened, select
from raysampler.analysis.destinations import check_destination, replacing
from raysampler.analysis.summary import QUANTILES, Estimates, summarise
from raysampler.analysis.tables import write_csv
from raysampler.diagnostics.labels import parameter_dims
from raysampler.engine.origin import GivenModel, method_of
from raysampler.errors import InputError

SUFFIXES = {"csv": ".csv", "parquet": ".parquet", "netcdf": ".nc"}
_SAMPLED = ("posterior", "sample_stats", "log_likelihood")
_GROUPS = (*_SAMPLED, "observed_data", "constant_data")


def export(
    run: Run | xr.DataArray,
    path: str | Path,
    variables: Names = None,
    *,
    quantiles: Sequence[float] = QUANTILES,
    address: str | None = None,
    model: GivenModel = None,
) -> Path:
    """Write estimates to a .csv or .parquet file, a row a parameter and a column a label, or draws to a .nc file."""
    run = opened(run)
    path = check_destination(path, run)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES.values():
        raise InputError(f"Cannot tell what to write to {path}. End its name in .csv, .parquet or .nc.")
    if suffix == ".nc":
        _write_netcdf(run, path, variables, model)
        return path
    names = variables or exported_by_default(run, model)
    estimates = summarise(run, names, quantiles=quantiles, address=address, model=model).estimates
    parts = _long_table(estimates, [_further_columns(run, one, model) for one in estimates])
    if suffix == ".csv":
        write_csv(parts, path)
    else:
        _write_parquet(parts, path)
    return path


def exported_by_default(run: xr.DataTree, model: GivenModel = None) -> list[str]:
    """The posterior's variables, and then any derived ones that the model adds."""
    stored, more = [str(one.name) for one in select(run, None)], method_of(run, "also_exported", model)
    return stored + list(more(run) if more else ())


def _further_columns(run: xr.DataTree, one: Estimates, model: GivenModel) -> dict[str, xr.Variable]:
    """The model's own columns for a variable. Each has some or all of the dimensions of one draw."""
    if not (method := method_of(run, "export_columns", model)):
        return {}
    draw = one.variable.isel(chain=0, draw=0, drop=True)
    summary = xr.Dataset({name: (draw.dims, rows.reshape(draw.shape)) for name, rows in one.columns.items()})
    columns = method(run, str(draw.name), summary.assign_coords(draw.coords))
    return {str(name): column.variable.compute() for name, column in columns.data_vars.items()}


def _long_table(estimates: list[Estimates], further: list[dict[str, xr.Variable]]) -> Iterator[pd.DataFrame]:
    """Parts with the same columns and types. A label or a further column that a variable lacks is empty."""
    labels = [_label_columns(one.variable) for one in estimates]
    widest_first = sorted(labels, key=len, reverse=True)
    blanks = {name: values[:0] for columns in widest_first for name, (_, values) in columns.items()}
    spare = {name: _nullable(column.values.ravel()[:0]) for added in further for name, column in added.items()}
    for one, own, added in zip(estimates, labels, further, strict=True):
        for span in one.spans():
            index = np.unravel_index(span, one.variable.shape[2:] or (1,))
            columns: dict[str, Any] = {"variable": str(one.variable.name)}
            for name, blank in blanks.items():
                header = f"{name}_label" if name in ("variable", *one.columns, *spare) else name
                if name in own:
                    axis, values = own[name]
                    columns[header] = values.take(index[axis])
                else:
                    columns[header] = blank.take(np.full(len(span), -1), allow_fill=True)
            columns |= {name: column[span] for name, column in one.columns.items()}
            places = dict(zip(parameter_dims(one.variable), index, strict=False))
            for name, blank in spare.items():
                if name in added:
                    values = added[name].values[tuple(places[str(dim)] for dim in added[name].dims)]
                    columns[name] = _nullable(np.broadcast_to(values, span.shape))
                else:
                    columns[name] = blank.take(np.full(len(span), -1), allow_fill=True)
            yield pd.DataFrame(columns)


def _label_columns(variable: xr.DataArray) -> dict[str, tuple[int, Any]]:
    """The axis and values of each dimension, and of each further coordinate along one, in types that allow gaps."""
    columns = {}
    for axis, dim in enumerate(parameter_dims(variable)):
        further = [str(name) for name, coord in variable.coords.items() if coord.dims == (dim,) and name != dim]
        for name in [dim, *sorted(further)]:
            columns[name] = axis, _nullable(variable[name].values)
    return columns


def _nullable(values: np.ndarray) -> Any:
    return pd.array(values.tolist(), dtype="string") if values.dtype.kind in "OTUS" else pd.array(values)


def _write_parquet(parts: Iterator[pd.DataFrame], path: Path) -> None:
    first = pa.Table.from_pandas(next(parts), preserve_index=False)
    with replacing(path) as temporary, pq.ParquetWriter(temporary, first.schema) as writer:
        writer.write_table(first)
        for part in parts:
            writer.write_table(pa.Table.from_pandas(part, first.schema, preserve_index=False))


def _write_netcdf(run: xr.DataTree, path: Path, variables: Names, model: GivenModel) -> None:
    groups = {group: run[group].to_dataset() for group in _GROUPS if group in run.children}
    chosen = {variable.name: variable for variable in select(run, variables, model)}
    if variables:
        for group in (group for group in _SAMPLED if group in groups):
            groups[group] = xr.Dataset({name: chosen.pop(name) for name in groups[group].data_vars if name in chosen})
        groups["posterior"] = groups["posterior"].assign(chosen)  # the derived ones
    # One thread: HDF5 takes one writer at a time, and chunks that are read ahead of it would pile up.
    with replacing(path) as temporary, dask.config.set(scheduler="synchronous"):
        xr.Dataset(attrs=_plain(run.attrs)).to_netcdf(temporary, engine="h5netcdf")
        for group, dataset in groups.items():
            if dataset.data_vars:
                for_netcdf(dataset).to_netcdf(temporary, mode="a", group=group, engine="h5netcdf")


def for_netcdf(dataset: xr.Dataset) -> xr.Dataset:
    def converted(variable: xr.Variable) -> xr.Variable:
        if variable.dtype.kind in "OT":
            return xr.Variable(variable.dims, variable.values.astype(object), _plain(variable.attrs))
        chunked = variable.chunks and variable.size
        encoding = {"chunksizes": tuple(max(sizes) for sizes in variable.chunks or ())} if chunked else {}
        return xr.Variable(variable.dims, variable.data, _plain(variable.attrs), encoding)

    return xr.Dataset(
        {name: converted(array.variable) for name, array in dataset.data_vars.items()},
        {name: converted(array.variable) for name, array in dataset.coords.items()},
        _plain(dataset.attrs),
    )


def _plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """NetCDF attributes hold text and numbers only."""
    return {key: value if type(value) in (str, int, float) else json.dumps(value) for key, value in attrs.items()}
