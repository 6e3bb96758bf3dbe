"""The command that measures speed."""

from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def bench(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="Such as solvers or link. Default: all but soak."),
    ] = None,
) -> None:
    """Measure speed and memory against their targets. Exits with 1 if one is missed."""
    from testbed.bench import run_benchmarks

    raise typer.Exit(1 if run_benchmarks(names or ()) else 0)
