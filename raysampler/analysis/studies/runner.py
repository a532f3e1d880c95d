"""Runs the cells of a study that have no result yet, and gathers all of them into one table and one plot."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from raysampler.analysis.destinations import check_destination, check_outside_stores, replacing
from raysampler.analysis.fitting import check_place
from raysampler.analysis.studies.calibration import calibration_table, ranks_by_variable
from raysampler.analysis.studies.measures import Rows, measure
from raysampler.analysis.studies.plan import Cell, plan
from raysampler.analysis.studies.plot import plot_grid, plot_ranks
from raysampler.analysis.tables import write_csv
from raysampler.engine.runfile import read_toml
from raysampler.engine.tasks import FailedTask, try_tasks
from raysampler.errors import InputError, SamplingError

TABLE, PLOT = "table.csv", "plot.png"
_DATASETS_A_TASK = 10


def study(
    source: str | Path | Mapping[str, Any],
    output: str | Path | None = None,
    *,
    ray: bool = True,
    address: str | None = None,
    progress: Callable[[str], object] | None = None,
) -> pd.DataFrame:
    """Run a study file, or its keys as a dictionary, and give the table that it also leaves in `output`.

    Each finished cell is kept there, so the same call continues a stopped study, or fills in a larger grid.
    """
    check_place(ray, address)
    cells = plan(source, Path()) if isinstance(source, Mapping) else plan(read_toml(Path(source)), Path(source).parent)
    folder = results_folder(source, output)
    check_outside_stores(folder / "cells")
    try:
        (folder / "cells").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot keep the study's results in {folder}: {error.strerror}. Choose another.") from None
    for name in (TABLE, PLOT):
        check_destination(folder / name, inputs=[cell.files for cell in cells])

    parts = [_parts(cell, folder / "cells") for cell in cells]
    tasks = {path: (cell, datasets) for cell, own in zip(cells, parts, strict=True) for path, datasets in own.items()}
    results = {path: kept for path in tasks if (kept := _kept(path)) is not None}
    waiting = [path for path in tasks if path not in results]
    say = progress or (lambda _: None)
    say(f"{len(tasks)} tasks, of which {len(results)} are already done.")
    failures: list[str] = []
    arguments = [tasks[path] for path in waiting]
    for position, rows in try_tasks(measure, arguments, ray=ray, address=address) if waiting else ():
        path = waiting[position]
        if isinstance(rows, FailedTask):
            failures.append(f"{_name(tasks[path][0]) or 'the study'}: {rows}")
            say(f"Failed: {failures[-1]}")
            continue
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(rows))
        results[path] = rows
        say(f"Finished {len(results)} of {len(tasks)}. {_name(tasks[path][0])}".strip())

    finished = [
        (cell, [row for path in own for row in results[path]])
        for cell, own in zip(cells, parts, strict=True)
        if own.keys() <= results.keys()
    ]
    table = _report(finished, folder) if finished else pd.DataFrame()
    if failures:
        rest = f" The other cells are in {folder / TABLE}." if finished else ""
        raise SamplingError(f"{len(failures)} of {len(tasks)} tasks failed, first {failures[0]}{rest}")
    return table


def results_folder(source: str | Path | Mapping[str, Any], output: str | Path | None) -> Path:
    if output is not None:
        return Path(output)
    if isinstance(source, Mapping):
        raise InputError("A study given as a dictionary needs `output`, a folder for its results.")
    return Path(source).with_name(f"{Path(source).stem}-results")


def _parts(cell: Cell, folder: Path) -> dict[Path, range]:
    """The files that hold a cell's result, with the data sets in each if it is a calibration."""
    fingerprint, count = cell.fingerprint(), cell.settings.datasets
    if cell.settings.task != "calibrate":
        return {folder / f"{fingerprint}.json": range(0)}
    spans = (range(at, min(at + _DATASETS_A_TASK, count)) for at in range(0, count, _DATASETS_A_TASK))
    return {folder / f"{fingerprint}-{span.start}-{span.stop}.json": span for span in spans}


def _kept(path: Path) -> Rows | None:
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, ValueError):  # a damaged result is simply made again
        return None


def _name(cell: Cell) -> str:
    return ", ".join(f"{key} = {value}" for key, value in cell.labels.items())


def _report(finished: list[tuple[Cell, Rows]], folder: Path) -> pd.DataFrame:
    first = finished[0][0]
    calibrating = first.settings.task == "calibrate"
    records = [
        cell.labels | row
        for cell, rows in finished
        for row in (calibration_table(rows).to_dict("records") if calibrating else rows)
    ]
    table = pd.DataFrame(records)
    write_csv(table, folder / TABLE)
    if calibrating:
        ranks = {
            f"{_name(cell)}\n{variable}".strip(): datasets
            for cell, cases in finished
            for variable, datasets in ranks_by_variable(cases).items()
        }
        plot_ranks(ranks, folder / PLOT)
    else:
        plot_grid(table, list(first.labels), folder / PLOT)
    return table
