"""The commands that simulate without the link, and draw."""

import typer

from testbed.cli.options import (
    ConfigArgument,
    FolderArgument,
    OutOption,
    SchedulerOption,
    SetOption,
    WorkersOption,
)
from testbed.system.terminal import info

app = typer.Typer()


@app.command()
def sweep(
    config: ConfigArgument = None,
    overrides: SetOption = None,
    out: OutOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Measure BER over a grid of settings. The same --out resumes a sweep."""
    from testbed import sweeping
    from testbed.reports.sweep_view import points_table, targets_table
    from testbed.reports.tables import print_table

    result = sweeping.sweep(config, overrides or (), out=out, workers=workers, scheduler=scheduler)
    print_table(points_table(result.rows))
    if result.targets:
        print_table(targets_table(result.targets))
    info(f"\nAll simulated; nothing went through a radio. Report: {result.folder / 'report.html'}")


@app.command()
def report(folder: FolderArgument) -> None:
    """Draw the plots and report.html of a stored run or sweep again."""
    from testbed.reports.html_report import draw

    for path in draw(folder):
        info(str(path))


@app.command()
def figures(
    out: OutOption = None, workers: WorkersOption = None, scheduler: SchedulerOption = None
) -> None:
    """Reproduce the paper's figures, and test its five claims."""
    from testbed.studies.paper_figures import make_figures

    make_figures(out, workers, scheduler)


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
