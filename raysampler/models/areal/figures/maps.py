"""Maps of the areas' means, their precision and their change. Without a map, the areas are drawn in order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from raysampler.analysis.access import Run
from raysampler.analysis.figures import style
from raysampler.analysis.figures.draws import opened, positions
from raysampler.analysis.figures.maps import Atlas, Scale
from raysampler.analysis.figures.style import captioned, in_units, panels, plain, title
from raysampler.errors import InputError, suggest
from raysampler.models.areal import tables
from raysampler.models.areal.derived import area_means, change, measured_times, time_of
from raysampler.models.areal.figures.labels import (
    area_atlas,
    area_names,
    centred,
    chosen_time,
    noun,
    open_outcome,
    overall,
    quantity,
    when,
)
from raysampler.models.areal.results.groups import area_ids

_MOST_TIMES = 8
_MOST_PANELS = 24
_PRECISE = 30  # a CV, in percent, that the caption counts areas against


def area_maps(
    run: Run,
    outcome: str | None = None,
    time: int | str | None = None,
    *,
    outlines: Any = None,
    level: float = 0.9,
    units: str = "",
) -> Figure:
    """Each area's estimated mean and its uncertainty at one time, by default the last with data."""
    run, outcome = open_outcome(run, outcome)
    time = chosen_time(run, outcome, time)
    means = centred(area_means(run).sel(time=time, outcome=outcome), level)
    label, atlas = in_units(quantity(run, outcome), units), area_atlas(run, outlines)
    if not atlas:
        return _ranking(run, means, f"{label}{when(run, time)}")
    figure, (left, right) = atlas.panels(2, 2)
    margin = (means["upper"] - means["lower"]) / 2
    for axes, heading, values, colours, text in (
        (left, f"Estimate{when(run, time, 'for')}", means["centre"], "viridis", label),
        (right, f"Half the width of its {100 * level:g}% interval", margin, "magma_r", f"± {label}"),
    ):
        scale = Scale(values, colours)
        atlas.draw(axes, values, scale)
        scale.bar(figure, axes, text)
        title(axes, heading)
    caption = f"Each area's estimated {noun(run)}{when(run, time)}, and its margin of error."
    return captioned(figure, caption + atlas.note("areas"))


