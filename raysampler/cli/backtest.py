"""The command that refits a forecast as of past days."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from raysampler.cli.analysis import Override
from raysampler.cli.options import Address, NoRay, RunFile
from raysampler.errors import InputError

_PICTURES = (".png", ".pdf", ".svg")


def backtest(
    run_file: RunFile,
    days: Annotated[list[str], typer.Option(help="Days such as 2016-10-01. Repeat it, or use commas, for more.")],
    csv: Annotated[Path | None, typer.Option(help="Write every quantity's forecast on every day here.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw how it moved here.", show_default="RUN-backtest.png")] = None,
    chains: Override = None,
    warmup: Override = None,
    draws: Override = None,
    thin: Override = None,
    seed: Override = None,
    address: Address = None,
    no_ray: NoRay = False,
) -> None:
    """Show the forecast as it would have stood on each of some past days, and plot how it moved."""
    from raysampler.analysis.backtests import backtest as refit
    from raysampler.analysis.destinations import check_destination, replacing
    from raysampler.analysis.tables import write_csv
    from raysampler.engine.runfile import read_run_file

    file, plot = read_run_file(run_file), plot or Path(f"{run_file.stem}-backtest.png")
    if plot.suffix.lower() not in _PICTURES:
        raise InputError(f"Cannot tell what to draw in {plot}. End its name in {', '.join(_PICTURES)}.")
    if csv and csv.resolve() == plot.resolve():
        raise InputError(f"--csv and --plot both name {csv}. Give two files.")
    for path in filter(None, (csv, plot)):
        check_destination(path, inputs=[file.path, *file.model_keys.values()])
    given = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin, "seed": seed}
    result = refit(
        run_file,
        [day for text in days for day in text.split(",") if day.strip()],
        ray=not no_ray,
        address=address,
        progress=partial(typer.echo, err=True),
        **{key: value for key, value in given.items() if value is not None},
    )
    typer.echo(result)
    if csv:
        write_csv(result.forecasts.join(result.fits["converged"], on="as_of"), csv)
        typer.echo(f"Wrote {csv}.")
    with replacing(plot) as temporary:
        result.plot().savefig(temporary, dpi=120)
    typer.echo(f"Wrote {plot}.")
    if result.failures:
        raise typer.Exit(1)
