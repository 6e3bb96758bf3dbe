"""The commands that sweep and draw."""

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
    from testbed.reports.sweep_view import points_table, print_table, targets_table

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
