"""How far the direct estimates lie from the model's."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import ndtri

from raysampler.analysis.access import Run
from raysampler.analysis.figures import style
from raysampler.analysis.figures.draws import check_level, reduced, settings_of
from raysampler.analysis.figures.style import captioned, in_units, panels, plain, title
from raysampler.models.areal.derived import area_means, family_of, stored_rows
from raysampler.models.areal.figures.labels import mark_times, open_outcome, quantity, time_axis
from raysampler.models.areal.results.direct import cell_estimates, effective_sizes, has_units

_MOST_POINTS = 20_000
_BORROWED = 2  # degrees of freedom that an area's variance takes from the whole map's


def area_residuals(run: Run, outcome: str | None = None, *, level: float = 0.9, units: str = "") -> Figure:
    """Each area-step's direct estimate against the model's, and their difference in standard errors."""
    check_level(level)
    run, outcome = open_outcome(run, outcome)
    m = run["constant_data"].indexes["outcome"].get_loc(outcome)
    means = reduced(area_means(run).isel(outcome=m), lambda series: {"mean": series.mean(axis=1, dtype=float)})
    model, (direct, se, rows) = means["mean"].to_numpy(), (values[..., m] for values in cell_estimates(run))
    residual = (direct - model) / _standard_errors(run, m, model, se, rows)
    step, area = np.nonzero(rows > 0)
    some = np.random.default_rng(0).permutation(len(step))[:_MOST_POINTS]
    cells, several = (step[some], area[some]), len(np.unique(step)) > 1
    look = {"s": np.clip(6000 / len(some), 2, 16), "color": style.BLUE, "alpha": 0.45, "linewidths": 0}
    figure, axes = panels(2 + several, 3, 2.9)
    label, reach = in_units(quantity(run, outcome), units), ndtri((1 + level) / 2)

    axes[0].scatter(model[cells], direct[cells], **look)
    axes[0].axline((model[cells].mean(),) * 2, slope=1, color=style.GREY, linewidth=0.8)
    axes[0].set(xlabel="the model's estimate", ylabel="direct estimate")
    axes[1].scatter(model[cells], residual[cells], **look)
    axes[1].set(xlabel="the model's estimate", ylabel="standard errors above the model")
    if several:
        times, count = time_axis(run), np.isfinite(residual).sum(axis=1)
        jitter = np.random.default_rng(1).uniform(-0.25, 0.25, len(some)) * (times[1] - times[0])
        axes[2].scatter(times[cells[0]] + jitter, residual[cells], **look)
        axes[2].plot(times, np.nansum(residual, axis=1) / np.where(count > 0, count, np.nan), color=style.ORANGE)
        axes[2].set_xlabel(plain(settings_of(run)["time"]))
        mark_times(run, axes[2])
    for one in axes[:2]:
        one.locator_params("x", nbins=4)
    for one in axes[1:]:
        for height, dashes in ((0, "-"), (-reach, "--"), (reach, "--")):
            one.axhline(height, color=style.GREY, linewidth=0.8, linestyle=dashes)
    for one, heading in zip(axes, (label, "Residuals", "Residuals over time, and their mean"), strict=False):
        title(one, heading)
    return captioned(
        figure,
        f"A point for each of {len(some):,}{f' of {len(step):,}' * (len(some) < len(step))} area-steps with data. "
        f"{(np.abs(residual[rows > 0]) <= reach).mean():.1%} lie within the dashed lines, where sampling error alone "
        f"would leave {100 * level:g}%. Far fewer, a bend or a drift are signs of misfit."
        + " An area's remeasured units repeat much of their error at every step."
        * bool(settings_of(run).get("unit")),
    )


def _standard_errors(run: xr.DataTree, m: int, model: np.ndarray, se: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(T, J). A few units or events give a poor one of their own, so those are pooled over time, or the model's."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if family_of(run) != "normal":
            return np.sqrt(model * (1 - model * (family_of(run) == "binomial")) / effective_sizes(run)[..., m])
        if not has_units(run):
            return se
        freedom = np.where(np.isnan(se), 0, rows - 1)
        squares = np.nan_to_num(se) ** 2 * rows * freedom
        typical = squares.sum() / freedom.sum() if squares.any() else np.nanvar(stored_rows(run)[0].y[:, m])
        if settings_of(run).get("unit"):  # the same units at every step tell no more than at one
            steps = np.maximum((freedom > 0).sum(axis=0), 1)
            squares, freedom = squares / steps, freedom / steps
        return np.sqrt((squares.sum(axis=0) + _BORROWED * typical) / (freedom.sum(axis=0) + _BORROWED) / rows)
