"""A netCDF time axis as calendar years and months, by the CF conventions and their usual misspellings."""

import re

import cftime
import numpy as np
import xarray as xr

from raysampler.errors import InputError
from raysampler.readers.ids import listed
from raysampler.readers.units import UnitError, calendar_years, counts_backwards, states_era

_NAMES = ("time", "valid_time", "year", "years", "date", "t")
_SINCE = re.compile(
    r"([a-z_ ]+?)s? +(?:since|after|from|ref|@) +(-?\d{1,4})(?:[-/]?(\d\d?)(?:[-/]?(\d\d?))?)?"
    r"(?:[ t_]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)? *(?:z|utc|gmt|ad|ce|[+-]?\d\d?(?::?\d\d)?)?"
)
_MONTHS = dict.fromkeys(("year", "yr", "y", "a", "common_year", "calendar_year", "calendar year"), 12)
_MONTHS |= dict.fromkeys(("month", "mon", "mo", "calendar_month", "calendar month"), 1)
_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        604800: ("week",),
        86400: ("day", "d"),
        3600: ("hour", "hr", "h"),
        60: ("minute", "min"),
        1: ("second", "sec", "s"),
        1e-3: ("millisecond", "msec", "m"),  # the plural's s is taken off "ms"
        1e-6: ("microsecond",),
        1e-9: ("nanosecond",),
    }.items()
    for spelling in spellings
}
_CALENDARS = {"": "standard", "360": "360_day", "365": "noleap", "no_leap": "noleap", "366": "all_leap"}
_PLAIN_YEARS = re.compile(r"((calendar|decimal|fractional)[ _])?(years?|yrs?|a)([ _]as %y(\.%f)?)?|1|none|")
_CURE = "Give it units like 'days since 1850-01-01' or, for calendar years, 'year CE'."


def time_axis(dataset: xr.Dataset, origin: str) -> xr.DataArray:
    """The coordinate that says it is time, by its units or type, or else by its name. A field named `t` is neither."""

    def rank(name: str) -> tuple[bool, bool, int]:
        axis = dataset[name]
        dated = axis.dtype.kind == "M" or hasattr(axis, "dt") or bool(_SINCE.fullmatch(_units(axis)))
        named = name.lower() in _NAMES
        marked = axis.attrs.get("axis") == "T" or axis.attrs.get("standard_name") == "time"
        evidence = 2 * dated + (named or marked) + (name.lower() in ("year", "years"))
        return evidence > 0, named or marked, evidence * len(_NAMES) - (_NAMES.index(name.lower()) if named else 0)

    names = [str(name) for name, variable in dataset.variables.items() if variable.ndim == 1]
    names = [
        name for name in names if name.lower() != "t" or name in dataset.coords or _SINCE.match(_units(dataset[name]))
    ]
    if not names or not rank(best := max(names, key=rank))[0]:
        raise InputError(f"{origin} has no 'time' among {listed(dataset.variables)}. Name that coordinate 'time'.")
    return dataset[best]


