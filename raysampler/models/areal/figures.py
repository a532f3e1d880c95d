"""Plots of the areal model, in the outcomes' original units."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from raysampler.analysis.access import Run
from raysampler.analysis.figures import style
from raysampler.analysis.figures.draws import estimate, opened, positions, settings_of
from raysampler.analysis.figures.maps import Atlas, Scale, atlas_of
from raysampler.analysis.figures.style import captioned, in_units, panels, plain, title
from raysampler.contract.capabilities import Gallery
from raysampler.models.areal.derived import (
    area_means,
    change,
    direct_estimates,
    exceedance,
    family_of,
    measured_times,
    stored_rows,
    time_of,
    totals,
)
from raysampler.models.areal.model import Areal
from raysampler.models.areal.tables import coefficients, read_weights

_MOST_OUTCOMES = 4
_SERIES = 6
_MOST_GROUPS = 12

ByArea: TypeAlias = Mapping[Any, Any] | pd.Series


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
    run, outcome = _opened(run, outcome)
    time = time_of(run, measured_times(run, outcome)[-1] if time is None else time)
    means = estimate(area_means(run).sel(time=time, outcome=outcome), level)
    label, atlas = in_units(_quantity(run, outcome), units), _atlas(run, outlines)
    if not atlas:
        return _ranking(run, means, f"{label}{_when(run, time)}")
    figure, (left, right) = atlas.panels(2, 2)
    margin = (means["upper"] - means["lower"]) / 2
    for axes, heading, values, colours, quantity in (
        (left, f"Estimate{_when(run, time, 'for')}", means["centre"], "viridis", label),
        (right, f"Half the width of its {level:.0%} interval", margin, "magma_r", f"± {label}"),
    ):
        scale = Scale(values, colours)
        atlas.draw(axes, values, scale)
        scale.bar(figure, axes, quantity)
        title(axes, heading)
    caption = f"The posterior median of each area's {_noun(run)}{_when(run, time)}, and its margin of error."
    return captioned(figure, caption + atlas.note("areas"))


def area_exceedance(
    run: Run,
    outcome: str | None = None,
    time: int | str | None = None,
    *,
    threshold: float | None = None,
    outlines: Any = None,
) -> Figure:
    """The chance that each area's mean or rate is above `threshold`, by default that of all the data together."""
    run, outcome = _opened(run, outcome)
    time = time_of(run, measured_times(run, outcome)[-1] if time is None else time)
    level = _overall(run, outcome) if threshold is None else threshold
    chance = exceedance(run.sel(time=[time], outcome=[outcome]), level).to_numpy().ravel()
    label, atlas = f"chance that the {_quantity(run, outcome)} is above {level:.3g}", _atlas(run, outlines)
    if atlas:
        (figure, (axes,)), scale = atlas.panels(1, 1), Scale([], "PuOr_r", limits=(0, 1))
        atlas.draw(axes, chance, scale)
        scale.bar(figure, axes, label)
    else:
        figure, (axes,) = panels(1, 1, style.sorted_height(len(chance)), width=7)
        points = xr.Dataset(dict.fromkeys(("centre", "lower", "upper"), ("area", chance)))
        style.draw_sorted(axes, points, _names(run), "areas")
        axes.set(xlabel=label, xlim=(-0.02, 1.02))
    title(axes, f"Above {level:.3g}{_when(run, time)}")
    return captioned(
        figure,
        f"The share of draws above {level:.3g}{', the value in all the data together' * (threshold is None)}. It is "
        f"over 0.9 in {(chance > 0.9).sum():,} of {len(chance):,} areas.{atlas.note('areas') if atlas else ''}",
    )


