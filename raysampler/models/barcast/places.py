"""Coordinates: reading them, laying a grid and choosing knots. Places are rows of (lon, lat) in degrees."""

import math
import warnings

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

from raysampler.errors import InputError
from raysampler.models.barcast.settings import Grid
from raysampler.readers import Table

_MAX_CELLS = 200_000


def read_places(table: Table) -> np.ndarray:
    lon, lat = table.numbers("lon"), table.numbers("lat")
    for row in np.flatnonzero(np.abs(lat) > 90)[:1]:
        raise table.error(row, f"lat is {lat[row]:g}, but must be from -90 to 90 degrees. Are lon and lat swapped?")
    for row in np.flatnonzero((lon < -180) | (lon > 360))[:1]:
        raise table.error(row, f"lon is {lon[row]:g}. Give degrees east, from -180 to 180 or from 0 to 360.")
    return canonical(lon, lat)


def canonical(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """One spelling of each place, to about 10 cm, with longitudes in [-180, 180)."""
    lon, lat = np.round(lon, 6), np.round(lat, 6)
    lon = np.where(np.abs(lat) == 90, 0.0, np.round((lon + 180) % 360 - 180, 6))
    return np.column_stack([lon, lat]) + 0.0  # adding zero turns -0.0 into 0.0


def unit_vectors(places: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(places).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def eastward(west: float, east: float) -> float:
    """Degrees of longitude from `west` to `east`, across the date line if need be."""
    return 360.0 if east - west >= 360 else (east - west) % 360


def named(places: np.ndarray) -> pd.DataFrame:
    """A table of sites with names such as 42.5N_122.5W."""
    names = [f"{abs(y):.9g}{'NS'[y < 0]}_{abs(x):.9g}{'EW'[x < 0]}" for x, y in places.tolist()]
    return pd.DataFrame({"site": names, "lon": places[:, 0], "lat": places[:, 1]})


def grid_cells(grid: Grid, places: np.ndarray) -> np.ndarray:
    """The centres of the cells, with edges at multiples of the step, that cover a stated box or else `places`."""
    lons = np.unique(places[:, 0])
    widest_gap = np.argmax(np.diff(lons, prepend=lons[-1] - 360))
    west, east = grid.lon or (lons[widest_gap], lons[widest_gap - 1])
    south, north = grid.lat or (places[:, 1].min(), places[:, 1].max())
    ranges = []
    for low, high in (west, west + eastward(west, east)), (south, north):
        first = math.floor(round(low / grid.step, 6))
        ranges.append(range(first, max(math.ceil(round(high / grid.step, 6)), first + 1)))
    if (cells := math.prod(each.stop - each.start for each in ranges)) > _MAX_CELLS:
        raise InputError(f"model.grid has {cells:,} cells, and at most {_MAX_CELLS:,} are allowed. Raise its step.")
    lon, lat = np.meshgrid(*((np.array(each) + 0.5) * grid.step for each in ranges))
    return np.unique(canonical(lon.ravel(), np.clip(lat.ravel(), -90, 90)), axis=0)


def choose_knots(places: np.ndarray, count: int) -> np.ndarray:
    """The centres of `count` k-means clusters, started from places as far apart as can be. No randomness is used."""
    places = np.unique(places, axis=0)
    if count >= len(places):
        return places
    points, chosen, nearest = unit_vectors(places), [0], np.full(len(places), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(1))
        chosen.append(int(nearest.argmax()))
    with warnings.catch_warnings(action="ignore"):  # an emptied cluster keeps its centre, which serves as well
        x, y, z = kmeans2(points, points[chosen], iter=20, minit="matrix")[0].T
    return canonical(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))))
