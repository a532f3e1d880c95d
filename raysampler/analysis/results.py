"""A model's result tables, ready to hand on."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from raysampler.analysis.access import Run, posterior_of
from raysampler.analysis.destinations import check_destination, replacing
from raysampler.analysis.export import for_netcdf
from raysampler.analysis.tables import WRITERS
from raysampler.contract.capabilities import ResultTable, Tabulates, require
from raysampler.contract.options import check_options, options_of
from raysampler.engine.origin import GivenModel, method_of, need_class
from raysampler.engine.reductions import reductions
from raysampler.errors import InputError, suggest
from raysampler.store.reading import as_run


def table(
    run: Run,
    name: str | None = None,
    output: str | Path | None = None,
    *,
    address: str | None = None,
    model: GivenModel = None,
    **options: Any,
) -> pd.DataFrame | xr.Dataset:
    """The result table `name`, also written to any `output`: a .csv, .parquet or .xlsx file, or for a grid a .nc file.

    With no name it lists the run's tables and their `options`. Draws are reduced on the Ray cluster at any `address`.
    """
    run = as_run(run)
    if name is None:
        if output is not None or options:
            raise InputError(f"Name the table to make. {suggest('', result_tables(run, model))}")
        rows = {key: (purpose(one), ", ".join(options_of(one))) for key, one in result_tables(run, model).items()}
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="table"), ["holds", "options"])
    make = find_table(run, name, model)
    check_options(options, options_of(make), f"The table '{name}'")
    if output is not None:
        output = check_destination(output, run, [model, *options.values()])
        if output.suffix.lower() not in (*WRITERS, ".nc"):
            raise InputError(f"Cannot tell what to write to {output}. End its name in {', '.join(WRITERS)} or .nc.")
    posterior_of(run)
    with reductions(run, address):
        result = make(run, **options)
        result = result.compute() if isinstance(result, xr.Dataset) else result
    if output is not None:
        _write(result, output)
    return result


def result_tables(run: xr.DataTree, model: GivenModel = None) -> Mapping[str, ResultTable]:
    require(need_class(run, model), "result tables", Tabulates)
    return method(run) if (method := method_of(run, "result_tables", model)) else {}


def find_table(run: xr.DataTree, name: str, model: GivenModel = None) -> ResultTable:
    tables = result_tables(run, model)
    if name not in tables:
        raise InputError(f"This run has no table '{name}'. {suggest(name, tables)}")
    return tables[name]


def purpose(make: ResultTable) -> str:
    return (inspect.getdoc(getattr(make, "func", make)) or "").partition("\n")[0]


def as_rows(result: pd.DataFrame | xr.Dataset) -> pd.DataFrame:
    return result.to_dataframe() if isinstance(result, xr.Dataset) else result


def _write(result: pd.DataFrame | xr.Dataset, path: Path) -> None:
    if path.suffix.lower() in WRITERS:
        WRITERS[path.suffix.lower()](as_rows(result), path)
    elif isinstance(result, xr.Dataset):
        with replacing(path) as temporary:
            for_netcdf(result).to_netcdf(temporary, engine="h5netcdf")
    else:
        raise InputError(f"This table is not a grid, so it has no netCDF form. Use {', '.join(WRITERS)}.")
