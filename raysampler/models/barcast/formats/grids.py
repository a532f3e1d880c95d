"""Instrumental fields in netCDF files and xarray objects, as one value for each site and year."""

import io
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.errors import InputError, suggest
from raysampler.models.barcast.formats.seasons import annual
from raysampler.models.barcast.formats.times import time_axis, years_and_months
from raysampler.readers.declarations import Declarations
from raysampler.readers.files import File
from raysampler.readers.fills import fill_cure, find_fills, find_small_codes
from raysampler.readers.ids import as_label, counted, listed
from raysampler.readers.limits import check_cells, decoding
from raysampler.readers.numbers import widen
from raysampler.readers.options import ReadOptions, is_among, stating
from raysampler.readers.table import Table, categorical
from raysampler.readers.units import signed_degrees

_AXES = {"lon": ("lon", "longitude", "nav_lon"), "lat": ("lat", "latitude", "nav_lat")}
_UNITS = {"lon": "degrees?_?e", "lat": "degrees?_?n"}
_NO_VALUE = re.compile(r"_?(fill|missing|no_?data)_?(value)?", re.IGNORECASE)
_PACKED_FILLS = (-32768, -32767, 32767, -9999, -999, 9999)


def is_grid(source: Any) -> bool:
    if isinstance(source, File):
        return re.match(rb"CDF[\x01\x02\x05]|\x89HDF", source.content) is not None
    return isinstance(source, xr.Dataset | xr.DataArray)


