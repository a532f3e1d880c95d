"""What the areal plots share: the run and its map, and the words for what they show."""

from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raysampler.analysis.access import Run
from raysampler.analysis.figures import style
from raysampler.analysis.figures.draws import opened, positions, settings_of
from raysampler.analysis.figures.maps import Atlas, atlas_of
from raysampler.analysis.figures.style import plain
from raysampler.models.areal.derived import family_of, measured_times, stored_rows, time_of
from raysampler.models.areal.results.domains import describe
from raysampler.models.areal.results.groups import area_ids


def open_outcome(source: Run, outcome: str | None) -> tuple[xr.DataTree, str]:
    run = opened(source, "areal", "mu")
    outcomes = run["constant_data"]["outcome"].to_numpy()
    return run, str(outcomes[0 if outcome is None else positions(outcome, outcomes, "outcome")[0]])


def chosen_time(run: xr.DataTree, outcome: str, time: int | str | None) -> Any:
    """By default the last with data."""
    return time_of(run, measured_times(run, outcome)[-1] if time is None else time)


def centred(draws: xr.DataArray, level: float) -> xr.Dataset:
    """With the mean as `centre`, as the tables have it: means of areas add up to the mean of their total."""
    return describe(draws, level).rename(mean="centre")


def overall(run: xr.DataTree, outcome: str) -> float:
    """The mean of all rows, or the rate in all of them together."""
    rows, m = stored_rows(run)[0], settings_of(run)["outcomes"].index(outcome)
    seen = ~np.isnan(rows.y[:, m])
    return float(rows.y[seen, m].sum() / (seen if family_of(run) == "normal" else rows.size[seen, m]).sum())


def noun(run: xr.DataTree) -> str:
    return {"normal": "mean", "poisson": "rate", "binomial": "probability"}[family_of(run)]


def quantity(run: xr.DataTree, outcome: str) -> str:
    """What an area's mean is. Exposures that add up to about the events are expected counts."""
    family, exposure = family_of(run), settings_of(run).get("exposure")
    if family == "normal":
        return plain(outcome)
    if family == "binomial" or not exposure:
        return f"{noun(run)} of {plain(outcome)}"
    exposure = exposure if isinstance(exposure, str) else exposure[settings_of(run)["outcomes"].index(outcome)]
    kind = "relative risk" if 2 / 3 < overall(run, outcome) < 3 / 2 else "rate"
    return f"{kind} ({plain(outcome, 20)} / {plain(exposure, 20)})"


def when(run: xr.DataTree, time: int | str, word: str = "in") -> str:
    return f" {word} {plain(time)}" if settings_of(run)["time"] else ""


def area_names(run: xr.DataTree) -> list[str]:
    constant, ids = run["constant_data"], area_ids(run)
    names = constant["name"].to_numpy() if "name" in constant else ids
    return [area if name in ("", area) else f"{name} ({area})" for area, name in zip(ids, names, strict=True)]


def stored_outlines(run: xr.DataTree) -> dict[str, Any] | None:
    texts = run["constant_data"]["outline"].to_series() if "outline" in run["constant_data"] else {}
    return {area: shapely.from_wkt(text) for area, text in texts.items() if text} or None


def area_atlas(run: xr.DataTree, outlines: Any) -> Atlas:
    return atlas_of(area_ids(run), stored_outlines(run) if outlines is None else outlines, run["constant_data"])


def time_axis(run: xr.DataTree) -> np.ndarray:
    """The times, or their places if they are text."""
    times = run["constant_data"]["time"].to_numpy()
    return times if times.dtype.kind == "i" else np.arange(len(times))


def mark_times(run: xr.DataTree, axes: Axes) -> None:
    times, column = run["constant_data"]["time"].to_numpy(), settings_of(run)["time"]
    ticks: list[int] = style.evenly(np.arange(len(times)), 3) if column else []
    if column and times.dtype.kind == "i" and len(times) > len(ticks):
        style.whole_ticks(axes)
    else:
        axes.set_xticks(time_axis(run)[ticks], [plain(times[tick]) for tick in ticks])


def label_series(run: xr.DataTree, figure: Figure, axes: list[Axes], label: str) -> None:
    for one in axes:
        mark_times(run, one)
    figure.supxlabel(plain(settings_of(run)["time"] or ""), fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    style.legend(figure, axes)
