"""Areas and groups of areas over time, beside their direct estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from raysampler.analysis.access import Run
from raysampler.analysis.figures import style
from raysampler.analysis.figures.draws import positions, settings_of
from raysampler.analysis.figures.style import captioned, in_units, panels, plain, title
from raysampler.models.areal.derived import area_means, direct_estimates, family_of, stored_rows
from raysampler.models.areal.figures.labels import (
    area_names,
    centred,
    label_series,
    noun,
    open_outcome,
    quantity,
    time_axis,
)
from raysampler.models.areal.results.domains import Domains
from raysampler.models.areal.results.groups import WHOLE
from raysampler.readers.ids import counted

_SERIES = 6
_MOST_GROUPS = 12


def area_series(
    run: Run, outcome: str | None = None, areas: Sequence[str] | None = None, *, level: float = 0.9, units: str = ""
) -> Figure:
    """Areas' means over time beside their direct estimates. The default areas run from most data to least."""
    run, outcome = open_outcome(run, outcome)
    direct = direct_estimates(run).sel(outcome=outcome).compute()
    counts = direct["units"].sum("time").to_numpy()
    row = "estimate" if settings_of(run).get("standard_errors") else "unit"
    if family_of(run) != "normal":
        rows, m = stored_rows(run)[0], settings_of(run)["outcomes"].index(outcome)
        row, counts = "event", np.bincount(rows.area, np.nan_to_num(rows.y[:, m]), len(counts)).astype(np.int64)
    spread: list[int] = style.evenly(np.argsort(-counts, kind="stable"), _SERIES)
    chosen = spread if areas is None else positions(areas, direct["area"], "area")
    means, names = centred(area_means(run).sel(outcome=outcome).isel(area=chosen), level), area_names(run)
    figure, axes = panels(len(chosen), 3, 2.2, sharex=True)
    for at, (area, one) in enumerate(zip(chosen, axes, strict=True)):
        _draw_beside(one, time_axis(run), means.isel(area=at), direct.isel(area=area))
        title(one, f"{plain(names[area], 26)}: {counted(counts[area], 'value' if row == 'unit' else row)}")
    label_series(run, figure, axes, in_units(quantity(run, outcome), units))
    return captioned(
        figure,
        {
            "unit": "The model's mean beside the mean of each step's own units, which has no standard error if there "
            "is only one.",
            "estimate": "The model's mean beside each step's direct estimate.",
            "event": f"The model's {noun(run)} beside each step's own, which has no standard error if it is 0.",
        }[row]
        + " The areas run from the one with most data to the one with least." * (areas is None),
    )


def group_totals(
    run: Run,
    outcome: str | None = None,
    weights: Any = None,
    groups: Any = None,
    *,
    weight: str | None = None,
    by: str | None = None,
    level: float = 0.9,
    units: str = "",
) -> Figure:
    """Totals over time beside the direct ones, for groups of areas: by default the regions, or with by="all" the map.

    `weights` and `groups` are mappings keyed by area, or tables as for the table `totals`. With no `weights`, it shows
    each group's mean.
    """
    run, outcome = open_outcome(run, outcome)
    total = weights is not None
    domains = Domains(
        run, outcome=outcome, weights=weights, weight=weight, by=by, groups=groups, total=total, grouped=True
    )
    labels = domains.labels.iloc[int(len(domains.labels) > 1 and not domains.are_areas) :]
    if domains.are_areas:
        labels = labels.assign(group=labels["name" if "name" in labels else "area"], areas=1)
    shown = labels.nlargest(_MOST_GROUPS, "areas").sort_index()
    chosen = {"outcome": 0, "domain": shown.index.to_numpy()}
    sums, direct = centred(domains.draws.isel(chosen), level), domains.direct().isel(chosen)
    figure, axes = panels(len(shown), 3, 2.2 if len(shown) > 1 else 3, sharex=True)
    for at, (name, areas, one) in enumerate(zip(shown["group"], shown["areas"], axes, strict=True)):
        _draw_beside(one, time_axis(run), sums.isel(domain=at), direct.isel(domain=at))
        title(one, f"All {counted(areas, 'area')}" if name == WHOLE else f"{plain(name, 26)}: {counted(areas, 'area')}")
    summed = plain(outcome) if total and family_of(run) != "normal" else quantity(run, outcome)
    kind = "total " if total else "mean " * (family_of(run) == "normal")
    label_series(run, figure, axes, in_units(kind + summed, units))
    basis = domains.weights.basis
    what = f"The areas' {noun(run)}s, " + ("each counting equally" if basis == "equal" else f"weighted by {basis}")
    caption = f"Each area's {basis} times its {noun(run)}" if total else what
    caption += ", summed within each draw so that the intervals allow for the correlation between areas."
    if "sampled" in direct and (direct["sampled"].where(direct["n"] > 0) < 0.999).any():
        caption += " In the direct estimate, areas with no data take the mean of the others."
    caption += f" These are the {len(shown)} groups with most areas, of {len(labels):,}." * (len(shown) < len(labels))
    return captioned(figure, caption)


def _draw_beside(axes: Axes, times: np.ndarray, model: xr.Dataset, direct: xr.Dataset) -> None:
    level = model.attrs["level"]
    style.draw_band(axes, times, model, "posterior mean")
    value, error = (direct[name].to_numpy() for name in ("direct", "direct_se"))
    look = {"color": style.INK, "markersize": 3.5, "elinewidth": 0.7}
    label = f"direct estimate and its {100 * level:g}% interval"
    axes.errorbar(times, value, ndtri((1 + level) / 2) * error, fmt="o", label=label, **look)
