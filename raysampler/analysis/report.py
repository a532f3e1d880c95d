"""One self-contained page on a run: the verdict, the model's figures, traces, a summary and the settings."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from raysampler.analysis.access import Run, posterior_of, select
from raysampler.analysis.destinations import check_destination, replacing
from raysampler.analysis.figures import page
from raysampler.analysis.figures.chains import find_parameters, key_parameters, traces
from raysampler.analysis.figures.draws import check_level
from raysampler.analysis.figures.maps import find_shapes
from raysampler.analysis.standing import advice, cautions_on, progress_of, stored_verdict
from raysampler.analysis.summary import superchains_of
from raysampler.analysis.tables import as_cell
from raysampler.contract.capabilities import Gallery, Illustrates, require
from raysampler.contract.options import check_options, options_of
from raysampler.diagnostics.blocks import apply_to_variables, parameter_count
from raysampler.diagnostics.convergence import describe
from raysampler.diagnostics.labels import parameter_dims, parameter_labels
from raysampler.diagnostics.verdict import Verdict, judge
from raysampler.engine.origin import GivenModel, find_class, method_of, model_flag, need_class
from raysampler.engine.progress import Progress, step_table
from raysampler.engine.reductions import reductions
from raysampler.engine.sampling import Until
from raysampler.errors import InputError
from raysampler.store.errors import DamageError
from raysampler.store.reading import as_run

_LEVEL = 0.9
_MOST_ROWS = 100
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
    note: str = "",
    address: str | None = None,
    model: GivenModel = None,
    **options: Any,
) -> Path:
    """Write a page on a run, finished or live, to `output`.

    Maps use `outlines` (GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame, with ids in the field `outline_id` if
    that is unclear), else those in the store, else points. A `note` of your own goes under the title. Draws are reduced
    on the Ray cluster at any `address`. Further keywords are the model's own options.
    """
    run = as_run(run)
    output = check_destination(output, run, [outlines, *options.values()])
    if output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, but the output is {output}. Give a name that ends in .html.")
    posterior, progress, model_type = posterior_of(run), progress_of(run), find_class(run, model)
    level = _level(model_type, options)
    with reductions(run, address):
        gallery = _gallery(run, model, outlines, outline_id, options)
        targets = Until.model_validate_json(run.attrs.get("targets", "{}"))
        verdict = stored_verdict(run, progress) or judge(
            posterior, targets.rhat, targets.ess, superchains=superchains_of(run)
        )
        # The two halves of a symmetric matrix have the same diagnostics, and one trace is enough.
        worst = list({(one.rhat, one.ess_bulk): one.label for one in reversed(verdict.worst)}.values())[::-1]
        chains = [
            ("Key parameters", partial(traces, run, key_parameters(run, getattr(model_type, "key_variables", ()))))
        ]
        if worst:
            chains.append(("The parameters that mix worst", partial(traces, run, worst[:_WORST_TRACES])))
        doubt = page.note("The run has not converged, so these figures are provisional.") * (not verdict.converged)
        sections = {"Results": doubt + _figures(gallery)} if gallery else {}
        sections |= {"Chains": _figures(chains) + _steps(run), "Summary": _summary(run, verdict, level)}
        opening = page.paragraph(note) * bool(note)
        verdict = replace(verdict, cautions=cautions_on(run, model))
        opening += page.verdict_box(advice(run, verdict, progress, model), verdict.converged and not verdict.cautions)
    if model_type is None and "store" in run.attrs:
        opening += page.note(f"For any figures and checks of the model's own, add `{model_flag(run.attrs).strip()}`.")
    kind = run.attrs.get("kind", "custom")
    name = run.attrs.get("model_class", "A model") if kind == "custom" else f"The {kind} model"
    title = f"{name}: {Path(run.attrs['store']).name}" if "store" in run.attrs else name
    text = page.document(title, opening, sections | {"Settings": _settings(run, progress)})
    with replacing(output) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
    return output


def _level(model_type: Any, options: Mapping[str, Any]) -> float:
    """The summary's intervals have the probability of the figures', which a gallery may take as its option `level`."""
    own = options_of(model_type.gallery).get("level") if hasattr(model_type, "gallery") else None
    level = options.get("level") if options.get("level") is not None else own.default if own else _LEVEL
    if own is None or not isinstance(level, int | float):
        return _LEVEL
    check_level(level)
    return level


def _gallery(run: xr.DataTree, model: GivenModel, outlines: Any, field: str | None, options: dict[str, Any]) -> Gallery:
    given = {name: value for name, value in options.items() if value is not None}
    gallery = method_of(run, "gallery", model)
    if gallery is None:
        if outlines is not None or given:
            require(need_class(run, model), "maps or options in its report", Illustrates)
        return []
    check_options(given, options_of(gallery), "This model's report")
    if outlines is not None:
        place_ids = method_of(run, "place_ids", model)
        outlines = find_shapes(outlines, place_ids(run) if place_ids else None, field)
    return list(gallery(run, outlines, **given))


def _figures(gallery: Gallery) -> str:
    """A figure that this run cannot give, such as for want of a variable, is replaced by the reason."""
    parts = []
    for name, make in gallery:
        try:
            made = make()
            parts.append(
                page.heading(name) + (_table(made) if isinstance(made, pd.DataFrame) else page.picture(made, name))
            )
        except DamageError:
            raise
        except InputError as error:
            parts.append(page.heading(name) + page.note(f"Not shown. {error}"))
    return "".join(parts)


def _table(table: pd.DataFrame) -> str:
    flat = table.head(_MOST_ROWS).reset_index(drop=not any(table.index.names))
    header = [str(name) for name in flat.columns]
    shown = page.table((list(map(_cell, header, row)) for row in flat.itertuples(index=False)), header)
    return shown + page.note(f"The first {len(flat):,} of {len(table):,} rows.") * (len(flat) < len(table))


def _cell(column: str, value: Any) -> str:
    return f"{value:,.0f}" if isinstance(value, float) and 1e4 <= abs(value) < 1e15 else as_cell(column, value)


def _steps(run: xr.DataTree) -> str:
    steps = step_table(run.attrs["store"]) if "store" in run.attrs else pd.DataFrame()
    if steps.empty:
        return ""
    rows = (
        [str(step), f"{share:.1%}", "exact draw" if pd.isna(rate) else f"{rate:.1%}"]
        for step, share, rate in steps[["time_share", "acceptance"]].itertuples()
    )
    return (
        page.heading("The steps of a sweep")
        + page.table(rows, ["step", "share of the time", "proposals accepted"])
        + page.note("A step that takes most of the time, or whose proposals are seldom accepted, slows the chains.")
    )


def _summary(run: xr.DataTree, verdict: Verdict, level: float) -> str:
    """Small variables whole, the first few parameters of larger ones, and the worst parameters."""
    variables = sorted((one for one in select(run, None) if parameter_count(one)), key=parameter_count)
    boxes = [_corner(one) for one in variables if one.attrs.get("identified", 1) or parameter_count(one) == 1]
    boxes += [box for parameter in verdict.worst for box in find_parameters(run, parameter.label)]
    if not boxes:
        return page.note("The run kept no variable that the model identifies.")
    results = apply_to_variables(
        partial(describe, quantiles=((1 - level) / 2, 0.5, (1 + level) / 2), superchains=superchains_of(run)),
        [box.rename(str(at)) for at, box in enumerate(boxes)],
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
        [f"{label}{'' if judged[label] else ' *'}", *(as_cell(str(key), value) for key, value in row.items())]
        for label, row in table.iterrows()
    )
    total = sum(map(parameter_count, variables))
    return page.note(
        f"{len(table):,} of {total:,} parameters, from all draws. "
        f"The outer quantiles bound a {100 * level:g}% interval."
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
