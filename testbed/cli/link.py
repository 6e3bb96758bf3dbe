"""The commands that run the link, and the benchmarks."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from testbed.cli.options import ConfigArgument, FolderArgument, OutOption, SetOption
from testbed.system.terminal import info

app = typer.Typer()
RecordOption = Annotated[
    bool, typer.Option("--record", help="Store the antenna streams and samples as SigMF.")
]


@app.command()
def run(
    config: ConfigArgument = None,
    sets: SetOption = None,
    out: OutOption = None,
    record: RecordOption = False,
    plot: Annotated[bool, typer.Option("--plot", help="Show a live plot in a window.")] = False,
) -> None:
    """Run the three-process link and measure each user's BER.

    The same command with the --out of an unfinished run resumes it.
    """
    from testbed.config import load_config
    from testbed.reports.run_view import View
    from testbed.running import conclude, finished_run

    loaded = load_config(config, sets or ())
    with finished_run(loaded, out, View(), record=record, plot=plot) as (folder, result):
        code = conclude(folder, result)
    raise typer.Exit(code)


def _alone(
    role: Literal["precoder", "driver", "receiver"],
    config: str | None,
    sets: list[str] | None,
    out: Path | None,
    record: bool = False,
) -> None:
    from testbed.config import load_config
    from testbed.running import run_role

    raise typer.Exit(run_role(role, load_config(config, sets or ()), out, record))


@app.command()
def precoder(config: ConfigArgument = None, sets: SetOption = None, out: OutOption = None) -> None:
    """Run the precoder alone. Give all three roles the same arguments."""
    _alone("precoder", config, sets, out)


@app.command()
def driver(
    config: ConfigArgument = None,
    sets: SetOption = None,
    out: OutOption = None,
    record: RecordOption = False,
) -> None:
    """Run the driver alone, beside its radio."""
    _alone("driver", config, sets, out, record)


@app.command()
def receiver(config: ConfigArgument = None, sets: SetOption = None, out: OutOption = None) -> None:
    """Run the receiver alone. It writes the results."""
    _alone("receiver", config, sets, out)


@app.command()
def replay(folder: FolderArgument) -> None:
    """Measure a recorded run again."""
    from testbed.cli import replay

    raise typer.Exit(replay.replay(folder))


@app.command()
def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the keys.")],
) -> None:
    """Make the CURVE keys for a link between hosts."""
    from testbed.transport.keys import make_keys

    make_keys(folder)
    info(f"Keys are in {folder}. Copy to each host, and name the folder in wire.keys:")
    info("  the driver's host:    driver.key_secret, precoder.key, receiver.key")
    info("  the precoder's host:  precoder.key_secret, driver.key")
    info("  the receiver's host:  receiver.key_secret, driver.key")


@app.command()
def bench(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="Such as link. Default: all but the long ones."),
    ] = None,
) -> None:
    """Measure speed and memory against their targets. Exits with 1 if one is missed."""
    from testbed.bench import run_benchmarks

    raise typer.Exit(1 if run_benchmarks(names or ()) else 0)
