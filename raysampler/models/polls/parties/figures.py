"""The plots of `polls.figures`, for several parties."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from raysampler.analysis.figures import style
from raysampler.analysis.figures.draws import estimate
from raysampler.analysis.figures.style import BLUE, GREY, INK, ORANGE, captioned, panels, plain, title

_MOST_DAYS = 400  # more than a panel has room for


def trends(support: xr.DataArray, polls: xr.Dataset, where: str, level: float) -> Figure:
    """A panel a party, from one series' draws and polls."""
    days: list[int] = style.evenly(np.arange(support.sizes["time"]), _MOST_DAYS)
    found = estimate(100 * support.isel(time=days), level)
    figure, axes = panels(found.sizes["party"], 3, 2.1, sharex=True)
    for at, one in enumerate(axes):
        one.scatter(polls["poll_time"], 100 * polls["share"][:, at], 5, INK, alpha=0.3, linewidths=0, label="poll")
        style.draw_band(one, found["time"].to_numpy(), found.isel(party=at))
        title(one, plain(found["party"].to_numpy()[at], 26))
    date_axis(figure, axes[0], found["time"].to_numpy())
    figure.supylabel(f"share{where} (%)", fontsize="medium")
    style.legend(figure, axes)
    return captioned(
        figure,
        "Support without the polling error that forecasts add. Polls are shown on their last day, as published, with "
        "no house effect removed. Each panel has its own scale.",
    )


def date_axis(figure: Figure, axes: Axes, days: np.ndarray) -> None:
    ticks = AutoDateLocator(minticks=2, maxticks=5)
    axes.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks, show_offset=False))
    first, last = np.datetime_as_string(days[[0, -1]], "D")
    figure.supxlabel(f"date, {first} to {last}", fontsize="medium")


def seats(outcome: xr.Dataset) -> Figure:
    named = outcome.isel(party=np.argsort(-outcome["expected_seats"].to_numpy()[:-1], kind="stable"))
    counts = named["seats"].to_numpy()
    figure, axes = panels(named.sizes["party"], 4, 1.8)
    for at, one in enumerate(axes):
        own = named.isel(party=at)
        chance = own["seats_probability"].to_numpy()
        one.stairs(100 * chance, np.append(counts, counts[-1] + 1) - 0.5, fill=True, color=BLUE)
        first, last = np.searchsorted(chance.cumsum(), [0.0005, 0.9995])
        if first <= counts[-1] / 2 < last:
            one.axvline(counts[-1] // 2 + 0.5, color=ORANGE, linewidth=1)
        one.set_xlim(first - 2, last + 2)
        style.whole_ticks(one)
        title(one, f"{plain(own['party'].item(), 16)}: {own['expected_seats'].item():,.1f}")
    figure.supxlabel(f"seats, of {counts[-1]:,}", fontsize="medium")
    figure.supylabel("probability (%)", fontsize="medium")
    return captioned(figure, f"Seats on {outcome.attrs['day']}, with their means. A line marks any majority in reach.")


def house_effects(effects: xr.Dataset, labels: list[str]) -> Figure:
    """From the `estimate` (pollster, party) in points."""
    rows = np.arange(len(labels))[::-1]
    figure, axes = panels(effects.sizes["party"], 5, style.sorted_height(len(labels)), sharey=True, sharex=True)
    for at, one in enumerate(axes):
        own = effects.isel(party=at)
        one.hlines(rows, own["lower"], own["upper"], colors=BLUE, alpha=0.5, linewidth=1.8)
        one.scatter(own["centre"], rows, 14, BLUE, linewidths=0, zorder=3)
        one.axvline(0, color=GREY, linewidth=0.8)
        one.set_yticks(rows, [plain(label, 30) for label in labels], fontsize="x-small")
        title(one, plain(own["party"].item(), 16))
    figure.supxlabel("lean towards the party (percentage points)", fontsize="medium")
    return figure
