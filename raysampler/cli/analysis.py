"""The commands that turn draws into answers. Imports wait until a command runs, so that --help is quick."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from raysampler.cli.options import Address, NoRay, RunFile, Store
from raysampler.errors import InputError

Variables = Annotated[
    list[str] | None, typer.Option("--variable", "-v", help="Only this variable. Repeat it, or use commas, for more.")
]
Quantiles = Annotated[
    list[float] | None,
    typer.Option("--quantile", "-q", help="A quantile to give. Repeat it for more.", show_default="0.025, 0.5, 0.975"),
]
Override = Annotated[int | None, typer.Option(help="In place of the run file's value.")]


class Format(StrEnum):
    csv = "csv"
    parquet = "parquet"
    netcdf = "netcdf"


class Predictive(StrEnum):
    prior = "prior"
    posterior = "posterior"


def summary(
    store: Store,
    variables: Variables = None,
    quantiles: Quantiles = None,
    csv: Annotated[Path | None, typer.Option(help="Write every row to this file.")] = None,
    rows: Annotated[int, typer.Option(min=1, help="About how many rows to show.")] = 60,
    predictive: Annotated[Predictive | None, typer.Option(help="Compare the data with simulated data instead.")] = None,
    address: Address = None,
) -> None:
    """Show means, sds, quantiles, Monte Carlo errors, ESS and R-hat, of a live run too."""
    from raysampler.analysis.summary import QUANTILES, summarise
    from raysampler.analysis.tables import as_text, check_destination, write_csv

    if csv:
        check_destination(csv)
    if predictive:
        _predictive_check(store, predictive, csv)
        return
    result = summarise(store, _names(variables), quantiles=quantiles or QUANTILES, address=address)
    if csv:
        write_csv(result.parts(), csv)
    shown, total = result.shortened(rows), sum(map(len, result.estimates))
    typer.echo(as_text(shown))
    if len(shown) < total:
        typer.echo(
            f"Showing {len(shown):,} of {total:,} rows: each variable's first, and the lowest ESS of its rest."
            + ("" if csv else " For more, use --variable, --rows or --csv.")
        )
    if result.verdict:
        scope = "Of the chosen variables only:\n" if variables else ""
        typer.echo(f"\n{scope}" + "\n".join(result.verdict.lines(store)))
    unjudged = [str(one.variable.name) for one in result.estimates if not one.variable.attrs.get("identified", 1)]
    if unjudged:
        typer.echo(f"Not identified by the model, so not judged: {', '.join(unjudged)}.")
    _note_transform(store, variables)
    if csv:
        typer.echo(f"Wrote {total:,} rows to {csv}.")


def export(
    store: Store,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv or .parquet file of estimates, or a .nc of draws.")
    ] = None,
    format: Annotated[Format | None, typer.Option(help="With no --output, name the file after the store.")] = None,
    variables: Variables = None,
    quantiles: Quantiles = None,
    address: Address = None,
) -> None:
    """Write labelled estimates as CSV or Parquet, or the draws as netCDF."""
    from raysampler.analysis.export import SUFFIXES
    from raysampler.analysis.export import export as write
    from raysampler.analysis.summary import QUANTILES

    suffix = SUFFIXES[format or Format.csv]
    if output is None:
        output = Path(f"{Path(store).resolve().stem}-{'draws' if format is Format.netcdf else 'estimates'}{suffix}")
    elif format and output.suffix.lower() != suffix:
        raise InputError(f"--format {format} writes a {suffix} file, but --output is {output}. Give only one of them.")
    path = write(store, output, _names(variables), quantiles=quantiles or QUANTILES, address=address)
    _note_transform(store, variables)
    typer.echo(f"Wrote {path}.")


def validate(
    run_file: RunFile,
    scheme: Annotated[str | None, typer.Option(help="What to withhold; each model has its own choices.")] = None,
    folds: Annotated[int, typer.Option(help="At most this many refits.")] = 5,
    share: Annotated[float | None, typer.Option(help="The share of the data to withhold in each.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Write the scores to this file.")] = None,
    predictions: Annotated[Path | None, typer.Option(help="Write each withheld value's prediction here.")] = None,
    chains: Override = None,
    warmup: Override = None,
    draws: Override = None,
    thin: Override = None,
    seed: Override = None,
    address: Address = None,
    no_ray: NoRay = False,
) -> None:
    """Withhold data, refit, and score the predictions beside a naive baseline."""
    from raysampler.analysis.tables import check_destination, write_csv
    from raysampler.analysis.validation import validate as withhold_and_score

    for path in filter(None, (csv, predictions)):
        check_destination(path)
    given = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin, "seed": seed}
    result = withhold_and_score(
        run_file,
        scheme=scheme,
        folds=folds,
        share=share,
        ray=not no_ray,
        address=address,
        progress=_note,
        **{key: value for key, value in given.items() if value is not None},
    )
    typer.echo(result)
    for table, destination in ((result.scores, csv), (result.predictions, predictions)):
        if destination:
            write_csv(table, destination)
            typer.echo(f"Wrote {destination}.")


def study(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The folder for results.", show_default="STUDY-results")
    ] = None,
    address: Address = None,
    no_ray: NoRay = False,
) -> None:
    """Run a grid of settings, seeds or data sizes into one table and plot. Run it again to continue."""
    from raysampler.analysis.studies.runner import PLOT, TABLE, results_folder
    from raysampler.analysis.studies.runner import study as run_study
    from raysampler.analysis.tables import as_text

    folder = results_folder(study_file, output)
    try:
        table = run_study(study_file, folder, ray=not no_ray, address=address, progress=_note)
    except KeyboardInterrupt:
        _note("Interrupted. Finished cells are kept: the same command continues.")
        raise typer.Exit(130) from None
    brief = [name for name in table if not name.endswith(("bias", "width", "brier")) and "accuracy_" not in name]
    typer.echo(as_text(table[brief]))
    if "uniform" in table:
        odd = table.loc[~table["uniform"], "variable"].unique()
        advice = "Thin more if ESS is well below the number of draws; otherwise suspect the sampler."
        typer.echo(f"\nRanks are not uniform for {', '.join(odd)}. {advice}" if len(odd) else "\nRanks look uniform.")
    typer.echo(f"Wrote {folder / TABLE} and {folder / PLOT}.")


def _predictive_check(store: str, which: Predictive, csv: Path | None) -> None:
    from raysampler.analysis.predictive import check_table, model_of, posterior_predictive, prior_predictive
    from raysampler.analysis.tables import as_text, write_csv

    check = prior_predictive(model_of(store)) if which is Predictive.prior else posterior_predictive(store)
    table = check_table(check)
    typer.echo(f"The data beside {check.sizes['replicate']} data sets simulated from the {which}.\n{as_text(table)}")
    typer.echo("A p_value near 0 or 1 marks a feature of the data that the simulations miss.")
    if csv:
        write_csv(table, csv)


def _note_transform(store: str, variables: list[str] | None) -> None:
    from raysampler.store.objects import locate
    from raysampler.store.reading import read_root

    transform = json.loads(read_root(locate(store))["attributes"]["settings"]).get("transform", "none")
    if transform != "none" and "area_mean" not in _names(variables):
        typer.echo(f"mu is on the {transform} scale. For area means in the original units, use -v area_mean.")


def _names(variables: list[str] | None) -> list[str]:
    return [name.strip() for given in variables or () for name in given.split(",") if name.strip()]


def _note(line: str) -> None:
    typer.echo(line, err=True)
