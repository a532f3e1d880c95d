"""Areas' polygons, and which of them touch."""

import json
import re
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError, suggest
from raysampler.readers.files import File, existing_path, is_path
from raysampler.readers.ids import as_label, counted, header_key, listed, locate
from raysampler.readers.limits import MAX_NODES, check_count, check_memory, decoding
from raysampler.readers.links import Ids, Links
from raysampler.readers.options import ReadOptions, stating
from raysampler.readers.tables import opened

_GDAL_SUFFIXES = (".shp", ".shp.zip", ".gpkg", ".fgb")
_SNAP = 1e-4  # of an area's width: 10 cm in a kilometre, far less than a street or a stream
_NEAR_MISS = 10  # gaps of up to this many tolerances are reported


@dataclass
class Outlines:
    """A shapely geometry for each id, and the `field` that the ids came from."""

    origin: str
    field: str
    shapes: dict[str, Any]
    notes: list[str]


def read_outlines(
    source: Any, name: str, options: ReadOptions, ids: Ids = None, notes: list[str] | None = None
) -> dict[str, Any]:
    """Shapely geometries by id, in the source's own coordinates. With `ids`: those that it has, spelled as there.

    What was inferred is added to `notes`.
    """
    outlines = find_outlines(source if needs_gdal(source) else opened(source, name, options), name, options, ids)
    if outlines is None:
        raise InputError(f"{name} holds no polygons. Give GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame.")
    if notes is not None:
        named = f"{counted(len(outlines.shapes), 'outline')}, named by '{outlines.field}'"
        notes += [f"{Path(outlines.origin).name}: {note}" for note in (named, *outlines.notes)]
    if ids is None:
        return outlines.shapes
    shapes = list(outlines.shapes.values())
    return {label: shapes[at] for label, at in zip(ids, locate(ids, list(outlines.shapes)), strict=True) if at >= 0}


def needs_gdal(source: Any) -> bool:
    return is_path(source) and str(source).lower().endswith(_GDAL_SUFFIXES)


def find_outlines(source: Any, name: str, options: ReadOptions, ids: Ids) -> Outlines | None:
    """None if the source, a File or an object or a path that `needs_gdal`, is not one of polygons."""
    if needs_gdal(source):
        origin = str(source)
        fields, shapes = _read_with_gdal(existing_path(source, name))
    elif isinstance(source, File) and re.match(r"\s*(//.*\n\s*)*\{", source.head()):
        origin = source.origin
        check_memory(origin, 12 * len(source.utf8))
        with decoding(origin, "GeoJSON"):
            fields, shapes = _features(_lenient_json(source.utf8), origin)
    elif isinstance(source, pd.DataFrame) and hasattr(source, "__geo_interface__"):
        origin, shapes = name, list(source.geometry)
        attributes = source.reset_index(drop=not source.index.name).drop(columns=source.geometry.name)
        fields = {str(column): list(values) for column, values in attributes.items()}
    elif isinstance(source, dict) and source.get("type") == "FeatureCollection":
        origin = name
        with decoding(origin, "GeoJSON"):
            fields, shapes = _features(source, origin)
    else:
        return None
    import shapely

    check_count(origin, len(shapes), MAX_NODES, "features")
    labels = {field: ["" if pd.isna(v) is True else as_label(v) for v in values] for field, values in fields.items()}
    field = _id_field(labels, origin, options.outline_id, ids)
    parts = defaultdict(list)
    for number, (label, shape) in enumerate(zip(labels[field], shapes, strict=True), start=1):
        if not label or shape is None or shape.is_empty or shapely.get_dimensions(shape) != 2:
            lacking = "polygon" if label else f"'{field}'"
            raise InputError(f"{origin}, feature {number}: it has no {lacking}. Mend or remove the feature.")
        parts[label].append(shape)
    with decoding(origin, "polygons"):
        mended = {label: shapely.make_valid(each) for label, each in parts.items()}
        whole = {label: each[0] if len(each) == 1 else shapely.union_all(each) for label, each in mended.items()}
    joined = [label for label, each in parts.items() if len(each) > 1]
    return Outlines(origin, field, whole, [f"features with one id are joined: {listed(joined, 4)}"] * bool(joined))


