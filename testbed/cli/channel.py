"""The commands about channels."""

import typer

from testbed.cli.options import ConfigArgument, OutOption, SetOption, WorkersOption

app = typer.Typer()


@app.command()
def channel(config: ConfigArgument = None, sets: SetOption = None, out: OutOption = None) -> None:
    """Show a channel's taps, timing and conditioning, and the transmit spectrum."""
    from testbed.config import load_config
    from testbed.studies.channel_report import show_channel

    show_channel(load_config(config, sets or ()), out)


@app.command()
def study(
    config: ConfigArgument = None,
    sets: SetOption = None,
    out: OutOption = None,
    workers: WorkersOption = None,
) -> None:
    """Rank the methods on a 3GPP channel as channel knowledge gets worse."""
    from testbed.config import load_config
    from testbed.studies.sensitivity import run_study

    run_study(load_config(config or "study", sets or ()), out, workers)
