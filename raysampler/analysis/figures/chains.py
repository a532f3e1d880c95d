"""Traces and rank plots, for any model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raysampler.analysis.access import Names, Run, select
from raysampler.analysis.figures.style import COLOURS, GREY, captioned, evenly, legend, panels, plain, title
from raysampler.analysis.summary import superchains_of
from raysampler.diagnostics.blocks import parameter_count
from raysampler.diagnostics.convergence import diagnose
from raysampler.diagnostics.labels import axis_labels, parameter_dims, parameter_labels
from raysampler.errors import InputError
from raysampler.store.reading import as_run

_MOST_ROWS = 12
_KEY_ROWS = 6
_TRACE_POINTS = 1000
_RANKED = 20_000


def traces(run: Run, parameters: Names = None) -> Figure:
    """Each parameter's trace beside its rank plot.

    `parameters` are labels as `summary` prints them, such as "beta[live, tcc]", or names of variables, which are
    sampled evenly if they are too large to show. The default is a few from the smallest identified variables.
    """
    run = as_run(run)
    names = [parameters] if isinstance(parameters, str) else list(parameters or key_parameters(run))
    share = max(_MOST_ROWS // max(len(names), 1), 1)
    chosen = [one for name in names for one in find_parameters(run, name, share)]
    if not chosen:
        raise InputError("The chosen variables have no parameters in this model. Choose others.")
    figure, axes = panels(2 * len(chosen), 2, 1.35, width_ratios=[3, 1])
    for parameter, left, right in zip(chosen, axes[::2], axes[1::2], strict=True):
        draws = parameter.to_numpy().reshape(parameter.shape[:2]).astype(float)
        _draw_trace(left, parameter["draw"].to_numpy(), draws)
        _draw_ranks(right, draws)
        title(left, plain(parameter_labels(parameter)[0], 70))
        right.set_title(_diagnostics(draws, superchains_of(run)), loc="right", fontsize="small", y=1)
        left.tick_params(labelbottom=left is axes[-2])
        right.tick_params(labelbottom=right is axes[-1])
    axes[-2].set_xlabel("draw")
    axes[-1].set_xlabel("rank among all chains (%)")
    legend(figure, axes[:1])
    chains, length = draws.shape
    return captioned(
        figure,
        "Chains that agree overlap with no trend on the left, and have level histograms of their ranks on the right."
        + f" Traces show {_TRACE_POINTS:,} evenly spaced draws; R-hat and ESS use all." * (length > _TRACE_POINTS)
        + f" The first {len(COLOURS)} of {chains:,} chains are drawn." * (chains > len(COLOURS)),
    )


def key_parameters(run: xr.DataTree, preferred: Sequence[str] = ()) -> list[str]:
    """A few parameters' labels, taken in turn from the `preferred` variables, or else from the smallest."""
    stored = {str(one.name): one for one in select(run, None) if parameter_count(one)}
    variables = [stored[name] for name in preferred if name in stored] or sorted(
        stored.values(), key=lambda one: (not one.attrs.get("identified", 1), parameter_count(one))
    )
    counts = [parameter_count(one) for one in variables]
    turns = [at for turn in range(_KEY_ROWS) for at, count in enumerate(counts) if turn < count][:_KEY_ROWS]
    return [
        label
        for at in sorted(set(turns))
        for label in parameter_labels(variables[at], np.linspace(0, counts[at] - 1, turns.count(at)).astype(int))
    ]


def find_parameters(run: xr.DataTree, name: str, most: int = 1) -> list[xr.DataArray]:
    """The parameter with this label, or up to `most` of the variable with this name. Each keeps its dimensions."""
    whole = name in run["posterior"].data_vars or not name.endswith("]")
    stems = [str(stem) for stem in run["posterior"].data_vars if name.startswith(f"{stem}[")]
    (variable,) = select(run, name if whole else max(stems, key=len, default=name.partition("[")[0]))
    dims = parameter_dims(variable)
    indices: list[Any]
    if whole:
        indices = [np.unravel_index(at, variable.shape[2:]) for at in evenly(range(parameter_count(variable)), most)]
    else:
        inside = name[len(str(variable.name)) + 1 : -1]
        spellings = ([axis_labels(variable, dim, readable) for dim in dims] for readable in (True, False))
        indices = [found for axes in spellings for found in _matches(inside, axes)][:1]
        if not indices:
            example = "".join(parameter_labels(variable, np.arange(min(parameter_count(variable), 1))))
            raise InputError(f"The run has no parameter '{name}'. Write it as `summary` does, such as '{example}'.")
    return [variable.isel({dim: slice(at, at + 1) for dim, at in zip(dims, one, strict=True)}) for one in indices]


def _matches(text: str, axes: list[list[str]]) -> list[tuple[int, ...]]:
    """The indices whose labels join to `text`. Labels may hold commas themselves."""
    if len(axes) < 2:
        return [(at,) for labels in axes for at, label in enumerate(labels) if label == text]
    return [
        (at, *rest)
        for at, label in enumerate(axes[0])
        if text.startswith(f"{label},")
        for rest in _matches(text[len(label) + 1 :].removeprefix(" "), axes[1:])
    ]


def _diagnostics(draws: np.ndarray, superchains: int | None) -> str:
    rhat, bulk, tail = map(float, diagnose(draws, superchains=superchains))
    parts = [f"R-hat {rhat:.3f}"] * (not np.isnan(rhat)) + [f"ESS {min(bulk, tail):,.0f}"] * (not np.isnan(bulk))
    return "constant" if draws.size > 1 and draws.min() == draws.max() else ", ".join(parts)


def _draw_trace(axes: Axes, numbers: np.ndarray, draws: np.ndarray) -> None:
    shown = np.array(evenly(range(len(numbers)), _TRACE_POINTS))
    look = {"linewidth": 0.6, "alpha": 0.75, "marker": "." if len(shown) < 10 else ""}
    for chain, colour in zip(range(len(draws)), COLOURS, strict=False):
        axes.plot(numbers[shown], draws[chain, shown], color=colour, label=f"chain {chain}", **look)
    axes.margins(x=0.01)
    axes.locator_params("y", nbins=4)


def _draw_ranks(axes: Axes, draws: np.ndarray) -> None:
    """Ties are broken at random, so that chains which agree on a discrete parameter look level too."""
    draws = draws[:, :: -(-draws.shape[1] // _RANKED)]
    order = np.lexsort((np.random.default_rng(0).random(draws.size), draws.ravel()))
    ranks = 100 * (np.argsort(order).reshape(draws.shape)[: len(COLOURS)] + 0.5) / draws.size
    edges = np.linspace(0, 100, int(np.clip(draws.shape[1] // 20, 4, 20)) + 1)
    counts = np.array([np.histogram(one, edges)[0] for one in ranks])
    unit = 0.9 / max(counts.max(), 1.5 * counts.mean())
    for chain, heights in enumerate(counts):
        axes.stairs(unit * heights - chain, edges, baseline=-chain, fill=True, color=COLOURS[chain], alpha=0.75)
    axes.hlines(unit * counts.mean() - np.arange(len(counts)), 0, 100, color=GREY, linewidth=0.6, linestyle="--")
    axes.set(xlim=(0, 100), xticks=[0, 50, 100], yticks=[])
    axes.spines["left"].set_visible(False)
