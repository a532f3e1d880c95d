"""The commands that hand out data: the demos, a run file to edit, and simulations."""

import shutil
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

from raysampler.cli import runs
from raysampler.cli.report import report
from raysampler.errors import InputError, suggest
from raysampler.models.registry import KINDS, model_class

DEMOS = Path(__file__).parents[1] / "models"
LARGE_TABLE_ROWS = 2_000_000

Kind = Annotated[str, typer.Argument(metavar="KIND", help=f"The model: {', '.join(KINDS)}.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")]


def demo(
    kind: Kind = "areal",
    folder: Annotated[
        Path | None, typer.Option("--dir", help="A folder for the results.  [default: raysampler-demo-KIND]")
    ] = None,
    no_ray: runs.NoRay = False,
) -> None:
    """Fit a bundled real data set. Leaves its inputs, a store and a report."""
    names = (Path(f"raysampler-demo-{kind}" + f"-{number}" * (number > 1)) for number in count(1))
    folder = folder or next(name for name in names if not name.exists())
    _copy_demo(kind, folder)
    subject = (folder / "run.toml").read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
    print(f"{subject}\nThe data and their sources are in {folder}. A first run also compiles the kernels.", flush=True)
    runs.run(folder / "run.toml", no_ray=no_ray)
    outlines = next(folder.glob("*.geojson"), None)
    report(str(folder / "run.zarr"), folder / "report.html", outlines, note=subject)


def init(kind: Kind, folder: Folder) -> None:
    """Write a commented run.toml and sample data to edit."""
    _copy_demo(kind, folder)
    print(f"Wrote {folder / 'run.toml'} and sample data. Edit them, then `raysampler check {folder / 'run.toml'}`.")


def simulate(context: typer.Context, kind: Kind, folder: Folder, seed: Annotated[int, typer.Option(min=0)] = 0) -> None:
    """Write a synthetic data set, its run.toml and the true values (truth.nc).

    Give sizes as options, such as `--areas 500`. Each model prints the sizes that it takes.
    """
    import numpy as np
    import tomli_w

    model = model_class(kind)
    sizes = {**model.sizes, **_sizes(context.args, list(model.sizes))}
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
    chosen = " ".join(f"--{name.replace('_', '-')} {size}" for name, size in sizes.items())
    print(f"Simulated {chosen}. Fit it with `raysampler run {folder / 'run.toml'}`.")


def _copy_demo(kind: str, folder: Path) -> None:
    if kind not in KINDS:
        raise InputError(f"There is no model of kind '{kind}'. {suggest(kind, KINDS)}")
    files = [file for file in (DEMOS / kind / "demo").iterdir() if file.is_file()]
    _make_room(folder, [file.name for file in files])
    for file in files:
        shutil.copyfile(file, folder / file.name)


def _make_room(folder: Path, names: list[str]) -> None:
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} already exists. Give a new or empty folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from None


def _sizes(arguments: list[str], known: list[str]) -> dict[str, int]:
    words = [word for argument in arguments for word in argument.split("=", 1)]
    sizes = {}
    for option, value in zip(words[::2], [*words[1::2], ""], strict=False):
        name = option.lstrip("-").replace("-", "_")
        if name not in known:
            raise InputError(f"{option} is not a size of this model. Its sizes are {', '.join(known)}.")
        if not value.isdecimal():
            raise InputError(f"{option} needs a whole number, as in {option} 100.")
        sizes[name] = int(value)
    return sizes


def _without_none(keys: dict[str, Any]) -> dict[str, Any]:
    kept = {key: _without_none(value) if isinstance(value, dict) else value for key, value in keys.items()}
    return {key: value for key, value in kept.items() if value is not None and value != {}}