def area_years(
    run: Run,
    outcome: str | None = None,
    times: Sequence[int | str] | None = None,
    *,
    outlines: Any = None,
    units: str = "",
) -> Figure:
    """Maps of the areas' means at several times, on one scale. The default is up to 8, evenly spaced to the last."""
    run, outcome = open_outcome(run, outcome)
    known, atlas = run["constant_data"]["time"].to_numpy(), _needed_atlas(run, outlines)
    stride = -(-len(known) // _MOST_TIMES)
    steps = positions(known[::-stride][::-1] if times is None else times, known, "time")
    means = centred(area_means(run).sel(outcome=outcome).isel(time=steps), 0.9)["centre"].to_numpy()
    measured = measured_times(run, outcome)
    headings = [plain(time) + " (no data)" * (time not in measured) for time in known[steps]]
    figure = _facets(atlas, headings, means, Scale(means, "viridis"), in_units(quantity(run, outcome), units))
    some = f" These are {len(steps)} of {len(known):,} steps." * (len(steps) < len(known))
    return captioned(figure, f"Each area's estimated {noun(run)}.{some}{atlas.note('areas')}")


def area_cv(run: Run, outcome: str | None = None, time: int | str | None = None, *, outlines: Any = None) -> Figure:
    """The coefficient of variation of each area's estimate, beside its direct estimate's. By default the last time."""
    run, outcome = open_outcome(run, outcome)
    time, atlas = chosen_time(run, outcome, time), area_atlas(run, outlines)
    table = tables.estimates(run, outcome=outcome, time=time)
    model, direct = (100 * table[name].to_numpy() for name in ("cv", "direct_cv"))
    label, both = "coefficient of variation (%)", np.isfinite(direct) & np.isfinite(model)
    if atlas:
        figure, axes = atlas.panels(2, 2)
        scale = Scale([model, direct], "magma_r", limits=(0, min(np.nanquantile([model, direct], 0.98), 100)))
        for one, values, heading in zip(axes, (model, direct), ("The model's", "The direct estimate's"), strict=True):
            atlas.draw(one, values, scale)
            title(one, f"{heading} CV{when(run, time)}")
        scale.bar(figure, axes, label)
    else:
        figure, (one,) = panels(1, 1, style.sorted_height(len(model)), width=7)
        order = style.draw_sorted(one, _points(model), area_names(run), "areas")
        one.scatter([], [], 14, style.BLUE, label="model")
        one.scatter(direct[order], np.arange(len(order)), 10, style.INK, marker="x", linewidths=0.7, label="direct")
        one.set_xlabel(f"{label}{when(run, time)}")
        style.legend(figure, [one])
    caption = (
        f"The standard error as a share of the estimate. It is at most {_PRECISE}% in {(model <= _PRECISE).sum():,} of "
        f"{len(model):,} areas by the model, and in {(direct <= _PRECISE).sum():,} directly."
    )
    if both.any():
        ours, theirs = np.median(model[both]), np.median(direct[both])
        caption += f" Where both exist, the medians are {ours:.3g}% and {theirs:.3g}%."
    caption += f" Too few data, or only zeros, leave {(~both).sum():,} with no direct CV." * (not both.all())
    return captioned(figure, caption + (atlas.note("areas") if atlas else ""))


def area_exceedance(
    run: Run,
    outcome: str | None = None,
    time: int | str | None = None,
    *,
    threshold: float | None = None,
    outlines: Any = None,
) -> Figure:
    """The chance that each area's mean or rate is above `threshold`, by default that of all the data together."""
    run, outcome = open_outcome(run, outcome)
    time, level = chosen_time(run, outcome, time), overall(run, outcome) if threshold is None else threshold
    chance = tables.exceedance(run, threshold=level, outcome=outcome, time=time)["probability"].to_numpy()
    label, atlas = f"chance that the {quantity(run, outcome)} is above {level:.3g}", area_atlas(run, outlines)
    if atlas:
        (figure, (axes,)), scale = atlas.panels(1, 1), Scale([], "PuOr_r", limits=(0, 1))
        atlas.draw(axes, chance, scale)
        scale.bar(figure, axes, label)
    else:
        figure, (axes,) = panels(1, 1, style.sorted_height(len(chance)), width=7)
        style.draw_sorted(axes, _points(chance), area_names(run), "areas")
        axes.set(xlabel=label, xlim=(-0.02, 1.02))
    title(axes, f"Above {level:.3g}{when(run, time)}")
    return captioned(
        figure,
        f"The share of draws above {level:.3g}{', the value in all the data together' * (threshold is None)}. It is "
        f"over 0.9 in {(chance > 0.9).sum():,} of {len(chance):,} areas.{atlas.note('areas') if atlas else ''}",
    )


def area_change(
    run: Run,
    outcome: str | None = None,
    start: int | str | None = None,
    end: int | str | None = None,
    *,
    outlines: Any = None,
    level: float = 0.9,
    units: str = "",
) -> Figure:
    """The change in each area's mean between two times, by default the first and last with data."""
    run, outcome = open_outcome(run, outcome)
    start, end = _ends(run, outcome, start, end)
    changes = centred(change(run, start, end).sel(outcome=outcome), level)
    label, heading = in_units(f"change in {quantity(run, outcome)}", units), f"Change from {start} to {end}"
    return _signed(run, outlines, changes, label, heading, "The difference is taken within each draw.")


def area_trends(
    run: Run,
    outcome: str | None = None,
    start: int | str | None = None,
    end: int | str | None = None,
    *,
    outlines: Any = None,
    level: float = 0.9,
    units: str = "",
) -> Figure:
    """The slope of a straight line through each area's means, by default from the first time with data to the last."""
    run, outcome = open_outcome(run, outcome)
    start, end = _ends(run, outcome, start, end)
    table = tables.trends(run, start=start, end=end, outcome=outcome, level=level)
    columns = {"centre": "mean", "lower": "lower", "upper": "upper", "positive": "probability_of_increase"}
    slopes = xr.Dataset({name: ("area", table[column]) for name, column in columns.items()}, attrs={"level": level})
    label = f"{in_units(f'change in {quantity(run, outcome)}', units)} per {plain(table['per'][0])}"
    caption = "The least-squares slope of each area's path, taken within each draw."
    return _signed(run, outlines, slopes, label, f"Trend from {start} to {end}", caption)


def table_map(run: Run, table: pd.DataFrame, column: str = "mean", *, outlines: Any = None, label: str = "") -> Figure:
    """A map of any column of a result table by area, such as a benchmarked one, with a panel for each of its times."""
    run = opened(run, "areal", most=None)
    for name in ("area", column):
        if name not in table:
            raise InputError(f"The table has no column '{name}'. {suggest(name, map(str, table.columns))}")
    if table[column].dtype.kind not in "biuf":
        raise InputError(f"The column '{column}' does not hold numbers. Choose another.")
    panel, times = pd.factorize(table["time"] if "time" in table else np.zeros(len(table)))
    ids, atlas = area_ids(run), _needed_atlas(run, outlines)
    area = np.array(positions(table["area"].to_numpy(), ids, "area"))
    if len(np.unique(panel * len(ids) + area)) < len(table) or len(times) > _MOST_PANELS:
        raise InputError(f"A map shows one outcome, at up to {_MOST_PANELS} times. Choose those rows of the table.")
    values = np.full((len(times), len(ids)), np.nan)
    values[panel, area] = table[column].to_numpy(float, na_value=np.nan)
    if column.startswith("probability"):
        scale = Scale([], "PuOr_r", limits=(0, 1))
    elif (values < 0).any() and (values > 0).any():
        scale = Scale(values, "PuOr_r", centre=0)
    else:
        scale = Scale(values, "magma_r" if column.endswith(("cv", "sd", "se")) else "viridis")
    headings = [when(run, time, "").strip() if "time" in table else "" for time in times]
    figure = _facets(atlas, headings, values, scale, plain(label or column, 80))
    return captioned(figure, f"The table's {column}, by area.{atlas.note('areas')}")


def _needed_atlas(run: xr.DataTree, outlines: Any) -> Atlas:
    if not (atlas := area_atlas(run, outlines)):
        raise InputError("This needs a map. Give `outlines`, or lon and lat in the run's table of areas.")
    return atlas


def _facets(atlas: Atlas, headings: list[str], values: np.ndarray, scale: Scale, label: str) -> Figure:
    columns = 4 if len(headings) > 6 else 2 if len(headings) == 4 else 3
    figure, axes = atlas.panels(len(headings), columns, 0.9 if len(headings) <= columns else 0.8)
    for one, heading, row in zip(axes, headings, values, strict=True):
        atlas.draw(one, row, scale)
        title(one, heading)
        if len(axes) > 2:
            one.set_axis_off()
    scale.bar(figure, axes, label)
    return figure


def _ends(run: xr.DataTree, outcome: str, start: int | str | None, end: int | str | None) -> tuple[Any, Any]:
    return time_of(run, measured_times(run, outcome)[0] if start is None else start), chosen_time(run, outcome, end)


def _signed(run: xr.DataTree, outlines: Any, values: xr.Dataset, label: str, heading: str, caption: str) -> Figure:
    """A change beside the probability that it is an increase."""
    rose, fell = int((values["lower"] > 0).sum()), int((values["upper"] < 0).sum())
    caption += (
        f" The {100 * values.attrs['level']:g}% interval is above zero in {rose:,} of {values.sizes['area']:,} areas "
        f"and below in {fell:,}."
    )
    if not (atlas := area_atlas(run, outlines)):
        figure = _ranking(run, values, label)
        figure.axes[0].axvline(0, color=style.GREY, linewidth=0.8)
        title(figure.axes[0], plain(heading, 70))
        return captioned(figure, f"{figure.get_label()} {caption}")
    figure, (left, right) = atlas.panels(2, 2)
    amount, chance = Scale(values["centre"], "PuOr_r", centre=0), Scale([], "PuOr_r", limits=(0, 1))
    atlas.draw(left, values["centre"], amount)
    atlas.draw(right, values["positive"], chance)
    amount.bar(figure, left, label)
    chance.bar(figure, right, "probability of an increase")
    title(left, plain(heading, 70))
    title(right, "Its direction")
    return captioned(figure, caption + atlas.note("areas"))


def _points(values: np.ndarray) -> xr.Dataset:
    return xr.Dataset(dict.fromkeys(("centre", "lower", "upper"), ("area", values)))


def _ranking(run: xr.DataTree, values: xr.Dataset, label: str) -> Figure:
    """In place of a map."""
    figure, (axes,) = panels(1, 1, style.sorted_height(values.sizes["area"]), width=7)
    style.draw_sorted(axes, values, area_names(run), "areas")
    axes.set_xlabel(label)
    level = 100 * values.attrs["level"]
    return captioned(figure, f"Each area's posterior mean and {level:g}% interval. Give outlines to get a map.")
