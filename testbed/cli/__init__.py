"""The `onebit` command. Commands import what they need when they run, so `--help` is quick."""

import os
import sys
from typing import Annotated

import typer

from testbed.cli import bench, channel, compare, link, radio, sweeps
from testbed.system.terminal import info, warn

app = typer.Typer(
    help="One-bit massive MIMO precoding over multi-tap channels, simulated or through a radio.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in (link, sweeps, compare, channel, radio, bench):
    app.add_typer(commands.app)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        info(f"onebit-testbed {version('onebit-testbed')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run a command. Exit codes: 0 complete, 1 failed, 2 bad input, 130 interrupted."""
    # The matrices are small and the work is spread over processes: BLAS threads only compete.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    try:
        app(prog_name="onebit")
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if os.environ.get("ONEBIT_DEBUG"):
            raise
        from testbed.system.errors import describe

        warn(f"error: {describe(error)}")
        sys.exit(2 if isinstance(error, ValueError) else 1)