def read_grid(source: File | xr.Dataset | xr.DataArray, name: str, options: ReadOptions) -> Table:
    origin = source.origin if isinstance(source, File) else name
    notes: list[str] = []
    with decoding(origin, "a netCDF field"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = _dataset(source)
        (lon, lat), time = (_axis(dataset, axis, origin) for axis in _AXES), time_axis(dataset, origin)
        places = list(dict.fromkeys((*lat.dims, *lon.dims)))
        field = _variable(dataset, {*time.dims, *places}, origin, options.variable)
        check_cells(origin, 3 * field.size)
        years, months = years_and_months(dataset, time, origin, options.present, notes)
        values = widen(field.transpose(*time.dims, *places).to_numpy()).reshape(len(years), -1)
        lats, lons = (widen(axis.transpose(*places).to_numpy()).ravel() for axis in xr.broadcast(lat, lon))
        lons, lats = _degrees(lons, "lon", lon, notes), _degrees(lats, "lat", lat, notes)
        _blank_coded(values, field, dataset.attrs, options, notes)
        _blank_invalid(values, field, origin, options, notes)
    _blank_fills(values, str(field.name), origin, options, notes)
    if len(set(years)) < len(years):
        years, values = annual(values, years, months, origin, options.months, notes)
    else:
        years, values = np.sort(years), values[np.argsort(years)]
        notes += ["it has one value a year, so reading.months is not used"] * (options.months is not None)

    lons = np.where(lons > 180, np.round(lons - 360, 10), lons)
    order = np.lexsort((lons, lats))
    names = [
        f"{abs(y):g}{'S' if y < 0 else 'N'}_{abs(x):g}{'W' if x < 0 else 'E'}" for x, y in zip(lons, lats, strict=True)
    ]
    if len(places) == 1 and places[0] in dataset.coords:  # stations, which have names of their own
        order, names = np.arange(len(lons)), [as_label(label) for label in dataset[places[0]].to_numpy()]
    sites, steps = np.nonzero(~np.isnan(values[:, order].T))
    sites = order[sites]
    groups, labels = pd.factorize(np.array(names, dtype=object))
    columns = {"site": categorical(groups[sites], labels), "year": years[steps], "value": values[steps, sites]}
    cells = [pd.Series(column) for column in (*columns.values(), lons[sites], lats[sites])]
    table = Table(
        cells,
        [*columns, "lon", "lat"],
        origin,
        options,
        lambda row: f"{origin}, {names[sites[row]]} in {years[steps[row]]}",
    )
    units = f" in {field.attrs['units']}" if "units" in field.attrs else ""
    for note in (f"'{field.name}'{units}: {len(set(sites)):,} of {counted(len(names), 'site')} have data", *notes):
        table.note(note)
    return replace(table, declared=Declarations(units={"value": str(field.attrs.get("units", ""))}))


def _dataset(source: File | xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(source, File):
        engine = "scipy" if source.content.startswith(b"CDF") else "h5netcdf"
        return xr.open_dataset(io.BytesIO(source.content), engine=engine, decode_times=False, decode_timedelta=False)
    dataset = source.to_dataset(name=source.name or "value") if isinstance(source, xr.DataArray) else source
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def _axis(dataset: xr.Dataset, axis: str, origin: str) -> xr.DataArray:
    named = [name for alias in _AXES[axis] for name in dataset.variables if str(name).lower() == alias]
    marked = [
        n for n, each in dataset.variables.items() if re.match(_UNITS[axis], str(each.attrs.get("units")).lower())
    ]
    if not named + marked:
        raise InputError(f"{origin} has no '{axis}' among {listed(dataset.variables)}. Name that coordinate '{axis}'.")
    return min((dataset[name] for name in named[:1] or marked), key=lambda each: each.ndim)  # bounds have one more


def _degrees(values: np.ndarray, axis: str, source: xr.DataArray, notes: list[str]) -> np.ndarray:
    values, note = signed_degrees(values, axis, str(source.attrs.get("units", "")))
    if note or str(source.name).lower() not in _AXES[axis]:
        notes.append(f"'{source.name}' {note or f'is read as {axis}, by its units'}")
    return values


def _variable(dataset: xr.Dataset, dims: set[Any], origin: str, stated: str | None) -> xr.DataArray:
    fields = [str(name) for name, variable in dataset.data_vars.items() if dims <= set(variable.dims)]
    if stated is not None and stated not in fields:
        raise InputError(f"{origin} has no variable '{stated}' over time and space. {suggest(stated, fields)}")
    if stated is None and len(fields) != 1:
        found = listed(fields) or "none"
        raise InputError(
            f"{origin} should have one variable over time and space, and has {found}: {stating('variable')}."
        )
    field = dataset[stated or fields[0]]
    for dim in set(field.dims) - dims:
        if field.sizes[dim] > 1:
            raise InputError(f"{origin}: '{field.name}' also varies over '{dim}'. Select or average over that first.")
        field = field.isel({dim: 0})
    return field


def _blank_coded(
    values: np.ndarray, field: xr.DataArray, attributes: dict[Any, Any], options: ReadOptions, notes: list[str]
) -> None:
    """The codes that xarray leaves: those declared outside CF's rules, and undeclared ones that unpacking disguises."""
    scale, offset = float(field.encoding.get("scale_factor", 1)), float(field.encoding.get("add_offset", 0))
    said = (value for key, value in (*attributes.items(), *field.attrs.items()) if _NO_VALUE.fullmatch(str(key)))
    declared = pd.to_numeric(pd.Series([str(np.ravel(value)[0]) for value in said], dtype=object), errors="coerce")
    packed = (scale, offset) != (1, 0)
    for code in dict.fromkeys([*declared.dropna(), *_PACKED_FILLS * packed]):
        value = code * scale + offset
        found = np.abs(values - value) <= (abs(scale) / 4 if packed else 1e-6 * abs(code))
        if not found.any() or np.isin(values[found], options.genuine).any():
            continue
        rest = values[~found & ~np.isnan(values)]
        if code in declared.to_numpy() or (len(rest) > 2 and np.abs(rest - value).min() > np.ptp(rest)):
            notes.append(f"'{field.name}' has the fill value {code:g} in {counted(found.sum(), 'cell')}: no value")
            values[found] = np.nan


def _valid_range(field: xr.DataArray) -> tuple[float, float]:
    """In the units of the unpacked values. CF gives it in those of the packed ones, but not every writer does."""
    ends = field.attrs.get("valid_range", [field.attrs.get("valid_min"), field.attrs.get("valid_max")])
    ends = np.array(re.findall(r"[^\s,\[\]]+", ends), float) if isinstance(ends, str) else ends
    given = np.array([end for end in ends if end is not None])
    low, high = (default if end is None else float(end) for end, default in zip(ends, (-np.inf, np.inf), strict=True))
    scale, offset = float(field.encoding.get("scale_factor", 1)), float(field.encoding.get("add_offset", 0))
    whole = np.dtype(field.encoding.get("dtype", float)).kind in "iu"
    if given.dtype.kind in "iu" or not whole:
        low, high = sorted((low * scale + offset, high * scale + offset))
    slack = abs(scale) / 2 if whole else 0  # for rounding
    return low - slack - 1e-6 * abs(low), high + slack + 1e-6 * abs(high)


def _blank_invalid(
    values: np.ndarray, field: xr.DataArray, origin: str, options: ReadOptions, notes: list[str]
) -> None:
    """A few values or codes outside the valid range are no value. Many mean that arithmetic has left it stale."""
    low, high = _valid_range(field)
    outside = ((values < low) | (values > high)) & ~np.isin(values, options.genuine)
    count, present = np.count_nonzero(outside), np.count_nonzero(~np.isnan(values))
    if not count:
        return
    found = f"{counted(count, 'value')} outside its valid range, {low:.5g} to {high:.5g}"
    if count > present / 20 and len(np.unique(values[outside])) > 5:
        if count < present:
            raise InputError(
                f"{origin}: '{field.name}' has {found}, of {present:,}. If the range is from before a change of units "
                "or to anomalies, remove the attribute. If the values are bad, make them NaN."
            )
        notes.append(f"'{field.name}' has all {found}, so that range is not used")
        return
    notes.append(f"'{field.name}' has {found}: no value")
    values[outside] = np.nan


def _blank_fills(values: np.ndarray, name: str, origin: str, options: ReadOptions, notes: list[str]) -> None:
    """Undeclared fill values have to go before months are averaged, which would hide them."""
    stated = options.missing
    if isinstance(stated, dict):
        stated = tuple(code for key, codes in stated.items() if is_among(key, ("value", name)) for code in codes)
    if (gaps := np.isin(values, [value for value in stated if not isinstance(value, str)])).any():
        notes.append(f"'{name}' has a value listed as missing in {counted(gaps.sum(), 'cell')}")
        values[gaps] = np.nan
    certain, suspect = find_fills(values, options.genuine)
    if (suspect := suspect | find_small_codes(values, options.genuine)).any():
        value = values[suspect][0]
        cure = fill_cure(value, name)
        raise InputError(f"{origin}: '{name}' holds {value:g}, which looks like a fill value. {cure}")
    if certain.any():
        notes.append(
            f"'{name}' has the fill value {values[certain][0]:g} in {counted(certain.sum(), 'cell')}: no value"
        )
        values[certain] = np.nan
