"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

RunFile = Annotated[Path, typer.Argument(metavar="RUN.toml", help="The run file.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="The run's folder or URL.")]
ModelName = Annotated[
    str | None, typer.Option("--model", help="For a model that is not registered: module:Class, or its run file.")
]
Threads = Annotated[int, typer.Option(help="Threads for each chain.")]
Address = Annotated[str | None, typer.Option(help="An existing Ray cluster: HOST:PORT, or auto on one of its nodes.")]
NoRay = Annotated[bool, typer.Option("--no-ray", help="Run in this process, for small jobs and debugging.")]
Patience = Annotated[float, typer.Option(help="Seconds to wait for a silent chain, or for a node to run one on.")]
