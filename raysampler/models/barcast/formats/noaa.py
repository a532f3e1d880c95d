"""What the header of a NOAA Paleoclimatology text template says of its records: their place and their archive."""

import re
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from raysampler.errors import InputError
from raysampler.readers.files import File
from raysampler.readers.table import Table, categorical

_EDGES = ("Westernmost_Longitude", "Easternmost_Longitude", "Southernmost_Latitude", "Northernmost_Latitude")
_WIDEST = 10.0  # degrees; a wider box is a region, whose middle is no record's place


class Header(NamedTuple):
    """Whether headers are `used`, are `alone` in placing the records, and belong to `several` files."""

    used: bool
    alone: bool
    several: bool


def with_noaa_header(table: Table, file: File, how: Header) -> Table:
    """Add lon and lat from the header and, if nothing else describes the records, their type.

    Any other file's table is unchanged.
    """
    if not how.used or table.has("lon") or file.is_binary or _EDGES[-1].encode() not in file.utf8:
        return table
    header = "\n".join(line for line in file.utf8.decode().split("\n") if line.startswith("#"))

    def said(key: str) -> set[str]:
        return {text.strip() for text in re.findall(rf"(?m)^#[ \t]*{key}:(.*)$", header)} - {""}

    edges = [said(key) for key in _EDGES]
    if not all(edges):
        return table
    if any(len(texts) > 1 for texts in edges):
        table.note("the header gives several places, so none is used")
        return table
    texts = [texts.pop() for texts in edges]
    for key, text in zip(_EDGES, texts, strict=True):
        if not re.fullmatch(r"[+-]?\d{1,3}(\.\d*)?", text):
            if not how.alone:
                return table
            cure = "Give decimal degrees, negative to the south and west."
            raise InputError(f"{file.origin}: {key} is '{text[:40]}'. {cure}")
    west, east, south, north = map(float, texts)
    width = (east - west + 180) % 360 - 180
    if max(abs(width), abs(north - south)) > _WIDEST or abs(east - west) == 360:
        table.note(f"the header's box is over {_WIDEST:g} degrees wide, so it gives no place")
        return table
    lon, lat = (west + width / 2 + 180) % 360 - 180, (south + north) / 2
    table.note(f"NOAA's header puts it at lon {lon:.2f}, lat {lat:.2f}")
    if how.alone and not table.has("proxy_type") and len(archive := said("(?:Archive|Data_Type)")) == 1:
        table.note(f"NOAA's header gives the type '{min(archive)[:40]}'")
        table = table.with_column("proxy_type", categorical(np.zeros(len(table), np.int64), [*archive]))
    (codes, labels), stem = table.spellings("site"), PurePath(file.origin).name.partition(".")[0]
    if how.alone and how.several and list(labels) != [stem]:  # every chronology's column is named trsgi
        table = table.with_column("site", categorical(codes, [f"{stem} {label}" for label in labels]))
    return table.with_column("lon", np.full(len(table), lon)).with_column("lat", np.full(len(table), lat))
