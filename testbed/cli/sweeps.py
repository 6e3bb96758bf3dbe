"""The commands that simulate without the link, and draw."""

import re
from pathlib import Path
from typing import Annotated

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
    """Measure BER over a grid of settings. The same --out resumes a sweep, or adds to it."""
    from testbed import sweeping
    from testbed.reports.sweep_view import points_table, targets_table
    from testbed.reports.tables import interval_notes, print_table

    result = sweeping.sweep(config, overrides or (), out=out, workers=workers, scheduler=scheduler)
    print_table(points_table(result.rows))
    for line in interval_notes(result.rows):
        info(line)
    if result.targets:
        print_table(targets_table(result.targets))
    info(f"\nAll simulated; nothing went through a radio. Report: {result.folder / 'report.html'}")


@app.command()
def report(
    folder: FolderArgument,
    paper: Annotated[
        Path | None,
        typer.Option(metavar="FILE.pdf", help="Write only a one-column figure, and its data."),
    ] = None,
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=TEXT", help="With --paper: rename a method, a curve, x or y."),
    ] = None,
) -> None:
    """Draw the plots and report.html of a stored run or sweep again, or a figure for a paper."""
    from testbed.loading import SweepResult, load
    from testbed.reports.html_report import draw

    if paper is None:
        if label:
            raise ValueError("--label needs --paper FILE.pdf")
        for path in draw(folder):
            info(str(path))
        return
    if not isinstance(result := load(folder), SweepResult):
        raise ValueError(f"--paper draws the curves of a sweep, and {folder} holds a run")
    labels = {}
    for given in label or ():
        # A curve's own name may hold " = ", and the new text any "=".
        if not (found := re.fullmatch(r"((?: = |[^=])+)=(.*)", given, re.DOTALL)):
            raise ValueError(f"--label takes NAME=TEXT, as in horizon=Proposed, not {given!r}")
        labels[found[1]] = found[2]
    xlabel, ylabel = labels.pop("x", None), labels.pop("y", None)
    result.save_figure(paper, labels=labels, xlabel=xlabel, ylabel=ylabel)
    info(f"{paper}\n{paper.with_suffix('.csv')}")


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
def waveforms(
    config: ConfigArgument = None,
    overrides: SetOption = None,
    out: OutOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Compare single carrier with OFDM, on the same channels and at the same bit rate and power."""
    from testbed.config import load_config
    from testbed.studies.cases import waveform_cases
    from testbed.studies.compare import run_comparison

    loaded = load_config(config or "waveforms", overrides or ())
    run_comparison(loaded, out, workers, scheduler, waveform_cases)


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
    """Rank the methods on a 3GPP channel as the CSI gets worse."""
    from testbed.config import load_config
    from testbed.studies.sensitivity import run_study

    run_study(load_config(config or "study", sets or ()), out, workers)