def years_and_months(
    dataset: xr.Dataset, time: xr.DataArray, origin: str, present: int | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each step's year, and its month from 1 to 12."""
    if "climatology" in time.attrs:
        raise InputError(f"{origin} is a climatology, averaged over years. Give a value for each year or month.")
    stated = time.attrs.get("bounds") or time.encoding.get("bounds")
    usual = (f"{time.name}_{end}" for end in ("bnds", "bounds", "bound"))
    bounds = next((dataset[name] for name in (stated, *usual) if name in dataset.variables), None)
    try:
        elapsed = _elapsed_months(time, present, notes)
        if bounds is not None:
            elapsed = _by_bounds(time, bounds, elapsed, present, notes)
    except UnitError as fault:
        raise InputError(f"{origin}: '{time.name}' {fault}") from None
    if stated and bounds is None and len(elapsed) % 12 == 0 and elapsed[0] % 12 == 1 and (np.diff(elapsed) == 1).all():
        raise InputError(
            f"{origin} runs from a February to a January, as it would if each month were stamped at its end, and "
            f"lacks its time bounds, '{stated}'. Give the whole Dataset, or date each step within its month."
        )
    return elapsed // 12, elapsed % 12 + 1


def _units(axis: xr.DataArray) -> str:
    return " ".join(str(axis.attrs.get("units", "")).lower().split())


def _by_bounds(
    time: xr.DataArray, bounds: xr.DataArray, stamped: np.ndarray, present: int | None, notes: list[str]
) -> np.ndarray:
    """The months of the periods' middles. Models often stamp a mean at its end, which is in the next month."""
    usable = bounds.ndim == 2 and time.dims[0] in bounds.dims and bounds.size == 2 * time.size
    if usable and not bounds.isnull().any():
        lower, upper = bounds.transpose(..., time.dims[0]).to_numpy()
        if bounds.dtype.kind in "iuf":
            lower, upper = lower.astype(float), upper.astype(float)
        attributes = time.attrs | {key: bounds.attrs[key] for key in ("units", "calendar") if key in bounds.attrs}
        middle, first, last = (
            _elapsed_months(xr.DataArray(steps, name=time.name, attrs=attributes), present, [])
            for steps in (lower + (upper - lower) / 2, lower, upper)
        )
        if (np.abs(stamped - middle) <= np.maximum(np.abs(last - first), 1)).all():
            moved = np.count_nonzero(middle != stamped)
            notes.append(f"steps are dated by the middle of '{bounds.name}', which moves {moved:,} to another month")
            if (length := np.median(np.abs(last - first)) / 12) > 1.5:
                notes.append(f"warning: a step is a mean of {length:.0f} years, but is fitted as one year's value")
            return middle
    notes.append(f"'{bounds.name}' does not enclose the times, and is not used")
    return stamped


def _elapsed_months(time: xr.DataArray, present: int | None, notes: list[str]) -> np.ndarray:
    """Whole months since the start of the year 0."""
    steps, units = time.to_numpy(), _units(time)
    if time.isnull().any():
        raise UnitError("has a step with no time. Remove that step.")
    if steps.dtype.kind in "MO":
        return 12 * time.dt.year.to_numpy().astype(np.int64) + time.dt.month.to_numpy() - 1
    steps = steps.astype(float)
    said = f"{time.name} {units} {time.attrs.get('long_name', '')}"
    if not np.isfinite(steps).all():
        raise UnitError("has a step with no time. Remove that step.")
    if counts_backwards(said) and not (_SINCE.fullmatch(units) and (steps <= 0).all()):
        if not re.search(r"year|yr|\bk?a\b|bp|b2k", said.lower()) or re.search(r"day|month|hour", units):
            raise UnitError(f"is in '{units[:60]}', which gives no calendar year. {_CURE}")
        steps, note = calendar_years(steps, units if counts_backwards(units) else said, present)
        notes.append(f"'{time.name}' {note}")
        return _whole(12 * steps)
    if since := _SINCE.fullmatch(units):
        notes.append(f"'{time.name}' is in {units}")
        return _since(steps, since, str(time.attrs.get("calendar", "")).strip().lower())
    if digits := _digits_after_year(steps, units):
        notes.append(f"'{time.name}' is read as dates like {steps[0]:.0f}")
        year, month = np.divmod(steps.astype(np.int64) // 10 ** (digits - 2), 100)
        return 12 * year + month - 1
    # Plain numbers are years only if the axis says so, or if they cannot be a count of steps.
    declared = states_era(said) or str(time.name).lower() in ("year", "years") or "%y" in units
    counter = steps.max() < 1000 or (steps[0] in (0, 1) and "y" not in units)
    if not (_PLAIN_YEARS.fullmatch(units) or states_era(units)) or np.abs(steps).max() > 3000 or counter > declared:
        raise UnitError(
            f"runs from {steps[0]:g} to {steps[-1]:g} in '{units[:60]}', which gives no calendar year. {_CURE}"
        )
    steps, note = calendar_years(steps, units, present)
    notes.append(f"'{time.name}' {note or 'is read as calendar years'}")
    return _whole(12 * steps)


def _whole(months: np.ndarray) -> np.ndarray:
    return np.floor(months + 0.01).astype(np.int64)  # a year's fraction may be printed a little short


def _digits_after_year(steps: np.ndarray, units: str) -> int:
    """4 for dates like 19500131, 2 for 195001, and otherwise 0. With no units, every one must be such a date."""
    for digits, pattern in ((4, r".*(%y%m%d|yyyymmdd).*"), (2, r".*(%y%m|yyyymm).*")):
        year, rest = np.divmod(steps // 1, 10**digits)
        month = rest // 10 ** (digits - 2)
        valid = (month >= 1) & (month <= 12) & (rest % 100 <= 31) & (year <= 3000)
        if valid.all() and (re.fullmatch(pattern, units) or (not units and year.min() >= 1000)):
            return digits
    return 0


def _since(steps: np.ndarray, since: re.Match[str], calendar: str) -> np.ndarray:
    """Years and months are calendar ones, which cftime has only in some calendars. Time zones are left as they are."""
    unit, year, month, day = since[1], int(since[2]), int(since[3] or 1), int(since[4] or 1)
    if (unit not in _MONTHS and unit not in _SECONDS) or month > 12:
        raise UnitError(f"is in '{since[0][:60]}', which gives no calendar year. {_CURE}")
    if unit in _MONTHS:
        return 12 * year + max(month, 1) - 1 + _whole(steps * _MONTHS[unit])
    clock = sum(float(part or 0) * size for part, size in zip(since.groups()[4:], (3600, 60, 1), strict=True))
    days = np.floor((steps * _SECONDS[unit] + clock) / 86400 + 1e-6).astype(np.int64)
    try:
        start = f"days since {year}-{max(month, 1)}-{max(day, 1)}"
        dates = cftime.num2date(days, start, _CALENDARS.get(calendar, calendar), has_year_zero=True)
    except (ValueError, OverflowError) as failure:
        raise UnitError(f"gives no dates in the calendar '{calendar or 'standard'}' ({failure}). {_CURE}") from None
    return np.array([12 * date.year + date.month - 1 for date in dates], np.int64)
