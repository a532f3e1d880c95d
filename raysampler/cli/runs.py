"""The commands that start, continue, watch and verify a run."""

import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from raysampler.cli.describe import description, show_estimates
from raysampler.cli.options import Address, ModelName, NoRay, Patience, RunFile, Store, Threads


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
    continued: Annotated[
        bool, typer.Option("--continue", help="Start the run, or go on with it if the store already holds this one.")
    ] = False,
) -> None:
    """Sample a run file's model. Options take precedence over its [sampling] table."""
    from raysampler.engine.api import sample
    from raysampler.engine.runfile import read_run_file

    file = read_run_file(run_file)
    sampling = file.sampling.override({"chains": chains, "warmup": warmup, "draws": draws, "thin": thin, "seed": seed})
    model = file.model()
    print("\n".join(description(model)), file=sys.stderr)
    store = store or str(file.path.with_suffix(".zarr"))
    options: dict[str, Any] = {"threads": threads, "address": address, "ray": not no_ray, "patience": patience}
    with _interruptible():
        finished = sample(model, store, overwrite=overwrite, resume=continued, **options, **sampling.model_dump())
        show_estimates(model, finished, store)


def resume(
    store: Store,
    draws: Annotated[int | None, typer.Option(help="Go on to exactly this many draws for each chain.")] = None,
    chains: Annotated[int | None, typer.Option(help="Add chains, to make this many in all.")] = None,
    model: ModelName = None,
    threads: Threads = 1,
    address: Address = None,
    no_ray: NoRay = False,
    patience: Patience = 600,
) -> None:
    """Continue a stopped run, or extend a finished one to more draws or chains, from its store alone."""
    from raysampler.engine import api
    from raysampler.engine.origin import find_class, load_model

    options: dict[str, Any] = {"threads": threads, "address": address, "ray": not no_ray, "patience": patience}
    with _interruptible():
        resumed = api.resume(store, draws=draws, chains=chains, model=model, **options)
        show_estimates(find_class(resumed, model) and load_model(resumed, model), resumed, store)


def status(store: Store) -> None:
    """Show a run's progress, convergence and steps, while it runs or afterwards."""
    from rich.console import Console

    from raysampler.diagnostics.verdict import Verdict
    from raysampler.engine.display import estimates_table, stage, steps_table, verdict_text
    from raysampler.engine.origin import reworded
    from raysampler.engine.progress import Progress
    from raysampler.engine.sampling import Sampling
    from raysampler.store.catalogue import read_catalogue
    from raysampler.store.inspection import Inspection
    from raysampler.store.objects import locate

    objects = locate(store)
    catalogue = read_catalogue(objects)
    progress, sampling = Progress.read(objects, catalogue), Sampling.model_validate(catalogue.sampling)
    if progress.phase not in ("sampling", "checking"):
        Inspection(objects, quick=True).require_whole()
    print(f"{store}: {catalogue.attrs['kind']} model, {progress.phase}, {catalogue.draws:,} draws a chain")
    for number, chain in enumerate(progress.chains):
        restarts = f", {chain.restarts} restarts" * bool(chain.restarts)
        print(f"chain {number}: {stage(sampling, chain.sweeps)}, {chain.cpu_seconds:,.0f} CPU s{restarts}")
    if progress.steps:
        Console().print(steps_table(progress))
    for notice in progress.notices[-5:]:
        print(notice)
    if progress.verdict:
        print(verdict_text(Verdict.from_json(progress.verdict), store, catalogue.attrs))
        return
    if progress.estimates:
        Console().print(estimates_table(progress))
    advice = reworded(f"`raysampler resume {shlex.quote(store)}` continues the run.", catalogue.attrs)
    if progress.phase in ("sampling", "checking"):
        age = f"Last written {time.time() - progress.updated:,.0f} s ago. " * bool(progress.updated)
        advice = f"{age}If its process is gone, {advice}"
    elif progress.phase == "unknown":
        advice = f"Its progress file is lost, damaged or out of date, which costs no draws. {advice}"
    print(advice)


def verify(
    store: Store,
    repair: Annotated[bool, typer.Option("--repair", help="Put right what is wrong, drawing it again.")] = False,
    model: ModelName = None,
    threads: Threads = 1,
) -> None:
    """Check every object of a store against what its chains wrote."""
    from raysampler.engine import verification

    with _interruptible():
        print(verification.verify(store, repair=repair, model=model, threads=threads, progress=True))


COMMANDS = (run, resume, status, verify)


@contextmanager
def _interruptible() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interruption:
        print(f"Interrupted. {interruption}", file=sys.stderr)
        raise typer.Exit(130) from None
