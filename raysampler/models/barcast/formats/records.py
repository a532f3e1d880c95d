"""Climate records of any format, as one long table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.barcast.formats.columns import record_columns
from raysampler.models.barcast.formats.grids import is_grid, read_grid
from raysampler.models.barcast.formats.lipd import is_lipd, read_lipd
from raysampler.models.barcast.formats.noaa import Header, with_noaa_header
from raysampler.models.barcast.formats.seasons import month_columns, read_months, seasonal_means
from raysampler.models.barcast.formats.tucson import is_tucson, read_tucson
from raysampler.models.barcast.formats.years import is_remarked_backwards, other_times, with_years
from raysampler.readers.files import File
from raysampler.readers.fills import could_be_fill
from raysampler.readers.ids import counted, header_key, is_whole, listed
from raysampler.readers.options import ReadOptions, is_among, stating
from raysampler.readers.table import Table, categorical, match_ids, refuse_repeats, stack
from raysampler.readers.tables import each_source, find_table, opened

_ALIASES = {
    "site": ("site_id", "station", "station_id", "record", "record_id", "series"),
    "lon": ("longitude", "long", "lng"),
    "lat": ("latitude",),
    "sample_depth": ("samp_depth", "sampdepth", "numsamples", "num_samples", "nsamples", "n_samples", "sample_count"),
}
_KNOWN = ("site", "year", "value", "lon", "lat", "proxy_type", "sample_depth")
_WANTED = (*_KNOWN, "years", "yr", "year_ad", "year_ce", "age_ad", "age_ce", "age_bp", "age_calbp", "year_bp", "age")
_CARRIED = (*_KNOWN, "month", "span")
_SCALES = {"K": r"k|kelvin", "°C": r"c|celsius", "°F": r"f|fahrenheit", "mm": "mm", "inches": r"in|inch(es)?"}


def read_records(
    source: Any, name: str, options: ReadOptions, sites: Any = None, span: str | None = None, placed: bool = True
) -> Table:
    """Columns site, year and value, and any of lon, lat, proxy_type and sample_depth that the input has.

    `source` may be a list. A `sites` table gives coordinates and types, over any that the records carry. The column
    that `span` names is carried through as 'span'."""
    known = None if sites is None else find_table(sites, f"the sites of {name}", options, _KNOWN).renamed(_ALIASES)
    sources = each_source(source, name)
    # A header's place would turn a model of one site into another, so only proxies beside placed instruments use it.
    header = Header(placed and name != "instrumental", alone=sites is None, several=len(sources) > 1)
    parts = [_long(each, name, options, span, known, header) for each in sources]
    if name == "instrumental":
        _check_one_scale({part.origin: part.unit("value") for part in parts}, name)
    parts = [_typed(part, span is not None) for part in parts]
    table = stack([seasonal_means(part) if part.has("month") else part for part in parts])
    codes, labels = table.factor("site")
    years = table.integers("year")
    refuse_repeats(
        table,
        codes * len(table) + pd.factorize(years)[0],
        lambda row: f"the record '{labels[codes[row]]}' has a second value for {years[row]}.",
        "If they are months, name their column 'month'; if two series, give each its own 'site'; if one is a copy, "
        "remove it.",
    )
    return table if known is None else _with_sites(table, known)


def _long(source: Any, name: str, options: ReadOptions, span: str | None, sites: Table | None, header: Header) -> Table:
    if is_lipd(source):
        return read_lipd(source, name, options, span)
    source = opened(source, name, options)
    if is_grid(source):
        return read_grid(source, name, options)
    if isinstance(source, File) and is_tucson(source):
        return read_tucson(source, options)
    table = find_table(source, name, options, _WANTED)
    if sites is not None and not any(map(table.has, ("site", *_ALIASES["site"]))):
        confirmed = (*options.data_columns, *sites.spellings("site")[1])  # a column that is listed as a site is one
        table = replace(table, options=options.model_copy(update={"data_columns": confirmed}))
    table = _from_table(table, name, span)
    return with_noaa_header(table, source, header) if isinstance(source, File) else table


def _from_table(table: Table, name: str, span: str | None) -> Table:
    table = _with_roles(table, span)
    spare = [at for at, column in enumerate(table.names) if column and header_key(column) not in _CARRIED]
    if table.has("span") and span is None:
        spare.append(table.position("span"))
    headed = [at for at in spare if re.fullmatch(r"\d+|[XxYy]\d{3,4}", table.names[at])]
    if table.has("site") and not table.has("year") and headed:
        if is_remarked_backwards(table):
            raise InputError(
                f"{table.origin}: by the file's notes, its columns may not be calendar years. If they are, remove the "
                "note on years BP. If not, give a row for each value, and name their column age_BP."
            )
        return _melt(table, headed, "year", [table.names[at].lstrip("XxYy") for at in headed], spare)
    table.require("year")
    months = {} if table.has("value") else month_columns(table, spare)
    if name == "instrumental" and table.options.months and not months and not table.has("month"):
        table.note("it has no months, so reading.months is not used")
    for column in filter(table.has, ("unit", "units", "uom") if name == "instrumental" else ()):
        codes, units = table.spellings(column)
        lines = (table.place(int(np.argmax(codes == code))) for code in range(min(len(units), 20)))
        _check_one_scale(dict(zip(lines, units, strict=False)), name)
    if not table.has("value"):
        if months:
            table = _melt(table, list(months), "month", list(map(str, months.values())), spare)
        elif not table.has("site") and (records := record_columns(table, spare, name == "instrumental")):
            names = [table.names[at] for at in records]
            if name == "instrumental":
                _check_instruments(table, names)
            return _melt(table, records, "site", names, records)
        else:  # a lone column beside a site column may be anything, such as an elevation
            choices = listed(table.names[at] for at in spare) or "none"
            cure = f"To say which of its others ({choices}) holds the values, {stating('variable')}."
            raise InputError(f"{table.origin} has no column 'value'. {cure}")
    if table.has("site"):
        return table
    sites = np.zeros(len(table), np.int64), [PurePath(table.origin).name.partition(".")[0] or name]
    if table.has("lon") and table.has("lat"):
        sites = pd.factorize(table.labels("lat") + "_" + table.labels("lon"))
    table.note(f"no site column, so read as {counted(len(sites[1]), 'record')}")
    return table.with_column("site", categorical(*sites))


def _with_roles(table: Table, span: str | None) -> Table:
    """The columns under the names of their roles, in calendar years and degrees, without those that are not read."""
    options, names = table.options, list(table.names)
    twins = [at for at, column in enumerate(names) if header_key(column) == "year"]  # GISS ends each line with it too
    dropped = [at for at in twins[1:] if table.cells[at].equals(table.cells[twins[0]])]
    # The option is in force when a store's own tables are read again, so it spares the columns that those have.
    ignored = [column for column in options.ignore_columns if header_key(column) not in _KNOWN]
    dropped += [at for at, column in enumerate(names) if column and is_among(column, ignored)]
    table = _without(table, dropped)
    aliases = _ALIASES | {"value": (options.variable,) if options.variable else (), "span": (span,) if span else ()}
    counting = (
        [] if any(map(table.has, ("site", *_ALIASES["site"][:3]))) else [*filter(table.has, ("record", "series"))]
    )
    table = with_years(table.renamed(aliases))
    if table.has("year"):
        if counting:
            _check_sites_are_no_counts(table, counting[0])
        times = other_times(table)
        table = _without(table, [at for at in times if not is_among(table.names[at], options.data_columns)])
    for axis in ("lon", "lat"):
        if table.has(axis) and table.unit(axis):
            table = table.with_column(axis, table.parsed(axis))
    return table


def _check_sites_are_no_counts(table: Table, written: str) -> None:
    labels = table.spellings("site")[1]
    if len(labels) > 2 and all(map(is_whole, labels)) and len(table.spellings("year")[1]) == len(table):
        raise InputError(
            f"{table.origin}: no year repeats, so '{written}' may count cores or rows, and not name records. Rename it "
            f"'site' if it names them. If not, rename it 'sample_depth', or {stating('ignore_columns')}."
        )


def _without(table: Table, positions: Sequence[int]) -> Table:
    if not positions:
        return table
    table.note(f"not read: {listed(table.names[at] for at in positions)}")
    kept = [at for at in range(len(table.names)) if at not in positions]
    if not kept:
        raise InputError(f"{table.origin} has no column but those in reading.ignore_columns. Shorten that list.")
    return replace(table, cells=[table.cells[at] for at in kept], names=[table.names[at] for at in kept])


def _check_instruments(table: Table, names: list[str]) -> None:
    """The columns of a wide table, whose units may be in their names."""
    bracketed = {column: re.search(r"[(\[]((°|º|deg|celsius|kelvin|fahr)[^)\]]*)", column, re.I) for column in names}
    units = {column: table.unit(column) or (found[1] if found else "") for column, found in bracketed.items()}
    _check_one_scale(units, table.origin)
    if table.options.months and len(names) == 12 and not is_among(names[0], table.options.data_columns):
        raise InputError(
            f"{table.origin} has twelve columns ({listed(names, 3)}), and reading.months is set. If they are months, "
            "name them Jan to Dec. If they are twelve records, list them as data_columns."
        )


def _check_one_scale(units: dict[str, str], origin: str) -> None:
    """Instruments measure one field, so those that state a scale must state the same."""
    found = {
        scale: source
        for source, unit in units.items()
        for scale, spellings in _SCALES.items()
        if re.fullmatch(rf"[(\[]?(°|º|deg(rees?)?)?[ _.]*({spellings})[)\]]?", unit, re.IGNORECASE)
    }
    if len(found) > 1:
        mixed = " and ".join(f"{source} is in {scale}" for scale, source in found.items())
        raise InputError(f"{origin}: {mixed}. Give all instruments in one unit, and say so in the files.")


def _melt(table: Table, positions: Sequence[int], heading: str, labels: list[str], spare: Sequence[int]) -> Table:
    """A row for each cell of a wide table, whose columns are the sites, the years or the months with these labels."""
    if len(positions) > 1 and heading == "site" and (shared := [c for c in _KNOWN[3:] if table.has(c)]):
        raise InputError(
            f"{table.origin} has no 'site' and 'value' columns, and with a column for each record it cannot say whose "
            f"'{shared[0]}' is. Name the columns site, year and value, or move '{shared[0]}' to a table of sites."
        )
    names = [table.names[position] for position in positions]
    for column in names if heading != "month" else ():
        table.position(column)  # refuses a repeated name
    rows = np.tile(np.arange(len(table)), len(positions))
    kept = [column for column in _CARRIED if table.has(column) and table.position(column) not in positions]
    columns = {column: table.cells[table.position(column)].array.take(rows) for column in kept}
    codes, distinct = pd.factorize(np.array(labels, dtype=object))
    columns[heading] = categorical(np.repeat(codes, len(table)), distinct)
    table.note(f"read as one column a {'record' if heading == 'site' else heading}: {listed(names, 12)}")
    if unread := [table.names[at] for at in sorted(set(spare) - set(positions))]:
        table.note(f"not read: {listed(unread)}")
    long = table.melted(positions, "value")
    return long.holding({**columns, "value": long.cells[0]})


def _typed(table: Table, spanned: bool) -> Table:
    """Checked columns of the rows that have a value."""
    values = table.numbers("value", missing=True)
    # Records differ in scale, so a fill value that hides among all of them may stand out in its own.
    sites = table.spellings("site")[0]
    for site in np.unique(sites[could_be_fill(values) | (values == -9)]):
        rows = np.flatnonzero(sites == site)
        values[rows] = table.holding({"value": values}).take(rows).numbers("value", missing=True)
    present = ~np.isnan(values)
    if not present.any():
        raise InputError(f"{table.origin} has no values. Check that it is the right file, and is complete.")
    if not present.all():
        table.note(f"{counted(np.sum(~present), 'gap')} with no value skipped")
        table = table.take(present)
    columns = {"site": table.categories("site"), "year": table.integers("year"), "value": values[present]}
    if not table.checked and re.fullmatch(r"[12]\d{3}(0[1-9]|1[0-2])([0-3]\d)?", str(columns["year"].min())):
        raise table.error(0, "year holds dates, such as 199506. Give the columns 'year' and 'month'.")
    columns |= _site_columns(table)
    if table.has("sample_depth"):
        columns["sample_depth"] = table.numbers("sample_depth", missing=True)
    if spanned and table.has("span"):
        columns["span"] = table.numbers("span", missing=True)
    if table.has("month") and pd.DataFrame({key: columns[key] for key in ("site", "year")}).duplicated().any():
        columns["month"] = read_months(table)
    return table.holding(columns)


def _site_columns(table: Table) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    if table.has("lon") or table.has("lat"):
        for axis, low, high in (("lon", -180, 360), ("lat", -90, 90)):
            columns[axis] = degrees = table.parsed(axis)
            if (outside := (degrees < low) | (degrees > high)).any():
                row = int(outside.argmax())
                raise table.error(row, f"{axis} is {degrees[row]:g}. Give decimal degrees, from {low} to {high}.")
        columns["lon"] = np.where(columns["lon"] > 180, np.round(columns["lon"] - 360, 10), columns["lon"])
    if table.has("proxy_type"):
        columns["proxy_type"] = categorical(*table.spellings("proxy_type"))
    return columns


def _with_sites(table: Table, sites: Table) -> Table:
    codes, labels = sites.factor("site")
    refuse_repeats(sites, codes, lambda row: f"the site '{labels[codes[row]]}' is listed again.")
    given = _site_columns(sites)
    if not given:
        sites.require("lon", "lat")
    rows = match_ids(table, "site", labels, sites.origin, unknown=all(map(table.has, given)))
    columns = dict(zip(table.names, (cells.array for cells in table.cells), strict=True))
    for column, values in given.items():
        merged = np.where(rows >= 0, np.asarray(values)[rows], np.asarray(columns.get(column, np.nan)))
        columns[column] = categorical(*pd.factorize(merged)) if column == "proxy_type" else merged
    table.notes.extend(sites.notes)
    table.note(f"{listed(given)} taken from {PurePath(sites.origin).name}")
    return table.holding(columns)
