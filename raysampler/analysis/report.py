"""One self-contained page on a run: the verdict, the model's figures, traces, a summary and the settings."""

import json
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from raysampler.analysis.access import Run, posterior_of, select
from raysampler.analysis.figures import page
from raysampler.analysis.figures.chains import find_parameters, key_parameters, traces
from raysampler.analysis.figures.maps import find_shapes
from raysampler.analysis.summary import QUANTILES
from raysampler.analysis.tables import _cell, check_destination, replacing
from raysampler.diagnostics.blocks import apply_to_variables, parameter_count
from raysampler.diagnostics.convergence import describe
from raysampler.diagnostics.labels import parameter_dims, parameter_labels
from raysampler.diagnostics.verdict import Verdict, identified, judge
from raysampler.engine.progress import Progress
from raysampler.engine.sampling import Until
from raysampler.errors import InputError
from raysampler.models.registry import KINDS
from raysampler.store.objects import locate
from raysampler.store.reading import as_run

_WORST_TRACES = 3
_WHOLE_VARIABLE = 24
_PART_OF_VARIABLE = 3
_LONGEST_SETTING = 300


def report(
    run: Run,
    output: str | Path,
    outlines: Any = None,
    *,
    outline_id: str | None = None,
    weights: Any = None,
    note: str = "",
) -> Path:
    """Write a page on a run, finished or live, to `output`.

    Maps use `outlines` (GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame, with ids in the field `outline_id` if
    that is unclear), else those in the store, else points. For the areal model's totals, `weights` is a table with
    the run's area column, `weight` and optionally `group`. A `note` of your own goes under the title.
    """
    output = check_destination(output)
    if output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, but the output is {output}. Give a name that ends in .html.")
    run = as_run(run)
    posterior, kind = posterior_of(run), run.attrs.get("kind", "custom")
    model = import_module(f"raysampler.analysis.figures.{kind}") if kind in KINDS else None
    if outlines is not None and model is None:
        raise InputError("Only the built-in models have maps. Leave the outlines out.")
    if weights is not None and kind != "areal":
        raise InputError("Only the areal model has weighted totals. Leave the weights out.")
    gallery = []
    if model:
        shapes = None if outlines is None else find_shapes(outlines, model.place_ids(run), outline_id)
        gallery = list(model.gallery(run, shapes, **({} if weights is None else model.read_weights(run, weights))))

    progress = _progress(run)
    verdict = _verdict(run, posterior, progress)
    # The two halves of a symmetric matrix have the same diagnostics, and one trace is enough.
    worst = list({(one.rhat, one.ess_bulk): one.label for one in reversed(verdict.worst)}.values())[::-1]
    chains = [("Key parameters", partial(traces, run, key_parameters(run, model.KEY_VARIABLES if model else ())))]
    if worst:
        chains.append(("The parameters that mix worst", partial(traces, run, worst[:_WORST_TRACES])))
    caution = "" if verdict.converged else page.note("The run has not converged, so these figures are provisional.")
    sections = {"Results": caution + _figures(gallery)} if gallery else {}
    sections |= {"Chains": _figures(chains), "Summary": _summary(run, verdict), "Settings": _settings(run, progress)}
    name = f"The {kind} model" if model else run.attrs.get("model_class", "A model")
    title = f"{name}: {Path(run.attrs['store']).name}" if "store" in run.attrs else name
    opening = page.paragraph(note) * bool(note) + page.verdict_box(_advice(run, verdict, progress), verdict.converged)
    text = page.document(title, opening, sections)
    with replacing(output) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
    return output


def _progress(run: xr.DataTree) -> Progress | None:
    """None for a run that is no longer tied to a store."""
    progress = Progress.read(locate(run.attrs["store"])) if "store" in run.attrs else None
    return progress if progress and progress.updated else None


def _verdict(run: xr.DataTree, posterior: xr.Dataset, progress: Progress | None) -> Verdict:
    """The stored verdict if it is of these very draws, as judging them again would read the whole store."""
    if progress and progress.verdict:
        stored = Verdict.from_json(progress.verdict)
        parameters = sum(map(parameter_count, identified(posterior)))
        size = (posterior.sizes["chain"], posterior.sizes["draw"], parameters)
        if (stored.chains, stored.draws, stored.parameters) == size and stored.checked == parameters:
            return stored
    targets = Until.model_validate_json(run.attrs.get("targets", "{}"))
    return judge(posterior, targets.rhat, targets.ess)


