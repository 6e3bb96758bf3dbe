"""What the user sees of a run: a live table in a terminal, a bar in a notebook, or plain lines."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from testbed.reports import notebook, summary
from testbed.reports.tables import print_table, rich_table
from testbed.results import Result, read_result
from testbed.system.terminal import info, printable
from testbed.transport.messages import Outcome


def show_result(result: Result) -> None:
    """Print the counts and what goes with them, if anything was measured."""
    if result["slots"]["received"] or result["slots"]["lost"]:
        print_table(summary.count_table(result))
        if result["timing"]["slot_rate_hz"]:
            print_table(summary.timing_table(result["timing"]))
        info()
        for line in summary.closing_lines(result):
            info(line)


class View:
    """Follows `result.json` as the receiver rewrites it, so watching never slows the link."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._live: Live | None = None
        self._bar: notebook.ProgressBar | None = None

    def note(self, text: str) -> None:
        if live := self._live:
            with contextlib.suppress(OSError):
                live.console.print(Text(printable(text)))
        elif not self._quiet:
            info(text)

    def ended(self, outcome: Outcome) -> None:
        if outcome.status != "complete":
            self.note(f"Stopping: {outcome.reason}")

    @contextlib.contextmanager
    def following(self, folder: Path) -> Iterator[None]:
        """Show the progress of the run in `folder` while inside."""
        over = threading.Event()
        self._bar = notebook.ProgressBar() if notebook.in_notebook() else None
        console = Console(force_jupyter=False)
        if not self._quiet and console.is_interactive and sys.stdout.isatty():
            self._live = Live(
                console=console,
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
        thread = threading.Thread(target=self._follow, args=(folder, over), daemon=True)
        if self._bar or not self._quiet:
            thread.start()
        try:
            yield
        finally:
            over.set()
            if thread.is_alive():
                thread.join(1.0)
            if self._bar:
                with contextlib.suppress(OSError, ValueError):
                    self._update(self._bar, read_result(folder))
            live, self._live = self._live, None
            if live:
                with contextlib.suppress(OSError):
                    live.stop()

    def _follow(self, folder: Path, over: threading.Event) -> None:
        began, next_line_s = time.monotonic(), 0.0
        while not over.wait(0.25):
            with contextlib.suppress(OSError, ValueError):
                result = read_result(folder)
                if not result["first_slot_time"]:
                    continue
                if self._bar:
                    self._update(self._bar, result)
                elif live := self._live:
                    live.update(self._panel(result, live.console.height), refresh=True)
                elif (elapsed := time.monotonic() - began) > next_line_s:
                    next_line_s = elapsed + min(60.0, max(1.0, elapsed / 5))
                    info(summary.progress_line(result))

    @staticmethod
    def _update(bar: notebook.ProgressBar, result: Result) -> None:
        slots = result["slots"]
        bar.update((slots["received"] + slots["lost"]) / slots["planned"], summary.progress(result))

    @staticmethod
    def _panel(result: Result, height: int) -> RenderableType:
        slots = result["slots"]
        return Group(
            rich_table(summary.count_table(result, max(1, height - 10))),
            ProgressBar(slots["planned"], slots["received"] + slots["lost"], width=64),
            Text(f"\n{summary.progress(result)}"),
        )
