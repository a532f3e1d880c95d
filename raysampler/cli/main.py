"""The `raysampler` command. Commands import what they need when they run, so that `--help` answers at once."""

import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from raysampler import __version__
from raysampler.cli import analysis, backtest, compare, describe, examples, report, runs
from raysampler.cli.own_options import with_own_options
from raysampler.cli.process import guarded
from raysampler.errors import InputError, SamplingError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"raysampler {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Bayesian space-time models, sampled by many chains on a Ray cluster. Start with `raysampler demo`."""


command: Callable[..., None]
for command in (examples.demo, examples.init, describe.check, *runs.COMMANDS, analysis.summary):
    app.command()(command)
app.command(cls=with_own_options(report.report_options))(report.report)
app.command(cls=with_own_options())(report.table)
for command in (analysis.export, compare.compare, analysis.validate, backtest.backtest, analysis.study):
    app.command()(command)
app.command(cls=with_own_options(examples.simulate_options))(examples.simulate)


def main() -> None:
    """Exit status: 0 done, 2 bad input, 130 interrupted and resumable, 1 anything else."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Chains and Dask bring their own threads, and an idle BLAS pool only slows the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with guarded():
        try:
            app(prog_name="raysampler")
        except (InputError, SamplingError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