def _advice(run: xr.DataTree, verdict: Verdict, progress: Progress | None) -> list[str]:
    store = run.attrs.get("store", "STORE")
    lines, quoted, own = verdict.lines(store), shlex.quote(store), run.attrs.get("kind") not in KINDS
    phase = progress.phase if progress else "finished"
    resume = f"`raysampler.resume({store!r}, model=...)`" if own else f"`raysampler resume {quoted}`"
    if phase != "finished":
        lines = [line for line in lines if not line.startswith("Next:")]
        if phase in ("sampling", "checking"):
            return [*lines, f"Next: wait, as the run had not ended. If its process is gone, {resume} continues it."]
        return [*lines, f"Next: the run {'failed' if phase == 'failed' else 'was interrupted'}; {resume} continues it."]
    if verdict.converged:
        check = (
            f" Convergence does not show that the model fits: try `raysampler summary {quoted} --predictive posterior`."
        )
        return [*lines, f"Next: `raysampler export {quoted}` writes every estimate.{'' if own else check}"]
    if own:  # the command line cannot bring back a user's class
        extend = f"Next: extend the run with `raysampler.resume({store!r}, model=..., draws={verdict.draws_needed()})`."
        return [extend if line.startswith("Next:") else line for line in lines]
    return lines


def _figures(gallery: Iterable[tuple[str, Callable[[], Figure]]]) -> str:
    """A figure that this run cannot give, such as for want of a variable, is replaced by the reason."""
    parts = []
    for name, draw in gallery:
        try:
            parts.append(page.heading(name) + page.picture(draw(), name))
        except InputError as error:
            parts.append(page.heading(name) + page.note(f"Not shown. {error}"))
    return "".join(parts)


def _summary(run: xr.DataTree, verdict: Verdict) -> str:
    """Small variables whole, the first few parameters of larger ones, and the worst parameters."""
    variables = sorted((one for one in select(run, None) if parameter_count(one)), key=parameter_count)
    boxes = [_corner(one) for one in variables if one.attrs.get("identified", 1) or parameter_count(one) == 1]
    boxes += [box for parameter in verdict.worst for box in find_parameters(run, parameter.label)]
    if not boxes:
        return page.note("The run kept no variable that the model identifies.")
    results = apply_to_variables(
        partial(describe, quantiles=QUANTILES), [box.rename(str(at)) for at, box in enumerate(boxes)]
    )
    parts = [
        pd.DataFrame({key: column.ravel() for key, column in results[str(at)].items()}, parameter_labels(box)).assign(
            judged=bool(box.attrs.get("identified", 1))
        )
        for at, box in enumerate(boxes)
    ]
    table = pd.concat(parts).drop(columns="mcse_sd")
    table = table[~table.index.duplicated()]
    judged = table.pop("judged")
    lowest_ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    failing = judged & (table["sd"] > 0) & ((table["r_hat"] > verdict.rhat_limit) | (lowest_ess < verdict.ess_limit))
    rows = (
        [f"{label}{'' if judged[label] else ' *'}", *(_cell(str(key), value) for key, value in row.items())]
        for label, row in table.iterrows()
    )
    total = sum(map(parameter_count, variables))
    return page.note(
        f"{len(table):,} of {total:,} parameters, from all draws."
        + " `raysampler summary STORE --csv FILE` gives them all." * (len(table) < total)
        + " Marked rows miss the limits on R-hat or ESS." * bool(failing.any())
        + " A starred row plays no part in the verdict." * (not judged.all())
    ) + page.table(rows, ["parameter", *table.columns], table.index[failing])


def _corner(variable: xr.DataArray) -> xr.DataArray:
    if parameter_count(variable) <= _WHOLE_VARIABLE:
        return variable
    room, box = _PART_OF_VARIABLE, {}
    for dim in reversed(parameter_dims(variable)):
        box[dim] = slice(room)
        room = max(room // variable.sizes[dim], 1)
    return variable.isel(box)


def _settings(run: xr.DataTree, progress: Progress | None) -> str:
    def stored(key: str) -> dict[str, Any]:
        return json.loads(run.attrs.get(key, "{}"))

    about: dict[str, Any] = {key: run.attrs[key] for key in ("store", "created_at") if key in run.attrs}
    about["sizes"] = ", ".join(f"{dim} {size:,}" for dim, size in run["posterior"].sizes.items())
    if progress:
        about["CPU seconds of sampling"] = f"{sum(chain.cpu_seconds for chain in progress.chains):,.1f}"
        about["notices"] = " ".join(progress.notices[-5:])
    parts = {"Model": stored("settings"), "Sampling": stored("sampling")}
    parts["Run"] = about | stored("environment") | {"libraries": stored("libraries")}
    return "".join(page.heading(name) + page.table(_rows(keys)) for name, keys in parts.items() if keys)


def _rows(keys: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """A row for each key that is set, and for each of the priors."""
    for key, value in keys.items():
        if key in ("priors", "by_type") and isinstance(value, dict):
            yield from _rows(value, f"{prefix}{key}.")
        elif text := _brief(value):
            yield prefix + key, text if len(text) <= _LONGEST_SETTING else f"{text[:_LONGEST_SETTING]}…"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {text}" for key, inner in value.items() if (text := _brief(inner)))
    if isinstance(value, list):
        return f"[{', '.join(map(_brief, value))}]" if value else ""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
