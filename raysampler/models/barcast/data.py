"""Reads and checks the model's tables. Reading the clean tables again changes nothing."""

from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.barcast.formats.records import read_records
from raysampler.models.barcast.places import named, read_places
from raysampler.models.barcast.settings import Settings
from raysampler.readers import Table, read_table
from raysampler.readers.ids import listed

ONLY_TYPE = "proxy"
_LONG_GAP = 100  # years; an empty stretch is suspect if longer than this and than half the years with data
_MAX_PADDING = 2_000  # years that `start` or `end` may add beyond the data


def read_tables(settings: Settings) -> tuple[dict[str, pd.DataFrame], range, list[str]]:
    """The clean tables by key, the years to fit, and notes on what was read."""
    instruments = read_records(settings.instrumental, "instrumental", settings.reading, settings.instrumental_sites)
    placed = instruments.has("lon")  # beside instruments with no place, a proxy file's own header is passed over
    proxies = read_records(settings.proxies, "proxies", settings.reading, settings.proxy_sites, settings.span, placed)
    sources = {"instrumental": instruments, "proxies": proxies}
    located = _have_coordinates(settings, *sources.values())
    notes: list[str] = []
    if settings.span is not None:
        sources["proxies"] = _with_spans(sources["proxies"], settings.span)
    if settings.anomalies is not None:
        sources["instrumental"] = _as_anomalies(sources["instrumental"], *settings.anomalies, notes)
    tables = {name: _within_years(table, settings, notes) for name, table in sources.items()}
    frames = {name: _read_series(table, located) for name, table in tables.items()}
    years = _years(settings, list(tables.values()))
    if frames["instrumental"].value.nunique() < 2:
        raise InputError(f"{tables['instrumental'].origin} has only one distinct value. Check its value column.")
    frames["proxies"] = _prepare_proxies(frames["proxies"], tables["proxies"], settings, notes)
    _check_overlap(frames["instrumental"], frames["proxies"], tables["proxies"].origin)
    for name in "targets", "knot_sites":
        if getattr(settings, name) is not None:
            frames[name] = _read_sites(getattr(settings, name), name, settings, notes)
    return frames, years, [*(note for table in sources.values() for note in table.notes), *notes]


def _have_coordinates(settings: Settings, *tables: Table) -> bool:
    lacking = [table for table in tables if not (table.has("lon") or table.has("lat"))]
    if len(lacking) == 1:
        raise InputError(
            f"{lacking[0].origin} has no lon and lat, but the other table has. Add the columns, or give a table of "
            "them as proxy_sites or instrumental_sites; or remove them from both to fit one site."
        )
    for key in ("targets", "grid", "knots", "knot_sites") if lacking else ():
        if getattr(settings, key) is not None:
            raise InputError(
                f"model.{key} needs coordinates, but the records have none. Add lon and lat, or remove it."
            )
    return not lacking


def _with_spans(table: Table, column: str) -> Table:
    """With a whole number of years as every row's span, and no two spans of a record overlapping."""
    if not table.has("span"):
        raise InputError(f"{table.origin} has no column '{column}'. Correct model.span, or remove it.")
    span = np.nan_to_num(table.parsed("span"), nan=1.0)
    for row in np.flatnonzero((span < 1) | (span > _MAX_PADDING) | (span != np.rint(span)))[:1]:
        raise table.error(row, f"{column} is {span[row]:g}. Give a whole number of years, from 1 to {_MAX_PADDING:,}.")
    site, year = table.factor("site")[0], table.integers("year")
    order = np.lexsort((year, site))
    for at in np.flatnonzero((np.diff(site[order]) == 0) & (np.diff(year[order]) < span[order][1:]))[:1]:
        before, row = order[at : at + 2]
        text = f"the {span[row]:g} years that end in {year[row]} overlap the record's value for {year[before]}."
        raise table.error(row, f"{text} Shorten its {column}: `year` is the last year of a span.")
    return table.with_column("span", span)


def _as_anomalies(table: Table, first: int, last: int, notes: list[str]) -> Table:
    """Less each record's mean over those years, which need not be among the years fitted."""
    (site, labels), year, value = table.factor("site"), table.integers("year"), table.numbers("value")
    within = (year >= first) & (year <= last)
    counts = np.bincount(site[within], minlength=len(labels))
    if not counts.all():
        raise InputError(
            f"{table.origin}: {listed(labels[counts == 0], 5)} lack any value from {first} to {last}. Widen "
            "model.anomalies, or leave those records out."
        )
    notes.append(f"instruments are anomalies from each record's mean over {first} to {last}")
    if (few := counts < (min(last, year.max()) - max(first, year.min()) + 1) / 2).any():
        notes.append(f"warning: {listed(labels[few], 5)} have values in under half of those years")
    ordered = np.flatnonzero(within)[
        np.argsort(year[within], kind="stable")
    ]  # so that no sum depends on the rows' order
    return table.with_column("value", value - (np.bincount(site[ordered], value[ordered]) / counts)[site])


def _first_years(table: Table) -> np.ndarray:
    """The first year of each value's span."""
    return table.integers("year") - (table.integers("span") - 1 if table.has("span") else 0)


def _within_years(table: Table, settings: Settings, notes: list[str]) -> Table:
    year = table.integers("year")
    first, last = (
        _first_years(table).min() if settings.start is None else settings.start,
        year.max() if settings.end is None else settings.end,
    )
    inside = (_first_years(table) >= first) & (year <= last)
    if not inside.any():
        raise InputError(
            f"{table.origin} runs from {year.min()} to {year.max()}, outside the years fitted. Change start or end."
        )
    if not inside.all():
        notes.append(f"{table.origin}: {(~inside).sum():,} values lie outside the years fitted")
    return table.take(inside)


