"""What the header of a NOAA Paleoclimatology text template says of its records: their place and their archive."""

import re

import numpy as np

from raysampler.errors import InputError
from raysampler.readers.files import File
from raysampler.readers.table import Table, categorical

_EDGES = ("Westernmost_Longitude", "Easternmost_Longitude", "Southernmost_Latitude", "Northernmost_Latitude")
_WIDEST = 10.0  # degrees; a wider box is a region, whose middle is no record's place


def with_noaa_header(table: Table, file: File) -> Table:
    """Add lon, lat and proxy_type from the header, where the table has none. Any other file's table is unchanged."""
    if file.is_binary or _EDGES[-1].encode() not in file.utf8:
        return table
    header = "\n".join(line for line in file.utf8.decode().split("\n") if line.startswith("#"))

    def said(key: str) -> set[str]:
        return {text.strip() for text in re.findall(rf"(?m)^#[ \t]*{key}:(.*)$", header)} - {""}

    if not table.has("proxy_type") and len(archive := said("(?:Archive|Data_Type)")) == 1:
        table = table.with_column("proxy_type", categorical(np.zeros(len(table), np.int64), [*archive]))
    edges = [said(key) for key in _EDGES]
    if table.has("lon") or not all(edges):
        return table
    if any(len(texts) > 1 for texts in edges):
        table.note("the header gives several places, so none is used")
        return table
    west, east, south, north = (_degrees(texts.pop(), key, file) for texts, key in zip(edges, _EDGES, strict=True))
    width = (east - west + 180) % 360 - 180
    if max(abs(width), abs(north - south)) > _WIDEST or abs(east - west) == 360:
        table.note(f"the header's box is over {_WIDEST:g} degrees wide, so it gives no place")
        return table
    lon, lat = (west + width / 2 + 180) % 360 - 180, (south + north) / 2
    table.note(f"NOAA's header puts it at lon {lon:.2f}, lat {lat:.2f}")
    return table.with_column("lon", np.full(len(table), lon)).with_column("lat", np.full(len(table), lat))


def _degrees(text: str, key: str, file: File) -> float:
    if not re.fullmatch(r"[+-]?\d{1,3}(\.\d*)?", text):
        raise InputError(
            f"{file.origin}: {key} is '{text[:40]}'. Give decimal degrees, negative to the south and west."
        )
    return float(text)
