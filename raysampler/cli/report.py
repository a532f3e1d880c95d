"""The commands that hand results on: the report, and the model's tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from raysampler.cli.options import Address, ModelName, Store
from raysampler.cli.own_options import help_rows, own_options
from raysampler.contract.options import Option, options_of


def report_options(model_type: Any) -> Mapping[str, Option]:
    return options_of(model_type.gallery) if hasattr(model_type, "gallery") else {}


def report(
    context: typer.Context,
    store: Store,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The page to write.", show_default="STORE-report.html")
    ] = None,
    outlines: Annotated[
        Path | None, typer.Option(help="Polygons for the maps: GeoJSON, a shapefile or a GeoPackage.")
    ] = None,
    outline_id: Annotated[str | None, typer.Option(help="Their field of ids, if that is unclear.")] = None,
    note: Annotated[str, typer.Option(help="A line of your own, to go under the title.", show_default=False)] = "",
    address: Address = None,
    model: ModelName = None,
) -> None:
    """Write one self-contained page: the verdict, the model's figures, traces, a summary and the settings."""
    from raysampler.analysis.report import report as write
    from raysampler.engine.origin import find_class

    own = own_options(context, report_options(find_class(store, model)), "this model's report")
    output = output or Path(f"{Path(store).resolve().stem}-report.html")
    write(store, output, outlines, outline_id=outline_id, note=note, address=address, model=model, **own)
    typer.echo(f"Wrote {output}.")


def table(
    context: typer.Context,
    store: Store,
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The table.", show_default=False)] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv, .parquet or .xlsx file, or for a grid a .nc file.")
    ] = None,
    rows: Annotated[int, typer.Option(min=1, help="How many rows to show, when there is no --output.")] = 60,
    address: Address = None,
    model: ModelName = None,
) -> None:
    """Show or write one of the model's result tables. With no NAME, list them and their own options."""
    from raysampler.analysis import results
    from raysampler.analysis.standing import warnings_for
    from raysampler.analysis.tables import as_text
    from raysampler.store.reading import open_run

    run = open_run(store)
    options = options_of(results.find_table(run, name, model)) if name else {}
    own = own_options(context, options, f"the table '{name}'" if name else "the list of tables")
    if name is None and output is None:
        for key, make in results.result_tables(run, model).items():
            typer.echo(f"{key}: {results.purpose(make)}")
            for flag, meaning in help_rows(options_of(make)):
                typer.echo(f"    {flag:<22} {meaning}".rstrip())
        return
    result = results.table(run, name, output, address=address, model=model, **own)
    if output:
        typer.echo(f"Wrote {output}.")
    else:
        shown = results.as_rows(result)
        more = f"\nShowing {rows:,} of {len(shown):,} rows. --output FILE writes them all." * (len(shown) > rows)
        typer.echo(as_text(shown.head(rows)) + more)
    for line in warnings_for(run, model):
        typer.echo(line, err=True)