def contiguity(outlines: Outlines, rule: str, snap: float | None) -> Links:
    """Queen neighbours share a point, and rook neighbours a stretch of border, across any hairline gap.

    A gap is a hairline up to `snap` or, by default, up to a small share of the width of the smaller area.
    """
    import shapely

    shapes, labels = np.array(list(outlines.shapes.values()), dtype=object), list(outlines.shapes)
    with decoding(outlines.origin, "polygons"):
        widths = np.sqrt(shapely.area(shapes))
        tolerances = _SNAP * np.minimum(widths, np.median(widths)) if snap is None else np.full(len(shapes), snap)
        reach = _NEAR_MISS * tolerances[:, None] * np.array([-1, -1, 1, 1])
        first, second = shapely.STRtree(shapes).query(shapely.box(*(shapely.bounds(shapes) + reach).T))
        first, second = first[first < second], second[first < second]
        tolerance = np.minimum(tolerances[first], tolerances[second])
        shapely.prepare(shapes)
        close = shapely.dwithin(shapes[first], shapes[second], _NEAR_MISS * tolerance)
        first, second, tolerance = first[close], second[close], tolerance[close]
        one, other = shapes[first], shapes[second]
        near = shapely.dwithin(one, other, tolerance)
        exact = shapely.intersects(one, other)
        if rule == "rook":
            exact[exact] = shapely.length(shapely.intersection(one[exact], other[exact])) > 0
        snapped = near & ~exact & (tolerance > 0)
        if rule == "rook":  # two corners are within the tolerance of each other for a few times its length
            margins = shapely.buffer(other[snapped], tolerance[snapped])
            along = shapely.length(shapely.intersection(shapely.boundary(one[snapped]), margins))
            snapped[snapped] = along > 100 * tolerance[snapped]
        gaps = np.zeros(len(first))
        gaps[snapped | ~near] = shapely.distance(one[snapped | ~near], other[snapped | ~near])

    def pairs(chosen: np.ndarray) -> str:
        names = listed((f"{labels[a]} to {labels[b]}" for a, b in zip(first[chosen], second[chosen], strict=True)), 3)
        return f"{counted(chosen.sum(), 'gap')} of up to {gaps[chosen].max():.3g} map units ({names})"

    limit = f"{_SNAP:g} of an area's width" if snap is None else f"{snap:g} map units"
    notes = [f"snapped {pairs(snapped)}, within {limit}; to change that, {stating('snap')}"] if snapped.any() else []
    if not near.all():
        notes.append(f"not linked across {pairs(~near)}; if those are faults of the map, {stating('snap')} above that")
    first, second = first[exact | snapped], second[exact | snapped]
    form = f"polygons named by '{outlines.field}', with {rule} contiguity"
    both_ways = np.concatenate([first, second]), np.concatenate([second, first])
    return Links(outlines.origin, form, labels, *both_ways, wide=True, notes=[*outlines.notes, *notes])


def _lenient_json(text: bytes) -> Any:
    """Editing by hand leaves // comments and commas before a closing bracket."""
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        for extra in (rb"//.*", rb",(?=\s*[\]}])"):
            text = re.sub(rb'("(?:[^"\\\n]|\\.)*")|' + extra, rb"\1", text)
        return json.loads(text)


def _features(collection: dict[str, Any], origin: str) -> tuple[dict[str, list[Any]], list[Any]]:
    from shapely.geometry import shape

    if collection.get("type") != "FeatureCollection":
        raise InputError(f"{origin} is JSON, but not a GeoJSON FeatureCollection. Export the polygons as GeoJSON.")
    features = collection["features"]
    records = [{"id": feature.get("id"), **(feature.get("properties") or {})} for feature in features]
    names = dict.fromkeys(name for record in records for name, value in record.items() if value is not None)
    shapes = [shape(feature["geometry"]) if feature.get("geometry") else None for feature in features]
    return {name: [record.get(name) for record in records] for name in names}, shapes


def _read_with_gdal(path: Path) -> tuple[dict[str, list[Any]], list[Any]]:
    import shapely

    try:
        import pyogrio.raw
    except ImportError:
        raise InputError(f"{path} needs pyogrio. Install 'raysampler[geo]', or save it as GeoJSON.") from None
    check_memory(str(path), 6 * path.stat().st_size)
    with decoding(str(path), "polygons"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        layers = [layer for layer, kind in pyogrio.list_layers(path) if kind is not None]
        if len(layers) > 1:
            raise InputError(f"{path} has the layers {listed(layers)}. Save the areas' layer as a file of its own.")
        about, _, shapes, values = pyogrio.raw.read(path, layer=layers[0])
        return dict(zip(about["fields"], map(list, values), strict=True)), list(shapely.from_wkb(shapes))


def _id_field(labels: dict[str, list[str]], origin: str, stated: str | None, ids: Ids) -> str:
    if stated is not None:
        for field in labels:
            if header_key(field) == header_key(stated):
                return field
        raise InputError(f"{origin} has no field '{stated}'. {suggest(stated, labels)}")
    if ids is None:
        fitting = {field: tuple(values) for field, values in labels.items() if len(set(values)) == len(values)}
    else:
        matched = {field: locate(values, ids) for field, values in labels.items()}
        covered = {field: len(set(found[found >= 0])) for field, found in matched.items()}
        fitting = {field: tuple(matched[field]) for field in labels if covered[field] == max(covered.values()) > 0}
    if len(set(fitting.values())) == 1:
        return next(iter(fitting))
    raise InputError(
        f"{origin}: it is not clear which field holds the areas' ids, of {listed(fitting or labels) or 'none'}. "
        f"To say which, {stating('outline_id')}."
    )
