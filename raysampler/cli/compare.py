"""The command that ranks runs by how well they predict their own observations."""

from pathlib import Path
from typing import Annotated

import typer

from raysampler.cli.options import Address, ModelName


def compare(
    stores: Annotated[list[str], typer.Argument(metavar="STORE...", help="Runs sampled with log_likelihood = true.")],
    csv: Annotated[Path | None, typer.Option(help="Write the table to this file.")] = None,
    address: Address = None,
    model: ModelName = None,
) -> None:
    """Rank runs on the same observations by LOO, with WAIC and Pareto-k warnings."""
    from raysampler.analysis.comparison import compare_runs
    from raysampler.analysis.destinations import check_destination
    from raysampler.analysis.tables import write_csv
    from raysampler.store.reading import open_run

    for store in stores if csv else ():
        check_destination(csv or "", open_run(store))
    table, warnings = compare_runs(stores, address=address, model=model)
    typer.echo(table.to_string(float_format="{:,.1f}".format, formatters={"max_k": "{:.2f}".format}))
    typer.echo("\nA higher elpd predicts better. A difference within about twice its se_diff shows nothing.")
    for line in warnings:
        typer.echo(line)
    if csv:
        write_csv(table, csv)
        typer.echo(f"Wrote {csv}.")
