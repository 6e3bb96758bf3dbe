"""A sweep in the terminal: its progress, and its figures as plain tables."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence

from sims.sweep.engine import Progress
from sims.sweep.tables import Row
from testbed.reports.tables import ber_cells, snr_cells
from testbed.system.terminal import info

_LINE_S = 5.0


def _status(progress: Progress) -> str:
    left = "starting (a first run compiles the solvers)"
    if progress.seconds_left is not None:
        minutes, seconds = divmod(round(progress.seconds_left), 60)
        left = f"{minutes // 60}:{minutes % 60:02}:{seconds:02} left"
    return (
        f"{progress.fraction:4.0%}  {progress.points_done}/{progress.points} points  "
        f"{progress.blocks:,} blocks  {left}"
    )


@contextlib.contextmanager
def progress_view() -> Iterator[Callable[[Progress], None]]:
    """A progress bar on a terminal; elsewhere a line now and then."""
    if sys.stdout and sys.stdout.isatty():
        from rich import progress as rich

        columns = rich.BarColumn(24), rich.TextColumn("{task.description}", markup=False)
        with rich.Progress(*columns, auto_refresh=False) as bar:
            task = bar.add_task("", total=1)

            def draw(now: Progress) -> None:
                with contextlib.suppress(OSError):  # the terminal may have gone
                    bar.update(task, completed=now.fraction, description=_status(now), refresh=True)

            yield draw
        return

    began, due = time.monotonic(), 0.0

    def print_line(now: Progress) -> None:
        nonlocal due
        elapsed = time.monotonic() - began
        if elapsed >= due or now.points_done == now.points:
            due = elapsed + max(_LINE_S, elapsed / 20)  # a night's log stays short
            info(_status(now))

    yield print_line


def _values(row: Row, before: str) -> dict[str, str]:
    """The swept keys of a row, which come ahead of its column `before`."""
    from sims.plots.curves import value_text

    return {key: value_text(key, row[key]) for key in list(row)[: list(row).index(before)]}


def points_table(rows: Sequence[Row]) -> list[list[str]]:
    """A header and a line of cells for each row of `sweep.csv`."""
    return [[*_values(rows[0], "ber"), "BER", "95% interval", "blocks", "stopped by"]] + [
        [
            *_values(row, "ber").values(),
            *ber_cells(row["ber"], row["ci_low"], row["ci_high"]),
            f"{row['blocks']:,}",
            row["stopped"],
        ]
        for row in rows
    ]


def targets_table(rows: Sequence[Row]) -> list[list[str]]:
    """A header and a line of cells for each row of `targets.csv`."""
    return [[*_values(rows[0], "target_ber"), "target BER", "SNR (dB)", "95% interval", ""]] + [
        [
            *_values(row, "target_ber").values(),
            f"{row['target_ber']:g}",
            *snr_cells(row),
            row["note"],
        ]
        for row in rows
    ]
