"""The one picture of a study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from raysampler.analysis.destinations import replacing
from raysampler.analysis.scores import CONFIDENCE_BINS, LEVEL

SEED = "sampling.seed"
_STYLE: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_MEASURES = {
    "r_hat": "worst R-hat",
    "ess_bulk": "worst bulk ESS",
    "cpu_seconds": "CPU seconds",
    "ess_per_cpu_second": "worst bulk ESS per CPU second",
    "rmse": "RMSE",
    "crps": "CRPS",
    "coverage": f"coverage of {LEVEL:.0%} intervals",
    "precision_gain": "direct standard error / posterior sd",
    "log_loss": "log loss",
    "accuracy": "accuracy",
}
_RANK_BINS = 10
_MOST_PANELS = 18


def plot_grid(table: pd.DataFrame, keys: Sequence[str], path: Path) -> None:
    """Each measure against the grid's first key, with a line for each setting of the others and a dot for each seed."""
    table = table.assign(study="all")
    across, *others = [key for key in keys if key != SEED] or keys or ["study"]
    measures = _MEASURES | {name: name for name in table if name.startswith("mean of ")}
    groups = table.groupby("group", sort=False) if "group" in table else [("all", table)]
    panels = [
        (rows, group, name)
        for group, rows in groups
        for name in [*measures, "confidence"]
        if _has(rows, f"share_{CONFIDENCE_BINS[0]}" if name == "confidence" else name)
        and not ("group" in table and name in ("r_hat", "ess_bulk"))
    ][:_MOST_PANELS]
    with matplotlib.rc_context(_STYLE):
        figure, all_axes = _panels(len(panels), width=3.6, height=2.7, columns=4 if len(panels) in (4, 8) else 3)
        for position, (axes, (rows, group, name)) in enumerate(zip(all_axes, panels, strict=True)):
            if name == "confidence":
                _draw_confidence(axes, rows, across, others)
            else:
                _draw_measure(axes, rows, across, others, name, legend=position == 0)
                axes.set_ylabel(measures[name])
            axes.set(xlabel=across, title="" if group == "all" else group)
        _save(figure, path)


def plot_ranks(ranks: Mapping[str, list[np.ndarray]], path: Path) -> None:
    """Histograms of ranks, over a band that holds 99% of the bars of a right sampler."""
    with matplotlib.rc_context(_STYLE):
        figure, all_axes = _panels(len(ranks), width=2.2, height=1.6, columns=5 if len(ranks) > 8 else 4)
        for axes, (title, datasets) in zip(all_axes, ranks.items(), strict=True):
            heights = np.array([np.histogram(one, _RANK_BINS, (0, 1), density=True)[0] for one in datasets])
            reach = 2.576 * np.sqrt(heights.var(axis=0, ddof=1).mean() / len(heights))
            axes.axhspan(1 - reach, 1 + reach, color="0.85", linewidth=0)
            axes.stairs(heights.mean(axis=0), np.linspace(0, 1, _RANK_BINS + 1), linewidth=1.5, baseline=None)
            axes.set(xlim=(0, 1), ylim=(0, max(2, 1.1 * heights.mean(axis=0).max())), xticks=[0, 0.5, 1])
            axes.set_title(title, fontsize=8)
        figure.supxlabel("rank of the truth among the posterior draws")
        figure.supylabel("density")
        _save(figure, path)


def _has(rows: pd.DataFrame, column: str) -> bool:
    return column in rows and rows[column].notna().any()


def _lines(rows: pd.DataFrame, others: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    keys = [key for key in others if key != SEED]
    if not keys:
        return [("model", rows)]
    return [
        (", ".join(f"{key} = {value}" for key, value in zip(keys, values, strict=True)), part)
        for values, part in rows.groupby(keys, sort=False)
    ]


def _draw_measure(axes: Axes, rows: pd.DataFrame, across: str, others: Sequence[str], name: str, legend: bool) -> None:
    for label, part in _lines(rows, others):
        _draw_line(axes, part[across], part[name], label=label)
    if _has(rows, f"baseline_{name}"):
        _draw_line(axes, rows[across], rows[f"baseline_{name}"], label="baseline", color="0.5", linestyle="--")
    if name == "coverage":
        axes.axhline(LEVEL, color="0.8", linewidth=1, zorder=0)
    if legend and len(axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(frameon=False, fontsize=7)


def _draw_confidence(axes: Axes, rows: pd.DataFrame, across: str, others: Sequence[str]) -> None:
    for position, (_, part) in enumerate(_lines(rows, others)):
        for colour, band in enumerate(CONFIDENCE_BINS):
            style = {"color": f"C{colour}", "linestyle": ("-", "--", ":", "-.")[position % 4]}
            _draw_line(axes, part[across], part[f"share_{band}"], label="" if position else band, **style)
    axes.set(ylabel="share of predictions", ylim=(0, 1))
    axes.legend(title="confidence", frameon=False, fontsize=7, title_fontsize=7, ncols=2)


def _draw_line(axes: Axes, x: pd.Series, y: pd.Series, **style: Any) -> None:
    numeric = x.dtype.kind in "iuf"
    x, y = x if numeric else x.astype(str), y.astype(float)
    means = y.groupby(x, sort=numeric).mean()
    (line,) = axes.plot(list(means.index), means.to_numpy(), marker="o", markersize=4, **style)
    axes.plot(list(x), y.to_numpy(), ".", color=line.get_color(), alpha=0.4)
    if not numeric:
        axes.tick_params("x", labelrotation=20)
    elif x.dtype.kind in "iu":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _panels(count: int, width: float, height: float, columns: int) -> tuple[Figure, list[Axes]]:
    columns = max(1, min(count, columns))
    rows = max(1, -(-count // columns))
    figure = Figure(figsize=(width * columns + 0.3, height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, position + 1) for position in range(count)]


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=120)
