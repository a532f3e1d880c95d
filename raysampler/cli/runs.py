"""The commands that start, continue and watch a run."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from raysampler.cli.describe import show_estimates
from raysampler.cli.options import Address, NoRay, Patience, RunFile, Store, Threads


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
        show_estimates(model, sample(model, store, overwrite=overwrite, **options, **sampling.model_dump()), store)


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
            show_estimates(api.load_model(store), resumed, store)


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


@contextmanager
def _interruptible() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interruption:
        print(f"Interrupted. {interruption}", file=sys.stderr)
        raise typer.Exit(130) from None
