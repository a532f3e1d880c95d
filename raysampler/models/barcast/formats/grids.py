"""Instrumental fields in netCDF files and xarray objects, as one value for each site and year."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.errors import InputError, suggest
from raysampler.readers.files import File
from raysampler.readers.ids import as_label, counted, listed
from raysampler.readers.limits import check_cells, decoding
from raysampler.readers.numbers import fill_cure, find_fills, widen
from raysampler.readers.options import ReadOptions, stating
from raysampler.readers.table import Table, categorical

_AXES = {"lon": ("lon", "longitude", "nav_lon"), "lat": ("lat", "latitude", "nav_lat"), "time": ("time", "year", "t")}
_UNITS = {"lon": "degrees?_?e", "lat": "degrees?_?n", "time": r"\w+ since "}
_DAYS = {"day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
_COMMON_YEAR = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_MONTH_LENGTHS = {"360_day": (30,) * 12, "365_day": _COMMON_YEAR, "noleap": _COMMON_YEAR}
_ONE_DAY = np.timedelta64(1, "D")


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
        lon, lat, time = (_axis(dataset, axis, origin) for axis in _AXES)
        places = list(dict.fromkeys((*lat.dims, *lon.dims)))
        field = _variable(dataset, {*time.dims, *places}, origin, options.variable)
        check_cells(origin, 3 * field.size)
        years, months = _calendar(time, origin)
        values = widen(field.transpose(*time.dims, *places).to_numpy()).reshape(len(years), -1)
        lats, lons = (widen(axis.transpose(*places).to_numpy()).ravel() for axis in xr.broadcast(lat, lon))
    _blank_fills(values, str(field.name), origin, options, notes)
    years, values = _annual(values, years, months, origin, options.months, notes)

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
    return table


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
    return dataset[(named + marked)[0]]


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


def _calendar(time: xr.DataArray, origin: str) -> tuple[np.ndarray, np.ndarray]:
    """Each step's year, and its month from 1 to 12."""
    steps, units = time.to_numpy(), str(time.attrs.get("units", "")).lower()
    if steps.dtype.kind in "MO":
        return time.dt.year.to_numpy().astype(np.int64), time.dt.month.to_numpy().astype(np.int64)
    since = re.match(r"(year|month|day|hour|minute|second)s? since (-?\d+)(?:-(\d+)(?:-(\d+)(?:[ t](\d+))?)?)?", units)
    if not np.isfinite(steps).all() or (since is None and np.abs(steps).max() > 3000) or re.search(r"\bbp\b", units):
        raise InputError(f"{origin}: the times are not calendar years or dates. Give units like 'days since 1850-1-1'.")
    if since is None:
        elapsed = np.floor(steps.astype(float) * 12 + 0.01)  # a year's fraction may be printed a little short
    else:
        unit, (year, month, day, hour) = since[1], (int(part or 1) for part in (*since.groups()[1:4], since[5] or "0"))
        calendar = str(time.attrs.get("calendar", "standard")).lower()
        if unit in ("year", "month"):
            elapsed = 12 * year + month - 1 + np.floor(steps * (12.0 if unit == "year" else 1.0) + 0.01)
        else:
            elapsed = _months(year, month, np.floor(steps * _DAYS[unit] + day - 1 + hour / 24 + 1e-6), calendar, origin)
    return (elapsed // 12).astype(np.int64), (elapsed % 12 + 1).astype(np.int64)


def _months(year: int, month: int, days: np.ndarray, calendar: str, origin: str) -> np.ndarray:
    """Months since the year 0, for days counted from the start of a month."""
    if calendar in _MONTH_LENGTHS:
        starts = np.cumsum((0, *_MONTH_LENGTHS[calendar]))
        years, day = np.divmod(days + starts[month - 1], starts[-1])
        return 12 * (year + years) + np.searchsorted(starts, day, side="right") - 1
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        raise InputError(f"{origin} uses the calendar '{calendar}'. Convert it to the standard one.")
    start = np.datetime64(12 * (year - 1970) + month - 1, "M").astype("datetime64[D]")
    if calendar == "proleptic_gregorian":
        return (start + days.astype(np.int64) * _ONE_DAY).astype("datetime64[M]").astype(np.int64) + 12 * 1970
    dates = start + ((_julian_lag(year - (month < 3)) if year < 1583 else 0) + days.astype(np.int64)) * _ONE_DAY
    early = dates < np.datetime64("1582-10-15")  # the standard calendar is Julian until then
    dates = (
        dates - early * _julian_lag((dates - 59 * _ONE_DAY).astype("datetime64[Y]").astype(np.int64) + 1970) * _ONE_DAY
    )
    return dates.astype("datetime64[M]").astype(np.int64) + 12 * 1970


def _julian_lag(year: Any) -> Any:
    """The days by which the Julian calendar is behind the Gregorian, from March of this year."""
    return year // 100 - year // 400 - 2


def _blank_fills(values: np.ndarray, name: str, origin: str, options: ReadOptions, notes: list[str]) -> None:
    """Undeclared fill values have to go before months are averaged, which would hide them."""
    stated = options.missing.get("value", ()) if isinstance(options.missing, dict) else options.missing
    values[np.isin(values, [value for value in stated if not isinstance(value, str)])] = np.nan
    certain, suspect = find_fills(values, options.genuine)
    if suspect.any():
        value = values[suspect][0]
        raise InputError(f"{origin}: '{name}' holds {value:g}, which looks like a fill value. {fill_cure(value)}")
    if certain.any():
        notes.append(
            f"'{name}' has the fill value {values[certain][0]:g} in {counted(certain.sum(), 'cell')}: no value"
        )
        values[certain] = np.nan


def _annual(
    values: np.ndarray,
    years: np.ndarray,
    months: np.ndarray,
    origin: str,
    season: Sequence[int] | None,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    if len(set(years)) == len(years):
        if season is not None:
            notes.append("it has one value a year, so reading.months is not used")
        return np.sort(years), values[np.argsort(years)]
    if len(set(12 * years + months)) < len(years):
        raise InputError(f"{origin} has several steps in one month. Give monthly or yearly means.")
    if season is None:
        raise InputError(
            f"{origin} is monthly. To say which months make a year's value, {stating('months = [6, 7, 8]')}."
        )
    # A season such as December to February belongs to the year in which it ends.
    turn = next((index for index in range(1, len(season)) if season[index] < season[index - 1]), 0)
    years = years + np.isin(months, season[:turn])
    span = np.unique(years)
    total = np.zeros((len(span), values.shape[1]))
    for month in dict.fromkeys(season):
        layer = np.full_like(total, np.nan)
        layer[np.searchsorted(span, years[months == month])] = values[months == month]
        total += layer
    notes.append(f"a year's value is the mean of months {listed(season, 12)}, and needs all of them")
    return span, total / len(set(season))