def area_series(
    run: Run, outcome: str | None = None, areas: Sequence[str] | None = None, *, level: float = 0.9, units: str = ""
) -> Figure:
    """Areas' means over time beside their direct estimates. The default areas run from most data to least."""
    run, outcome = _opened(run, outcome)
    direct = direct_estimates(run).sel(outcome=outcome).compute()
    counts, times = direct["units"].sum("time").to_numpy(), _time_axis(run)
    noun = "estimate" if settings_of(run).get("standard_errors") else "unit"
    if family_of(run) != "normal":
        rows, m = stored_rows(run)[0], settings_of(run)["outcomes"].index(outcome)
        noun, counts = "event", np.bincount(rows.area, np.nan_to_num(rows.y[:, m]), len(counts)).astype(np.int64)
    spread: list[int] = style.evenly(np.argsort(-counts, kind="stable"), _SERIES)
    chosen = spread if areas is None else positions(areas, direct["area"], "area")
    means, names = estimate(area_means(run).sel(outcome=outcome).isel(area=chosen), level), _names(run)
    figure, axes = panels(len(chosen), 3, 2.2, sharex=True)
    reach = ndtri((1 + level) / 2)
    for at, (area, one) in enumerate(zip(chosen, axes, strict=True)):
        style.draw_band(one, times, means.isel(area=at))
        value, error = (direct[name].isel(area=area).to_numpy() for name in ("direct", "direct_se"))
        look = {"color": style.INK, "markersize": 3.5, "elinewidth": 0.7}
        label = f"direct estimate ± {reach:.2f} standard errors"
        one.errorbar(times, value, reach * error, fmt="o", label=label, **look)
        title(one, f"{plain(names[area], 26)}: {counts[area]:,} {noun}{'s' * int(counts[area] != 1)}")
    _label_series(run, figure, axes, in_units(_quantity(run, outcome), units))
    return captioned(
        figure,
        {
            "unit": "The model's mean beside the mean of each step's own units, which has no standard error if there "
            "is only one.",
            "estimate": "The model's mean beside each step's direct estimate.",
            "event": f"The model's {_noun(run)} beside each step's own, which has no standard error if it is 0.",
        }[noun]
        + " The areas run from the one with most data to the one with least." * (areas is None),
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
    run, outcome = _opened(run, outcome)
    measured = measured_times(run, outcome)
    start, end = (
        time_of(run, measured[0] if start is None else start),
        time_of(run, measured[-1] if end is None else end),
    )
    changes = estimate(change(run, start, end).sel(outcome=outcome), level)
    label, atlas = in_units(f"change in {_quantity(run, outcome)}", units), _atlas(run, outlines)
    rose, fell = int((changes["lower"] > 0).sum()), int((changes["upper"] < 0).sum())
    tally = (
        f" The {level:.0%} interval is above zero in {rose:,} of {len(changes['area']):,} areas and below in {fell:,}."
    )
    if not atlas:
        figure = _ranking(run, changes, f"{label}, {start} to {end}")
        figure.axes[0].axvline(0, color=style.GREY, linewidth=0.8)
        return captioned(figure, f"{figure.get_label()}{tally}")
    figure, (left, right) = atlas.panels(2, 2)
    amount, chance = Scale(changes["centre"], "PuOr_r", centre=0), Scale([], "PuOr_r", limits=(0, 1))
    atlas.draw(left, changes["centre"], amount)
    atlas.draw(right, changes["positive"], chance)
    amount.bar(figure, left, label)
    chance.bar(figure, right, "probability of an increase")
    title(left, f"Change from {start} to {end}")
    title(right, "Its direction")
    caption = "The posterior median of the difference, taken within each draw."
    return captioned(figure, caption + tally + atlas.note("areas"))


def group_totals(
    run: Run,
    outcome: str | None = None,
    weights: ByArea | None = None,
    groups: ByArea | None = None,
    *,
    level: float = 0.9,
    units: str = "",
) -> Figure:
    """Weighted totals over time for groups of areas, by default the regions. Both arguments are keyed by area.

    With no `weights`, it shows the plain average of each group's areas.
    """
    run, outcome = _opened(run, outcome)
    regions = run["constant_data"]["area_region"].to_series()
    if groups is None:
        weighted = slice(None) if weights is None else positions(list(weights.keys()), regions.index, "area")
        groups = regions.iloc[weighted]
    members = pd.Series(groups).dropna()
    sizes = members.value_counts(sort=False)
    largest = members[members.isin(sizes.nlargest(_MOST_GROUPS).index)]
    shares = 1 / largest.map(sizes).astype(float) if weights is None else weights
    sums = estimate(totals(run, shares, largest).sel(outcome=outcome).compute(), level)
    names = largest.unique()
    figure, axes = panels(len(names), 3, 2.2 if len(names) > 1 else 3, sharex=True)
    for at, (name, one) in enumerate(zip(names, axes, strict=True)):
        style.draw_band(one, _time_axis(run), sums.isel(group=at))
        title(one, f"{plain(name, 26)}: {sizes[name]:,} area{'s' * int(sizes[name] != 1)}")
    _label_series(
        run, figure, axes, in_units(f"{'average' if weights is None else 'total'} {_quantity(run, outcome)}", units)
    )
    what = "The average of the areas' means, each area counting equally" if weights is None else "Weight times mean"
    return captioned(
        figure,
        f"{what}, summed within each draw so that the intervals allow for the correlation between areas."
        + f" These are the {len(names)} groups with most areas, of {len(sizes):,}." * (len(names) < len(sizes)),
    )


def gallery(run: xr.DataTree, outlines: Any, weights: Any) -> Gallery:
    weighting: dict[str, Any] = {} if weights is None else read_weights(run, weights)
    outcomes = run["constant_data"]["outcome"].to_numpy().tolist()
    outlines = outlines or _stored_outlines(run)
    if settings_of(run)["predictors"] and "beta" in run["posterior"].data_vars:
        yield "Effects of one unit of each predictor", lambda: coefficients(run).set_index(["outcome", "predictor"])
    for number, outcome in enumerate(outcomes[:_MOST_OUTCOMES], 1):
        name = f"{outcome} (outcome {number} of {len(outcomes)})" if len(outcomes) > _MOST_OUTCOMES else outcome
        yield f"{name}: estimates and their uncertainty", partial(area_maps, run, outcome, outlines=outlines)
        if family_of(run) != "normal":
            yield f"{name}: the chance of a raised risk", partial(area_exceedance, run, outcome, outlines=outlines)
        yield f"{name}: beside the direct estimates", partial(area_series, run, outcome)
        if len(measured_times(run, outcome)) > 1:
            yield f"{name}: change", partial(area_change, run, outcome, outlines=outlines)
        yield f"{name}: groups of areas", partial(group_totals, run, outcome, **weighting)


def _opened(source: Run, outcome: str | None) -> tuple[xr.DataTree, str]:
    run = opened(source, "areal", "mu")
    outcomes = run["constant_data"]["outcome"].to_numpy()
    return run, str(outcomes[0 if outcome is None else positions(outcome, outcomes, "outcome")[0]])


def _overall(run: xr.DataTree, outcome: str) -> float:
    """The mean of all rows, or the rate in all of them together."""
    rows, m = stored_rows(run)[0], settings_of(run)["outcomes"].index(outcome)
    seen = ~np.isnan(rows.y[:, m])
    return float(rows.y[seen, m].sum() / (seen if family_of(run) == "normal" else rows.size[seen, m]).sum())


def _noun(run: xr.DataTree) -> str:
    return {"normal": "mean", "poisson": "rate", "binomial": "probability"}[family_of(run)]


def _quantity(run: xr.DataTree, outcome: str) -> str:
    """What an area's mean is. Exposures that add up to about the events are expected counts."""
    family, exposure = family_of(run), settings_of(run).get("exposure")
    if family == "normal":
        return plain(outcome)
    if family == "binomial" or not exposure:
        return f"{_noun(run)} of {plain(outcome)}"
    exposure = exposure if isinstance(exposure, str) else exposure[settings_of(run)["outcomes"].index(outcome)]
    noun = "relative risk" if 2 / 3 < _overall(run, outcome) < 3 / 2 else "rate"
    return f"{noun} ({plain(outcome, 20)} / {plain(exposure, 20)})"


def _when(run: xr.DataTree, time: int | str, word: str = "in") -> str:
    return f" {word} {plain(time)}" if settings_of(run)["time"] else ""


def _time_axis(run: xr.DataTree) -> np.ndarray:
    """The times, or their places if they are text."""
    times = run["constant_data"]["time"].to_numpy()
    return times if times.dtype.kind == "i" else np.arange(len(times))


def _names(run: xr.DataTree) -> list[str]:
    constant, ids = run["constant_data"], Areal.place_ids(run)
    names = constant["name"].to_numpy() if "name" in constant else ids
    return [area if name in ("", area) else f"{name} ({area})" for area, name in zip(ids, names, strict=True)]


def _stored_outlines(run: xr.DataTree) -> dict[str, Any] | None:
    texts = run["constant_data"]["outline"].to_series() if "outline" in run["constant_data"] else {}
    return {area: shapely.from_wkt(text) for area, text in texts.items() if text} or None


def _atlas(run: xr.DataTree, outlines: Any) -> Atlas:
    return atlas_of(Areal.place_ids(run), _stored_outlines(run) if outlines is None else outlines, run["constant_data"])


def _ranking(run: xr.DataTree, values: xr.Dataset, label: str) -> Figure:
    """In place of a map."""
    figure, (axes,) = panels(1, 1, style.sorted_height(values.sizes["area"]), width=7)
    style.draw_sorted(axes, values, _names(run), "areas")
    axes.set_xlabel(label)
    level = values.attrs["level"]
    return captioned(figure, f"Each area's posterior median and {level:.0%} interval. Give outlines to get a map.")


def _label_series(run: xr.DataTree, figure: Figure, axes: list[Axes], label: str) -> None:
    times, column = run["constant_data"]["time"].to_numpy(), settings_of(run)["time"]
    ticks: list[int] = style.evenly(np.arange(len(times)), 3) if column else []
    for one in axes:
        if column and times.dtype.kind == "i":
            style.whole_ticks(one)
        else:
            one.set_xticks(ticks, [plain(times[tick]) for tick in ticks])
    figure.supxlabel(plain(column or ""), fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    style.legend(figure, axes)
