"""A sweep in a terminal or a notebook: its progress, and its figures as plain tables."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence

from sims.sweep.engine import Progress
from sims.sweep.tables import Row
from testbed.reports import notebook
from testbed.reports.tables import ber_cells, snr_cells
from testbed.system.terminal import info, printable, warn

_LINE_S = 5.0


def _status(progress: Progress) -> str:
    left = progress.waiting or "starting"
    if progress.seconds_left is not None and not progress.waiting:
        minutes, seconds = divmod(round(progress.seconds_left), 60)
        left = f"{minutes // 60}:{minutes % 60:02}:{seconds:02} left"
    return (
        f"{progress.fraction:4.0%}  {progress.points_done}/{progress.points} points  "
        f"{progress.blocks:,} blocks  {left}"
    )


@contextlib.contextmanager
def progress_view() -> Iterator[Callable[[Progress], None]]:
    """Shows a sweep's progress, and each failure as it happens."""
    told: set[str] = set()
    with _display() as display:

        def watch(now: Progress) -> None:
            for failure in (text for text in now.failures if text not in told):
                warn(f"warning: {failure}. The other points go on.")
            told.update(now.failures)
            display(now)

        yield watch


@contextlib.contextmanager
def _display() -> Iterator[Callable[[Progress], None]]:
    """A progress bar in a notebook or on a terminal; elsewhere a line now and then."""
    if notebook.in_notebook():
        cell = notebook.ProgressBar()
        yield lambda now: cell.update(now.fraction, _status(now))
        return
    if sys.stdout and sys.stdout.isatty():
        from rich import progress as rich
        from rich.table import Column

        text = rich.TextColumn("{task.description}", markup=False, table_column=Column())  # wraps
        columns = rich.BarColumn(24), text
        with rich.Progress(*columns, auto_refresh=False) as bar:
            task = bar.add_task("", total=1)

            def draw(now: Progress) -> None:
                with contextlib.suppress(OSError):  # the terminal may have gone
                    status = printable(_status(now))
                    bar.update(task, completed=now.fraction, description=status, refresh=True)

            yield draw
        return

    began, due, state = time.monotonic(), 0.0, object()

    def print_line(now: Progress) -> None:
        nonlocal due, state
        elapsed = time.monotonic() - began
        if elapsed >= due or state != (now.fraction == 1, now.waiting):
            state = now.fraction == 1, now.waiting
            due = elapsed + max(_LINE_S, elapsed / 20)  # a night's log stays short
            info(_status(now))

    yield print_line


def _swept_cells(rows: Sequence[Row], before: str) -> list[list[str]]:
    """A header and a line for each row, with the keys that come ahead of the column `before`."""
    from sims.plots.curves import value_texts

    keys = list(rows[0])[: list(rows[0]).index(before)]
    columns = [value_texts(key, (row[key] for row in rows)) for key in keys]
    return [keys, *([column[index] for column in columns] for index in range(len(rows)))]


def points_table(rows: Sequence[Row]) -> list[list[str]]:
    """A header and a line of cells for each row of `sweep.csv`. A `*` marks a row with a note."""
    header, *lines = _swept_cells(rows, "ber")
    spectrum = ["out of band"] if "out_of_band" in rows[0] else []
    table = [[*header, "BER", "95% interval", *spectrum, "blocks", "stopped by"]]
    for line, row in zip(lines, rows, strict=True):
        ber, interval = ber_cells(row["ber"], row["ci_low"], row["ci_high"])
        line += [ber, interval + " *" * bool(row["note"])]
        if spectrum:
            line.append("" if row["out_of_band"] is None else f"{row['out_of_band']:.1%}")
        table.append([*line, f"{row['blocks']:,}", row["stopped"]])
    return table


def targets_table(rows: Sequence[Row]) -> list[list[str]]:
    """A header and a line of cells for each row of `targets.csv`."""
    header, *lines = _swept_cells(rows, "target_ber")
    return [[*header, "target BER", "SNR (dB)", "95% interval", ""]] + [
        [*line, f"{row['target_ber']:g}", *snr_cells(row), row["note"]]
        for line, row in zip(lines, rows, strict=True)
    ]
