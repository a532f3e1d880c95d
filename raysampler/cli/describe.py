"""What the command line says of a model: what it understood, and its first estimates."""

from typing import TYPE_CHECKING, Any

from raysampler.cli.options import RunFile

if TYPE_CHECKING:
    import xarray as xr


def check(run_file: RunFile) -> None:
    """Read everything and sample nothing. Shows what was understood, and the memory and disk needed."""
    from raysampler.engine import capacity
    from raysampler.engine.chain import Job
    from raysampler.engine.runfile import read_run_file
    from raysampler.store.objects import Folder

    file = read_run_file(run_file)
    model, sampling = file.model(), file.sampling
    job = Job(model, sampling)
    print("\n".join(description(model)))
    print(f"Sampling: {sampling.chains} chains, each {sampling.warmup:,} warm-up sweeps and", end=" ")
    print(f"{'up to ' * bool(sampling.until)}{sampling.draws:,} draws, one every {sampling.thin} sweeps")
    if sampling.until:
        print(f"Stops at: R-hat {sampling.until.rhat:g} and ESS {sampling.until.ess:,g}")
    print(f"Stored: {', '.join(job.layout.variables)}")
    print(f"Memory: about {capacity.size(capacity.chain_bytes(job))} for each running chain")
    print(f"Disk: up to {capacity.size(capacity.store_bytes(job))}")
    capacity.check_memory(job)
    capacity.check_disk(job, Folder("."))
    print(f"{file.path} is ready to run.")


def description(model: Any) -> list[str]:
    return model.describe() if hasattr(model, "describe") else [f"Model: {type(model).__name__}"]


def show_estimates(model: Any, finished: "xr.DataTree", store: str) -> None:
    if hasattr(model, "headline") and not (table := model.headline(finished)).empty:
        labelled = any(table.index.names) or not table.index.equals(table.reset_index().index)
        print(f"\n{table.to_string(index=labelled, float_format='{:,.4g}'.format)}")
    print(f"\nThe draws are in {store}. `raysampler summary {store}` gives every estimate.")
