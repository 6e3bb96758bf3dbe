"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigArgument = Annotated[
    str | None,
    typer.Argument(metavar="CONFIG", help="A TOML file or a preset's name.", show_default=False),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in link.snr_db=10."),
]
OutOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for the results; a new one under runs/ by default."),
]
FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.")]
WorkersOption = Annotated[
    int | None, typer.Option(metavar="N", help="Local processes; one for each core by default.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this trusted Dask cluster instead.")
]
