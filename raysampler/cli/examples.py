"""The commands that hand out data: the demos, a run file to edit, and simulations."""

import json
import re
import shutil
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

from raysampler.cli import runs
from raysampler.cli.options import NoRay
from raysampler.cli.own_options import own_options
from raysampler.contract.options import Option, check_options, flag, with_defaults
from raysampler.contract.registry import kinds, model_class
from raysampler.errors import InputError, suggest

FIRST_KIND = next(iter(kinds()), "")
LARGE_TABLE_ROWS = 2_000_000

Kind = Annotated[str, typer.Argument(metavar="KIND", help=f"The model: {', '.join(kinds())}, or module:Class.")]
Example = Annotated[str | None, typer.Option(help="Another of the model's sample data sets, by name.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")]


def demo(
    kind: Kind = FIRST_KIND,
    folder: Annotated[
        Path | None, typer.Option("--dir", help="A folder for the results.  [default: raysampler-demo-KIND]")
    ] = None,
    no_ray: NoRay = False,
    example: Example = None,
) -> None:
    """Fit a bundled real data set. Leaves its inputs, a store and a report."""
    from raysampler.analysis.report import report

    names = (Path(f"raysampler-demo-{kind.rpartition(':')[2]}" + f"-{number}" * (number > 1)) for number in count(1))
    folder = folder or next(name for name in names if not name.exists())
    _copy_demo(kind, folder, example)
    subject = (folder / "run.toml").read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
    print(f"{subject}\nThe data and their sources are in {folder}. A first run also compiles the kernels.", flush=True)
    runs.run(folder / "run.toml", no_ray=no_ray)
    model_type = model_class(kind)
    outlines = next(folder.glob("*.geojson"), None) if hasattr(model_type, "gallery") else None
    print(f"Wrote {report(folder / 'run.zarr', folder / 'report.html', outlines, note=subject, model=model_type)}.")


def init(kind: Kind, folder: Folder, example: Example = None) -> None:
    """Write a commented run.toml and sample data to edit."""
    _copy_demo(kind, folder, example)
    print(f"Wrote {folder / 'run.toml'} and sample data. Edit them, then `raysampler check {folder / 'run.toml'}`.")


def simulate_options(model_type: Any) -> dict[str, Option]:
    from raysampler.contract.capabilities import simulation_options

    return simulation_options(model_type)


def simulate(context: typer.Context, kind: Kind, folder: Folder, seed: Annotated[int, typer.Option(min=0)] = 0) -> None:
    """Write a synthetic data set, its run.toml and the true values (truth.nc). Each model has its own sizes."""
    import numpy as np
    import tomli_w

    model = model_class(kind)
    options = simulate_options(model)
    given = own_options(context, options, f"`simulate {kind}`")
    check_options(given, options, f"`simulate {kind}`")
    sizes = with_defaults(given, options)
    simulation = model.simulate(np.random.default_rng(seed), **sizes)
    tables = simulation.inputs.tables
    files = {name: f"{name}.{'parquet' if len(table) > LARGE_TABLE_ROWS else 'csv'}" for name, table in tables.items()}
    _make_room(folder, [*files.values(), "run.toml", "truth.nc"])
    for name, table in tables.items():
        (table.to_csv if files[name].endswith("csv") else table.to_parquet)(folder / files[name], index=False)
    simulation.truth.to_netcdf(folder / "truth.nc", engine="h5netcdf")
    sampling = {"chains": 4, "warmup": 1000, "draws": 3000, "thin": 5, "seed": 1, "until": {"rhat": 1.01, "ess": 400}}
    keys = {"kind": kind, **_without_none(simulation.inputs.settings), **files}
    (folder / "run.toml").write_text(tomli_w.dumps({"model": keys, "sampling": sampling}), encoding="utf-8")
    chosen = " ".join(f"{flag(name)} {size}" for name, size in sizes.items() if size is not None)
    print(f"Simulated {chosen}. Fit it with `raysampler run {folder / 'run.toml'}`.")


def _copy_demo(kind: str, folder: Path, example: str | None) -> None:
    from raysampler.contract.capabilities import demo_folder

    source = demo_folder(model_class(kind))
    others = [path.parent.name for path in source.glob("*/run.toml")]
    if example and example not in others:
        raise InputError(
            f"{kind} has no example '{example}'. {suggest(example, others) if others else 'Leave it out.'}"
        )
    files = [file for file in (source / (example or "")).iterdir() if file.is_file()]
    if example and len(files) == 1:  # another run file for the same data
        files += [file for file in source.iterdir() if file.is_file() and file.name != "run.toml"]
    _make_room(folder, [file.name for file in files])
    for file in files:
        shutil.copyfile(file, folder / file.name)
    text = (folder / "run.toml").read_text(encoding="utf-8")  # a subclass hands out its parent's demo
    text = re.sub(r"""(?m)^kind *= *["'].*?["']""", lambda _: f"kind = {json.dumps(kind)}", text, count=1)
    (folder / "run.toml").write_text(text, encoding="utf-8")


def _make_room(folder: Path, names: list[str]) -> None:
    from raysampler.analysis.destinations import check_outside_stores

    check_outside_stores(folder)
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} already exists. Give a new or empty folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from None


def _without_none(keys: dict[str, Any]) -> dict[str, Any]:
    kept = {key: _without_none(value) if isinstance(value, dict) else value for key, value in keys.items()}
    return {key: value for key, value in kept.items() if value is not None and value != {}}
