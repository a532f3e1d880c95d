"""The look that all plots share. Nothing here touches pyplot or rcParams, so a user's own style applies."""

import io
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from raysampler.contract.capabilities import Gallery as Gallery

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
BLUE, ORANGE = COLOURS[:2]
GREY, INK = "#8a8a8a", "#222222"
WIDTH = 10.0
MOST_LABELS = 60
_LARGE = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))

T = TypeVar("T")


class Plot(Figure):
    """A figure that a notebook shows without pyplot. Its label is a caption."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


class FullTicks(ScalarFormatter):
    """Each tick in full. An offset or a multiplier such as 1e7 would stand at the axis's end, over the title."""

    _largest = 0.0

    def __init__(self) -> None:
        super().__init__(useOffset=False)
        self.set_scientific(False)

    def set_locs(self, locs: Sequence[float]) -> None:
        super().set_locs(locs)
        self._largest = float(np.abs(locs).max(initial=0))

    def __call__(self, x: float, pos: int | None = None) -> str:
        if self._largest == 0 or 1e-4 <= self._largest < 1e4:
            return super().__call__(x, pos)
        if abs(x) < 1e-9 * self._largest:
            return "0"
        size, word = next((pair for pair in _LARGE if 1e15 > self._largest >= 2 * pair[0]), (1, ""))
        return self.fix_minus(f"{x / size:,.10g}{word}")


def png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, facecolor="white", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def panels(count: int, columns: int, height: float, width: float = WIDTH, **options: Any) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows of up to `columns`, each row `height` inches high."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Plot(figsize=(width, rows * height + 0.6), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.1)  # a map's fixed shape can push its title past the layout's estimate
    grid = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for position in range(count, len(grid)):
        grid[position].remove()
        grid[position - columns].tick_params(labelbottom=True)
    for axes in grid[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize="small")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FullTicks())
            axis.isDefault_majfmt = True  # so that dates and categories still bring their own
    return figure, grid[:count]


def captioned(figure: Figure, caption: str) -> Figure:
    figure.set_label(caption)
    return figure


def plain(label: Any, most: int = 40) -> str:
    """A user's label as Matplotlib must be given it to show it unchanged, cut in the middle if it is long."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-(most // 2) + 1 :]}"
    return text.replace("$", r"\$")


def in_units(label: str, units: str) -> str:
    return f"{label} ({plain(units)})" if units else label


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize="medium", y=1)  # a stated height spares a costly search for one


def legend(figure: Figure, axes: Sequence[Axes]) -> None:
    """One row above the panels, naming each labelled element once."""
    entries = {name: mark for one in axes for mark, name in zip(*one.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries, loc="outside upper right", ncols=5, frameon=False, fontsize="small")


def whole_ticks(axes: Axes, most: int = 5) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    axes.ticklabel_format(axis="x", style="plain")


def evenly(items: Sequence[T] | np.ndarray, most: int) -> list[T]:
    """Up to `most` items from the first to the last, or just the last."""
    positions = np.linspace(len(items) - 1, 0, min(most, len(items))).round().astype(int)
    return [items[position] for position in positions[::-1]]


def draw_band(axes: Axes, x: np.ndarray, estimate: xr.Dataset, name: str = "posterior median") -> None:
    """An estimate over time with its interval."""
    centre, lower, upper = (estimate[key].to_numpy() for key in ("centre", "lower", "upper"))
    interval = f"{100 * estimate.attrs['level']:g}% interval"
    axes.plot(x, centre, color=BLUE, linewidth=1.5, marker="o" if len(x) == 1 else "", label=name)
    if len(x) == 1:
        axes.vlines(x, lower, upper, color=BLUE, alpha=0.25, linewidth=8, label=interval)
    else:
        axes.fill_between(x, lower, upper, color=BLUE, alpha=0.22, linewidth=0, label=interval)


def draw_sorted(axes: Axes, estimate: xr.Dataset, labels: Sequence[Any], noun: str, colours: Any = BLUE) -> np.ndarray:
    """A row for each estimate with its interval, lowest at the bottom. Gives the order of the rows."""
    order = np.argsort(estimate["centre"].to_numpy(), kind="stable")
    centre, lower, upper = (estimate[key].to_numpy()[order] for key in ("centre", "lower", "upper"))
    rows, few = np.arange(len(order)), len(order) <= MOST_LABELS
    colours = np.broadcast_to(colours, len(order))[order]
    axes.hlines(rows, lower, upper, colors=colours, alpha=0.5, linewidth=1.8 if few else 0.7)
    axes.scatter(centre, rows, s=14 if few else 4, c=colours, linewidths=0, zorder=3)
    if few:
        axes.set_yticks(rows, [plain(labels[at], 30) for at in order], fontsize="x-small")
        axes.tick_params("y", length=0)
        axes.set_ylim(-1, len(rows))
    else:
        axes.set(yticks=[], ylabel=f"{len(rows):,} {noun}, in order")
    return order


def sorted_height(count: int) -> float:
    return 0.8 + 0.135 * count if count <= MOST_LABELS else 4.0
