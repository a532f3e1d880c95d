"""Climate records of any format, as one long table."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.barcast.formats.grids import is_grid, read_grid
from raysampler.models.barcast.formats.tucson import is_tucson, read_tucson
from raysampler.readers.files import File
from raysampler.readers.ids import counted, header_key, listed
from raysampler.readers.layout import looks_numeric
from raysampler.readers.numbers import could_be_fill
from raysampler.readers.options import ReadOptions
from raysampler.readers.table import Table, categorical, match_ids, refuse_repeats, stack
from raysampler.readers.tables import each_source, find_table, opened

_ALIASES = {
    "site": ("site_id", "station", "station_id", "record", "record_id", "series"),
    "year": ("years", "yr", "year_ad", "year_ce", "age_ad", "age_ce"),
    "lon": ("longitude", "long", "lng"),
    "lat": ("latitude",),
    "sample_depth": ("samp_depth",),
}
_KNOWN = ("site", "year", "value", "lon", "lat", "proxy_type", "sample_depth")


def read_records(source: Any, name: str, options: ReadOptions, sites: Any = None) -> Table:
    """Columns site, year and value, and any of lon, lat, proxy_type and sample_depth that the input has.

    `source` may be a list. A `sites` table gives coordinates and types, over any that the records carry.
    """
    table = stack([_typed(_long(each, name, options)) for each in each_source(source, name)])
    codes, labels = table.factor("site")
    years = table.integers("year")
    refuse_repeats(
        table,
        codes * len(table) + pd.factorize(years)[0],
        lambda row: f"the record '{labels[codes[row]]}' has a second value for {years[row]}.",
    )
    if sites is not None:
        table = _with_sites(table, find_table(sites, f"the sites of {name}", options, _KNOWN).renamed(_ALIASES))
    return table


def _long(source: Any, name: str, options: ReadOptions) -> Table:
    source = opened(source, name, options)
    if is_grid(source):
        return read_grid(source, name, options)
    if isinstance(source, File) and is_tucson(source):
        return read_tucson(source, options)
    table = find_table(source, name, options, (*_KNOWN, *_ALIASES["year"])).renamed(_ALIASES)
    if not table.has("year") and not table.has("site") and table.names[0] == "":
        table = table.renamed({"year": [""]})  # R's row names, or a DataFrame's index
    others = [p for p, column in enumerate(table.names) if column and header_key(column) not in _KNOWN]
    if table.has("site") and not table.has("year") and (years := [p for p in others if table.names[p].isdecimal()]):
        return _melt(table, years, "year")
    table.require("year")
    if not table.has("value"):
        numeric = [position for position in others if _has_numbers(table, position)]
        if unread := [table.names[position] for position in others if position not in numeric]:
            table.note(f"no numbers in {listed(unread)}, so not read")
        # A lone column beside a site column may be anything, such as an elevation, and is not taken on trust.
        if table.has("site") or not numeric:
            table.require("value")
        return _melt(table, numeric, "site")
    if table.has("site"):
        return table
    columns = {column: table.cells[table.position(column)].array for column in _KNOWN if table.has(column)}
    sites = np.zeros(len(table), np.int64), [PurePath(table.origin).name.partition(".")[0] or name]
    if table.has("lon") and table.has("lat"):
        sites = pd.factorize(table.labels("lat") + "_" + table.labels("lon"))
    table.note(f"no site column, so read as {counted(len(sites[1]), 'record')}")
    return table.holding({"site": categorical(*sites), **columns})


def _has_numbers(table: Table, position: int) -> bool:
    cells = table.cells[position].dropna()
    return len(cells) > 0 if cells.dtype.kind in "iuf" else any(looks_numeric(str(c).strip()) for c in cells.unique())


def _melt(table: Table, positions: Sequence[int], heading: str) -> Table:
    """A row for each cell of a wide table, whose column names are the sites or the years."""
    if len(positions) > 1 and heading == "site" and (shared := [c for c in _KNOWN[3:] if table.has(c)]):
        raise InputError(
            f"{table.origin} has no 'site' and 'value' columns, and with a column for each record it cannot say whose "
            f"'{shared[0]}' is. Name the columns site, year and value, or move '{shared[0]}' to a table of sites."
        )
    names = [table.names[position] for position in positions]
    for column in names:
        table.position(column)  # refuses a repeated name
    rows = np.tile(np.arange(len(table)), len(positions))
    columns = {column: table.cells[table.position(column)].array.take(rows) for column in _KNOWN if table.has(column)}
    columns[heading] = categorical(np.repeat(np.arange(len(names)), len(table)), names)
    table.note(f"read as one column a {'record' if heading == 'site' else 'year'}: {listed(names, 4)}")
    long = table.melted(positions, "value")
    return long.holding({**columns, "value": long.cells[0]})


def _typed(table: Table) -> Table:
    """Checked columns of the rows that have a value."""
    values = table.numbers("value", missing=True)
    # Records differ in scale, so a fill value that hides among all of them may stand out in its own.
    sites = table.spellings("site")[0]
    for site in np.unique(sites[could_be_fill(values)]):
        rows = np.flatnonzero(sites == site)
        values[rows] = table.holding({"value": values}).take(rows).numbers("value", missing=True)
    present = ~np.isnan(values)
    if not present.any():
        raise InputError(f"{table.origin} has no values. Check that it is the right file, and is complete.")
    if not present.all():
        table.note(f"{counted(np.sum(~present), 'gap')} with no value skipped")
        table = table.take(present)
    columns = {"site": table.categories("site"), "year": table.integers("year"), "value": values[present]}
    columns |= _site_columns(table)
    if table.has("sample_depth"):
        columns["sample_depth"] = table.numbers("sample_depth", missing=True)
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
