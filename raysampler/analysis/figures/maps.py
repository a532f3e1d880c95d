"""Values on outlines, or else on points."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from raysampler.analysis.figures.style import GREY, WIDTH, FullTicks, panels
from raysampler.errors import InputError
from raysampler.readers import ReadOptions, read_outlines
from raysampler.readers.ids import as_label, listed, locate
from raysampler.readers.options import stating

NO_VALUE = "#c8c8c8"
_POINT_COLUMNS = (("lon", "lat"), ("easting", "northing"))
_DETAIL = 3000  # outlines are simplified to this fraction of the map, which is finer than print shows


def find_shapes(outlines: Any, ids: Sequence[str] | None, field: str | None = None) -> dict[str, Any]:
    """Polygons by id, from a file, a GeoDataFrame, or a mapping of ids to shapely geometries."""
    if isinstance(outlines, Mapping) and outlines.get("type") != "FeatureCollection":
        if not all(isinstance(shape, shapely.Geometry) for shape in outlines.values()):
            raise InputError("outlines must be a file, a GeoDataFrame, or a mapping of ids to shapely polygons.")
        names, shapes = [as_label(name) for name in outlines], list(outlines.values())
        ids = names if ids is None else ids
        found = {name: shapes[at] for name, at in zip(ids, locate(ids, names), strict=True) if at >= 0}
    else:
        try:
            found = read_outlines(outlines, "outlines", ReadOptions(outline_id=field), ids)
        except InputError as error:
            raise InputError(str(error).replace(stating("outline_id"), "give the report --outline-id")) from None
    if not found:
        raise InputError(f"No outline has one of the run's ids ({listed(ids or ())}). Give outlines named by them.")
    return found


class Atlas:
    """Places to colour: each by its outline if it has one, or else by its point. `backdrop` is drawn in outline.

    Points are longitudes and latitudes, unless they are `projected`: then they are eastings and northings.
    """

    def __init__(
        self,
        count: int,
        shapes: Sequence[Any] | None = None,
        points: Any = None,
        backdrop: Sequence[Any] = (),
        projected: bool = False,
    ) -> None:
        outlines = np.array([None] * count if shapes is None else shapes, dtype=object)
        self.outlined = ~shapely.is_missing(outlines) & ~shapely.is_empty(outlines)
        self.points = np.full((count, 2), np.nan) if points is None else np.array(points, dtype=float)
        corners = shapely.bounds(outlines[self.outlined]).reshape(-1, 2)
        self.degrees = bool((np.abs(corners) <= (361, 91)).all()) if len(corners) else not projected
        self.dotted = ~self.outlined & np.isfinite(self.points).all(axis=1) & (self.degrees != projected)
        self.shown = self.outlined | self.dotted
        if not self.shown.any():
            return
        corners = np.vstack([shapely.get_coordinates(outlines[self.outlined]), self.points[self.dotted]])
        self._west = _western_edge(corners[:, 0]) if self.degrees else None
        corners, self.points = self._unwrapped(corners), self._unwrapped(self.points)
        low, high = corners.min(axis=0), corners.max(axis=0)
        self._stretch = 1 / max(math.cos(math.radians((low[1] + high[1]) / 2)), 0.2) if self.degrees else 1.0
        self._extent = (high - low).max() or 1.0
        margin = self._extent * (0.04 if self.dotted.any() else 0.01)
        spare = np.maximum(margin, (self._extent / 4 - (high - low)) / 2)
        self._low, self._high = low - spare, high + spare
        self._paths, self._backdrop = self._as_paths(outlines[self.outlined]), self._as_paths(backdrop)

    def __bool__(self) -> bool:
        return bool(self.shown.any())

    def note(self, noun: str) -> str:
        """A sentence for the caption if some places cannot be drawn."""
        return "" if self.shown.all() else f" Not shown, for want of a place: {(~self.shown).sum():,} {noun}."

    def panels(self, count: int, columns: int, extra: float = 0.9) -> tuple[Figure, list[Axes]]:
        """Axes shaped like the map, with `extra` inches a row for titles and colour bars."""
        columns, (across, up) = min(columns, count), self._high - self._low
        width = WIDTH if columns > 1 else 0.65 * WIDTH
        return panels(
            count, columns, min((width / columns - 0.5) * self._stretch * up / across, 4.5) + extra - 0.3, width
        )

    def draw(self, axes: Axes, values: Any, scale: ScalarMappable) -> None:
        """A place with no value is grey if it has an outline, and is otherwise left out."""
        values = np.asarray(values, dtype=float)
        colours, dotted = scale.to_rgba(np.ma.masked_invalid(values)), self.dotted & np.isfinite(values)
        many = len(self._paths) > 500
        edges = colours[self.outlined] if many else "#55555599"  # like fills, so that no seam shows between small areas
        axes.add_collection(
            PathCollection(self._paths, facecolors=colours[self.outlined], edgecolors=edges, linewidths=0.3),
            autolim=False,
        )
        if self._backdrop:
            lines = PathCollection(self._backdrop, facecolors="none", edgecolors="#00000066", linewidths=0.4)
            axes.add_collection(lines, autolim=False)
        if dots := int(dotted.sum()):
            inches = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
            size = np.clip(500 * inches**2 / dots, 3, (15 if self._paths else 25) * inches)
            rim = 0.5 if size > 8 else 0
            axes.scatter(*self.points[dotted].T, size, colours[dotted], edgecolors=GREY, linewidths=rim)
        self._frame(axes)

    def _frame(self, axes: Axes) -> None:
        axes.set(xlim=(self._low[0], self._high[0]), ylim=(self._low[1], self._high[1]), aspect=self._stretch)
        if not self.degrees:
            axes.set_axis_off()
            return
        axes.tick_params(labelsize="x-small", length=2)
        for axis, letters in ((axes.xaxis, "EW"), (axes.yaxis, "NS")):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda angle, _, letters=letters: _bearing(angle, letters)))

    def _unwrapped(self, xy: np.ndarray) -> np.ndarray:
        """Longitudes that run on across the date line."""
        if self._west is None:
            return xy
        return np.column_stack([self._west + (xy[:, 0] - self._west) % 360, xy[:, 1]])

    def _as_paths(self, shapes: Any) -> list[Path]:
        """One compound path a shape. Normalising turns holes against their shells, which leaves them unfilled."""
        simple = shapely.normalize(shapely.simplify(np.array(shapes, dtype=object), self._extent / _DETAIL))
        parts, owner = shapely.get_parts(simple, return_index=True)
        parts, inner = shapely.get_parts(parts, return_index=True)  # a mended shape may be a collection of them
        rings, part = shapely.get_rings(parts, return_index=True)
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        starts = np.diff(ring, prepend=-1) > 0
        if len(xy):  # each ring moves whole, so none is torn by the map's edge
            middle = np.column_stack([np.bincount(ring, column) / np.bincount(ring) for column in xy.T])
            xy = xy + (self._unwrapped(middle) - middle)[ring]
        codes = np.where(starts, Path.MOVETO, Path.LINETO).astype(Path.code_type)
        cuts = np.searchsorted(owner[inner][part][ring], np.arange(len(simple) + 1))
        return [Path(xy[first:stop], codes[first:stop]) for first, stop in zip(cuts, cuts[1:], strict=False)]


def atlas_of(ids: Sequence[str], outlines: Any, places: Any) -> Atlas:
    """The places `ids`, on any `outlines`, and on any `lon` and `lat`, or `easting` and `northing`, of `places`."""
    shapes = {} if outlines is None else find_shapes(outlines, list(dict.fromkeys(ids)))
    pair = next((pair for pair in _POINT_COLUMNS if all(name in places for name in pair)), None)
    points = None if pair is None else np.column_stack([places[name] for name in pair])
    return Atlas(len(ids), [shapes.get(name) for name in ids], points, projected=pair == _POINT_COLUMNS[1])


class Scale(ScalarMappable):
    """Colours for values. A few outliers do not set the range; the bar's pointed ends show that there are some."""

    def __init__(
        self, values: Any, colours: str, centre: float | None = None, limits: tuple[float, float] | None = None
    ) -> None:
        finite = np.asarray(values, dtype=float)
        finite = finite[np.isfinite(finite)] if np.isfinite(finite).any() else np.zeros(1)
        low, high = limits or (np.quantile(finite, 0.01, method="lower"), np.quantile(finite, 0.99, method="higher"))
        if centre is not None:
            reach = max(high - centre, centre - low) or 1.0
            low, high = centre - reach, centre + reach
        super().__init__(
            Normalize(low, high if high > low else low + 1), colormaps[colours].with_extremes(bad=NO_VALUE)
        )
        self._ends = ("neither", "min", "max", "both")[int(finite.min() < low) + 2 * int(finite.max() > high)]

    def bar(self, figure: Figure, axes: Axes | Sequence[Axes], label: str, side: str = "bottom") -> None:
        several = isinstance(axes, Sequence) and len(axes) > 1 and side == "bottom"
        shape = {"shrink": 0.5 if several else 0.8, "aspect": 30 if side == "bottom" else 18, "pad": 0.03}
        bar = figure.colorbar(self, ax=axes, location=side, extend=self._ends, label=label, **shape)
        bar.locator = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10])
        bar.formatter = FullTicks()
        bar.ax.tick_params(labelsize="small")


def _western_edge(lon: np.ndarray) -> float:
    """The middle of the widest stretch of longitude with nothing in it, or the date line on a map of the world."""
    around = np.unique(lon % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    return -180.0 if gaps.max() < 30 else float(around[gaps.argmax()] - gaps.max() / 2)


def _bearing(angle: float, letters: str) -> str:
    angle = round((angle + 180) % 360 - 180, 6)
    return f"{abs(angle):g}°{'' if angle in (0, -180) else letters[int(angle < 0)]}"
