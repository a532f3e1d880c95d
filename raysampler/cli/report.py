"""The command that writes a run's report."""

from pathlib import Path
from typing import Annotated

import typer

from raysampler.cli.options import Store


def report(
    store: Store,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The page to write.", show_default="STORE-report.html")
    ] = None,
    outlines: Annotated[
        Path | None, typer.Option(help="Polygons for the maps: GeoJSON, a shapefile or a GeoPackage.")
    ] = None,
    outline_id: Annotated[str | None, typer.Option(help="Their field of ids, if that is unclear.")] = None,
    weights: Annotated[
        Path | None, typer.Option(help="For areal totals: a table of the area column, weight and optionally group.")
    ] = None,
    note: Annotated[str, typer.Option(help="A line of your own, to go under the title.", show_default=False)] = "",
) -> None:
    """Write one self-contained page: the verdict, the model's figures, traces, a summary and the settings."""
    from raysampler.analysis.report import report as write

    output = output or Path(f"{Path(store).resolve().stem}-report.html")
    typer.echo(f"Wrote {write(store, output, outlines, outline_id=outline_id, weights=weights, note=note)}.")
