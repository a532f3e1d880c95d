"""The commands that turn draws into answers. Imports wait until a command runs, so that --help is quick."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from raysampler.cli.options import Address, ModelName, NoRay, RunFile, Store
from raysampler.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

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
    model: ModelName = None,
) -> None:
    """Show means, sds, quantiles, Monte Carlo errors, ESS and R-hat, of a live run too."""
    from raysampler.analysis.destinations import check_destination
    from raysampler.analysis.standing import cautions_on
    from raysampler.analysis.summary import QUANTILES, summarise
    from raysampler.analysis.tables import as_text, write_csv
    from raysampler.engine.origin import reworded
    from raysampler.store.reading import open_run

    run = open_run(store)
    if csv:
        check_destination(csv, run)
    if predictive:
        _predictive_check(run, predictive, csv, model)
        return
    result = summarise(run, _names(variables), quantiles=quantiles or QUANTILES, address=address, model=model)
    if csv:
        write_csv(result.parts(), csv)
    shown, total = result.shortened(rows), sum(map(len, result.estimates))
    typer.echo(as_text(shown))
    if len(shown) < total:
        typer.echo(
            f"Showing {len(shown):,} of {total:,} rows: each variable's first, and the lowest ESS of its rest."
            + ("" if csv else " For more, use --variable, --rows or --csv.")
        )
    cautions = cautions_on(run, model)
    if result.verdict:
        scope = "Of the chosen variables only:\n" if variables else ""
        lines = replace(result.verdict, cautions=cautions).lines(store)
        typer.echo(f"\n{scope}" + reworded("\n".join(lines), run.attrs))
    for caution in () if result.verdict else cautions:
        typer.echo(f"Caution: {caution}")
    unjudged = [str(one.variable.name) for one in result.estimates if not one.variable.attrs.get("identified", 1)]
    if unjudged:
        typer.echo(f"Not identified by the model, so not judged: {', '.join(unjudged)}.")
    _show_notes(run, variables, model)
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
    model: ModelName = None,
) -> None:
    """Write labelled estimates as CSV or Parquet, or the draws as netCDF."""
    from raysampler.analysis.export import SUFFIXES, exported_by_default
    from raysampler.analysis.export import export as write
    from raysampler.analysis.summary import QUANTILES
    from raysampler.store.reading import open_run

    suffix = SUFFIXES[format or Format.csv]
    if output is None:
        output = Path(f"{Path(store).resolve().stem}-{'draws' if format is Format.netcdf else 'estimates'}{suffix}")
    elif format and output.suffix.lower() != suffix:
        raise InputError(f"--format {format} writes a {suffix} file, but --output is {output}. Give only one of them.")
    run = open_run(store)
    path = write(run, output, _names(variables), quantiles=quantiles or QUANTILES, address=address, model=model)
    draws = path.suffix.lower() == SUFFIXES[Format.netcdf]
    _show_notes(run, variables or (None if draws else exported_by_default(run, model)), model)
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
    from raysampler.analysis.destinations import check_destination
    from raysampler.analysis.tables import write_csv
    from raysampler.analysis.validation import validate as withhold_and_score
    from raysampler.engine.runfile import read_run_file

    file = read_run_file(run_file)
    if csv and predictions and csv.resolve() == predictions.resolve():
        raise InputError(f"--csv and --predictions both name {csv}. Give two files.")
    for path in filter(None, (csv, predictions)):
        check_destination(path, inputs=[file.path, *file.model_keys.values()])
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


def _predictive_check(run: "xr.DataTree", which: Predictive, csv: Path | None, model: str | None) -> None:
    from raysampler.analysis.predictive import check_table, posterior_predictive, prior_predictive
    from raysampler.analysis.tables import as_text, write_csv
    from raysampler.engine.origin import load_model

    fitted = load_model(run, model)
    check = prior_predictive(fitted) if which is Predictive.prior else posterior_predictive(run, model=fitted)
    table = check_table(check)
    typer.echo(f"The data beside {check.sizes['replicate']} data sets simulated from the {which}.\n{as_text(table)}")
    typer.echo("A p_value near 0 or 1 marks a feature of the data that the simulations miss.")
    if csv:
        write_csv(table, csv)


def _show_notes(run: "xr.DataTree", variables: list[str] | None, model: str | None) -> None:
    from raysampler.engine.origin import method_of

    notes = method_of(run, "notes", model)
    for line in notes(run, _names(variables)) if notes else ():
        typer.echo(line)


def _names(variables: list[str] | None) -> list[str]:
    return [name.strip() for given in variables or () for name in given.split(",") if name.strip()]


def _note(line: str) -> None:
    typer.echo(line, err=True)
