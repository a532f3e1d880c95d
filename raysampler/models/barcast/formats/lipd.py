"""Proxy records in a LiPD bundle (.lpd): a zip of one JSON description and a CSV, with no header, for each table."""

import io
import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.readers.files import existing_path, is_path
from raysampler.readers.ids import counted, header_key, listed
from raysampler.readers.limits import check_unpacked, decoding
from raysampler.readers.options import ReadOptions, is_among, stating
from raysampler.readers.table import Table, categorical
from raysampler.readers.units import counts_backwards, states_era

_DEPTHS = ("samplecount", "sampledepth", "sampledensity", "numsamples")
Column = dict[str, Any]


def is_lipd(source: Any) -> bool:
    return is_path(source) and str(source).lower().endswith(".lpd")


def read_lipd(source: Any, name: str, options: ReadOptions, span: str | None) -> Table:
    """A record for each chosen column. Values dated within one calendar year are averaged."""
    path = existing_path(source, name)
    origin, parts = str(path), []
    table = Table([], [], origin, options, lambda row: origin)
    with decoding(origin, "a LiPD bundle"), zipfile.ZipFile(path) as archive:
        check_unpacked(origin, path.stat().st_size, sum(member.file_size for member in archive.infolist()))
        members = {PurePosixPath(member).name: member for member in archive.namelist() if "__MACOSX" not in member}
        if not (described := [member for member in members.values() if member.endswith(".jsonld")]):
            raise InputError(f"{origin} has no .jsonld description, so it is no LiPD bundle. Fetch it again.")
        about = json.loads(archive.read(described[0]))
        dataset, place = str(about.get("dataSetName") or path.stem), _place(about.get("geo") or {})
        chosen, reason = _choose(list(_tables(about)), origin, options)
        for number, (entry, column) in enumerate(chosen, 1):
            text = archive.read(members[PurePosixPath(entry["filename"]).name])
            cells = pd.read_csv(io.BytesIO(text), header=None, dtype=str, encoding_errors="replace")
            site = dataset if len(chosen) == 1 else f"{dataset} {column['variableName']} {number}"
            kind = str(column.get("proxy") or about.get("archiveType") or "proxy")
            parts.append(_record(entry, column, cells, table, span).assign(site=site, proxy_type=kind, **place))
    rows = pd.concat(parts, ignore_index=True)
    names = listed(column["variableName"] for _, column in chosen)
    table.note(f"read as LiPD: {names} ({reason}), {counted(len(rows), 'value')}")
    where = f", at lon {place['lon']:.2f}, lat {place['lat']:.2f}" if place else ""
    table.note(f"the bundle gives the type {listed(rows.proxy_type.unique())}{where}")
    labels = {key: categorical(*pd.factorize(rows[key].to_numpy(object))) for key in ("site", "proxy_type")}
    table = table.holding({key: rows[key].to_numpy() for key in rows} | labels)
    years = rows.year.to_numpy()
    table.place = lambda row: f"{origin}, year {years[row]:.0f}"
    return table


def _holds_dates(name: str) -> bool:
    return re.fullmatch(r"(year|age|yr)[ _]?(ad|ce|(cal)?bp)?", name, re.IGNORECASE) is not None


def _tables(about: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for section in about.get("paleoData", ()):
        yield from section.get("measurementTable") or section.get("paleoMeasurementTable") or ()


def _choose(
    tables: list[dict[str, Any]], origin: str, options: ReadOptions
) -> tuple[list[tuple[dict[str, Any], Column]], str]:
    """The columns that are records, each with its table, and why."""
    every = [
        (entry, column)
        for entry in tables
        for column in entry["columns"]
        if not (_holds_dates(column["variableName"]) or is_among(column["variableName"], options.ignore_columns))
    ]
    if named := [pair for pair in every if is_among(pair[1]["variableName"], options.data_columns)]:
        return named, "in data_columns"
    if marked := [pair for pair in every if str(pair[1].get("useInGlobalTemperatureAnalysis")).lower() == "true"]:
        return marked, "marked for PAGES 2k's temperature analysis"
    for found in [pair for pair in every if pair[1].get("proxy")], every:
        if len(found) == 1:
            return found, "the only proxy"
    names = listed(dict.fromkeys(column["variableName"] for _, column in every)) or "none"
    cure = stating('data_columns = ["NAME"]')
    raise InputError(f"{origin} does not say which of its columns ({names}) is the record. To choose, {cure}.")


def _record(entry: dict[str, Any], chosen: Column, cells: pd.DataFrame, table: Table, span: str | None) -> pd.DataFrame:
    def numbers(column: Column) -> np.ndarray:
        texts = cells[int(column["number"]) - 1].str.strip()
        values = pd.to_numeric(texts, errors="coerce").to_numpy(float)
        blank = [entry.get("missingValue"), column.get("missingValue")]
        absent = texts.isna() | texts.str.lower().isin(["", "nan", "na", *(str(code).lower() for code in blank)])
        for row in np.flatnonzero(np.isnan(values) & ~absent)[:1]:
            problem = f"{column['variableName']} is '{texts[row][:40]}' in row {row + 1} of {entry['filename']}."
            raise InputError(f"{table.origin}: {problem} Correct it, or give the record as a table.")
        return np.where(absent | np.isin(values, pd.to_numeric(pd.Series(blank), errors="coerce")), np.nan, values)

    times = [(f"{each['variableName']} {each.get('units') or ''}".strip(), each) for each in entry["columns"]]
    times = [
        (unit, each)
        for unit, each in times
        if _holds_dates(each["variableName"]) and (states_era(unit) or unit == "year")
    ]
    if not times:
        problem = f"the table of {chosen['variableName']} has no column of years CE or BP."
        raise InputError(f"{table.origin}: {problem} Give the record as a table, with its years.")
    unit, time = min(times, key=lambda pair: counts_backwards(pair[0]))
    dates = numbers(time)
    dates = table.holding({"year": dates}).converted("year", dates, unit, years=True)
    values = table.holding({"value": numbers(chosen)}).numbers("value", missing=True)  # a mean would hide fill values
    columns = {"year": np.floor(dates), "value": values}
    for column in entry["columns"]:
        if header_key(column["variableName"]).replace("_", "") in _DEPTHS:
            columns["sample_depth"] = numbers(column)
        elif span and is_among(column["variableName"], [span]):
            columns["span"] = numbers(column)
    rows = pd.DataFrame(columns).dropna(subset=["year", "value"])
    if rows.year.duplicated().any():
        table.note("values dated within one calendar year are averaged")
    return rows.groupby("year", as_index=False).mean()


def _place(geo: dict[str, Any]) -> dict[str, float]:
    """A point, or the middle of several."""
    points = (geo.get("geometry") or {}).get("coordinates") or [geo.get("longitude"), geo.get("latitude")]
    lon, lat = np.array([point[:2] for point in (points if isinstance(points[0], list) else [points])], float).T
    if np.isnan(lon + lat).any():
        return {}
    return {"lon": float(np.unwrap(lon, period=360).mean() + 180) % 360 - 180, "lat": float(lat.mean())}
