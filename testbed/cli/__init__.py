"""The `onebit` command. Commands import what they need when they run, so `--help` is quick."""

import contextlib
import os
import re
import sys
from typing import Annotated

import typer

from testbed.cli import link, radio, sweeps
from testbed.system.terminal import info, warn

app = typer.Typer(
    help="One-bit massive MIMO precoding over multi-tap channels, simulated or through a radio.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in (link, sweeps, radio):
    app.add_typer(commands.app)


def _show_version(asked: bool) -> None:
    if asked:
        from sims.provenance import own_version

        info(f"onebit-testbed {own_version()}")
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
    with contextlib.suppress(ImportError):  # `onebit doctor` must run even if `sims` is shadowed
        from sims.processes import ONE_THREAD

        os.environ.update(ONE_THREAD | dict(os.environ))
    # A notebook's plotting backend works only inside its kernel, and may not be installed here.
    if re.search("inline|ipympl|widget|nbagg|notebook", os.environ.get("MPLBACKEND", "").lower()):
        del os.environ["MPLBACKEND"]
    try:
        app(prog_name="onebit")
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if os.environ.get("ONEBIT_DEBUG"):
            raise
        from testbed import check_not_shadowed
        from testbed.system.errors import describe

        try:
            check_not_shadowed()
        except ImportError as shadowed:
            warn(f"error: {shadowed}")
            sys.exit(2)
        warn(f"error: {describe(error)}")
        sys.exit(2 if isinstance(error, ValueError) else 1)