def _read_series(table: Table, located: bool) -> pd.DataFrame:
    codes, labels = table.factor("site")
    frame = pd.DataFrame({"site": labels[codes]})
    if located:
        unplaced = np.isnan(table.numbers("lon", missing=True) + table.numbers("lat", missing=True))
        for row in np.flatnonzero(unplaced)[:1]:
            cure = "Fill in its lon and lat, here or in a table given as proxy_sites or instrumental_sites."
            raise table.error(row, f"site '{labels[codes[row]]}' has no coordinates. {cure}")
        places = read_places(table)
        home = places[np.unique(codes, return_index=True)[1][codes]]
        for row in np.flatnonzero((places != home).any(axis=1))[:1]:
            here, there = (f"lon {lon:.9g}, lat {lat:.9g}" for lon, lat in (places[row], home[row]))
            text = f"site '{labels[codes[row]]}' is at {here} here, but at {there} above."
            raise table.error(row, f"{text} A site cannot move: correct it, or give each place its own name.")
        frame[["lon", "lat"]] = places
    return frame.assign(year=table.integers("year"), value=table.numbers("value"))


def _years(settings: Settings, tables: list[Table]) -> range:
    columns = [table.integers("year") for table in tables]
    present, counts = np.unique(np.concatenate(columns), return_counts=True)
    longest = max(int((year - _first_years(table)).max()) for table, year in zip(tables, columns, strict=True))
    for gap in np.flatnonzero(np.diff(present) - longest > max(_LONG_GAP, present.size / 2)):
        early = counts[: gap + 1].sum() < counts[gap + 1 :].sum()
        before, after = present[gap : gap + 2]
        key, stray, nearest = ("start", before, after) if early else ("end", after, before)
        if getattr(settings, key) is None:
            table, year = next(pair for pair in zip(tables, columns, strict=True) if stray in pair[1])
            text = f"year {stray} is {abs(stray - nearest):,} years from the rest of the data, at {nearest}."
            raise table.error(np.argmax(year == stray).item(), f"{text} Correct it, or set `{key}` if it is right.")
    first = min(_first_years(table).min() for table in tables) if settings.start is None else settings.start
    last = present[-1] if settings.end is None else settings.end
    if max(present[0] - first, last - present[-1]) > _MAX_PADDING:
        raise InputError(
            f"model.start and end ask for {first} to {last}, but the data run from {present[0]} to {present[-1]}. "
            f"Keep within {_MAX_PADDING:,} years of them."
        )
    return range(first, last + 1)


def _prepare_proxies(frame: pd.DataFrame, table: Table, settings: Settings, notes: list[str]) -> pd.DataFrame:
    frame["proxy_type"] = table.labels("proxy_type") if table.has("proxy_type") else ONLY_TYPE
    if settings.span is not None:
        frame["span"] = table.integers("span")
    if settings.weight_by_sample_depth:
        frame["sample_depth"] = _read_depths(frame, table, notes)
    if not settings.standardize:
        return frame
    flat = frame.groupby(["site", "proxy_type"], sort=False).value.transform("nunique") < 2
    if flat.all():
        raise InputError(f"No record in {table.origin} varies in the years fitted. Check its values, start and end.")
    if flat.any():
        names = frame.site[flat].unique()
        notes.append(
            f"proxies: {len(names)} left out, as they do not vary in the years fitted: {', '.join(names[:10])}"
        )
    return frame[~flat].reset_index(drop=True)


def _read_depths(frame: pd.DataFrame, table: Table, notes: list[str]) -> pd.Series:
    depth = pd.Series(table.numbers("sample_depth", missing=True) if table.has("sample_depth") else np.nan, frame.index)
    for row in np.flatnonzero(depth < 0)[:1]:
        raise table.error(row, f"sample_depth is {depth[row]:g}. Give a positive count, or leave it empty.")
    depth = known = depth.where(depth > 0)
    if known.isna().all():
        raise InputError(f"{table.origin} has no sample_depth. Add that column, or set weight_by_sample_depth = false.")
    for fill, words in (
        (known.groupby([frame.site, frame.proxy_type]).transform("median"), "their record's median"),
        (known.groupby(frame.proxy_type).transform("median"), "their type's median"),
        (1.0, "1, as their type has none"),
    ):
        gaps, depth = depth.isna().sum(), depth.fillna(fill)
        if filled := gaps - depth.isna().sum():
            notes.append(f"proxies: {filled:,} missing or zero sample depths take {words}")
    return depth


def _check_overlap(instrumental: pd.DataFrame, proxies: pd.DataFrame, origin: str) -> None:
    measured = np.unique(instrumental.year)
    for name, rows in proxies.groupby("proxy_type", sort=False):
        year = rows.year
        if (measured.searchsorted(year, "right") == measured.searchsorted(year - rows.get("span", 1), "right")).all():
            which = "proxies" if len(year) == len(proxies) else f"proxies of type '{name}'"
            raise InputError(
                f"{origin}: the {which} ({year.min()} to {year.max()}) never overlap the instruments "
                f"({instrumental.year.min()} to {instrumental.year.max()}), so they cannot be calibrated. "
                "Check that both use one calendar, or add records that share some years."
            )


def _read_sites(source: Any, name: str, settings: Settings, notes: list[str]) -> pd.DataFrame:
    table = read_table(source, name, settings.reading, ["lon", "lat"])
    if not len(table):
        raise InputError(f"{table.origin} has no rows. Add some places, or remove model.{name}.")
    frame = named(read_places(table))
    if table.has("site"):
        frame["site"] = table.labels("site")
    notes += table.notes
    return frame.drop_duplicates(["lon", "lat"], ignore_index=True)
