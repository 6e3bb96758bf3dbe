"""The command that compares all methods."""

import typer

from testbed.cli.options import ConfigArgument, OutOption, SchedulerOption, SetOption, WorkersOption

app = typer.Typer()


@app.command()
def compare(
    config: ConfigArgument = None,
    overrides: SetOption = None,
    out: OutOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Rank all methods by SNR needed, time and delay, on several channels.

    For narrower intervals, add --set link.blocks=200. The same --out resumes.
    """
    from testbed.config import load_config
    from testbed.studies.compare import run_comparison

    run_comparison(load_config(config or "compare", overrides or ()), out, workers, scheduler)
