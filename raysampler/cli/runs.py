"""The commands that check, start, continue and watch a run."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    import xarray as xr

    from raysampler.models.base import BuiltinModel

RunFile = Annotated[Path, typer.Argument(metavar="RUN.toml", help="The run file.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="The run's folder or URL.")]
Threads = Annotated[int, typer.Option(help="Threads for each chain.")]
Address = Annotated[str | None, typer.Option(help="An existing Ray cluster: HOST:PORT, or auto on one of its nodes.")]
NoRay = Annotated[bool, typer.Option("--no-ray", help="Run in this process, for small jobs and debugging.")]
Patience = Annotated[float, typer.Option(help="Seconds to wait for a silent chain, or for a node to run one on.")]


def check(run_file: RunFile) -> None:
    """Read everything and sample nothing. Shows what was understood, and the memory and disk needed."""
    from raysampler.engine import capacity
    from raysampler.engine.chain import Job
    from raysampler.engine.runfile import read_run_file
    from raysampler.store.objects import Folder

    file = read_run_file(run_file)
    model, sampling = file.model(), file.sampling
    job = Job(model, sampling)
    print("\n".join(model.describe()))
    print(f"Sampling: {sampling.chains} chains, each {sampling.warmup:,} warm-up sweeps and", end=" ")
    print(f"{'up to ' * bool(sampling.until)}{sampling.draws:,} draws, one every {sampling.thin} sweeps")
    print(f"Stored: {', '.join(job.layout.variables)}")
    print(f"Memory: about {capacity.size(capacity.chain_bytes(job))} for each running chain")
    print(f"Disk: up to {capacity.size(capacity.store_bytes(job))}")
    capacity.check_memory(job)
    capacity.check_disk(job, Folder("."))
    print(f"{file.path} is ready to run.")


def run(
    run_file: RunFile,
    store: Annotated[
        str | None, typer.Option(help="A folder or URL for the draws.  [default: the run file's name, as .zarr]")
    ] = None,
    chains: Annotated[int | None, typer.Option(help="The number of chains.")] = None,
    warmup: Annotated[int | None, typer.Option(help="Sweeps before the first draw.")] = None,
    draws: Annotated[int | None, typer.Option(help="Kept draws for each chain; with `until`, the most.")] = None,
    thin: Annotated[int | None, typer.Option(help="Sweeps for each kept draw.")] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same draws.")] = None,
    threads: Threads = 1,
    address: Address = None,
    no_ray: NoRay = False,
    patience: Patience = 600,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run that is already in the store.")] = False,
) -> None:
    """Sample a run file's model. Options take precedence over its [sampling] table."""
    from raysampler.engine.api import sample
    from raysampler.engine.runfile import read_run_file

    file = read_run_file(run_file)
    sampling = file.sampling.override({"chains": chains, "warmup": warmup, "draws": draws, "thin": thin, "seed": seed})
    model = file.model()
    print("\n".join(model.describe()), file=sys.stderr)
    store = store or str(file.path.with_suffix(".zarr"))
    options: dict[str, Any] = {"threads": threads, "address": address, "ray": not no_ray, "patience": patience}
    with _interruptible():
        _show_estimates(model, sample(model, store, overwrite=overwrite, **options, **sampling.model_dump()), store)


def resume(
    store: Store,
    draws: Annotated[int | None, typer.Option(help="Go on to exactly this many draws for each chain.")] = None,
    threads: Threads = 1,
    address: Address = None,
    no_ray: NoRay = False,
    patience: Patience = 600,
) -> None:
    """Continue a stopped run, or extend a finished one, from its store alone."""
    from raysampler.engine import api

    with _interruptible():
        resumed = api.resume(store, draws=draws, threads=threads, address=address, ray=not no_ray, patience=patience)
        if resumed.attrs["kind"] != "custom":
            _show_estimates(api.load_model(store), resumed, store)


def status(store: Store) -> None:
    """Show a run's progress and convergence, while it runs or afterwards."""
    from rich.console import Console

    from raysampler.diagnostics.verdict import Verdict
    from raysampler.engine.display import estimates_table, stage, verdict_text
    from raysampler.engine.progress import Progress
    from raysampler.engine.sampling import Sampling
    from raysampler.store.objects import locate
    from raysampler.store.reading import read_root, visible_draws

    objects = locate(store)
    root, progress = read_root(objects), Progress.read(objects)
    sampling = Sampling.model_validate_json(root["attributes"]["sampling"])
    print(f"{store}: {root['attributes']['kind']} model, {progress.phase}, {visible_draws(root):,} draws a chain")
    for number, chain in enumerate(progress.chains):
        restarts = f", {chain.restarts} restarts" * bool(chain.restarts)
        print(f"chain {number}: {stage(sampling, chain.sweeps)}, {chain.cpu_seconds:,.0f} CPU s{restarts}")
    for notice in progress.notices[-5:]:
        print(notice)
    if progress.verdict:
        print(verdict_text(Verdict.from_json(progress.verdict), store))
        return
    if progress.estimates:
        Console().print(estimates_table(progress))
    if progress.phase in ("sampling", "checking"):
        age = f"Last written {time.time() - progress.updated:,.0f} s ago. " * bool(progress.updated)
        print(f"{age}If its process is gone, `raysampler resume {store}` continues the run.")
    else:
        print(f"`raysampler resume {store}` continues the run.")


def _show_estimates(model: "BuiltinModel[Any]", finished: "xr.DataTree", store: str) -> None:
    with suppress(KeyError):  # the variables of the headline were not kept
        table = model.headline(finished)
        labelled = any(table.index.names) or not table.index.equals(table.reset_index().index)
        print(f"\n{table.to_string(index=labelled, float_format='{:,.4g}'.format)}")
    print(f"\nThe draws are in {store}. `raysampler summary {store}` gives every estimate.")


@contextmanager
def _interruptible() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interruption:
        print(f"Interrupted. {interruption}", file=sys.stderr)
        raise typer.Exit(130) from None
