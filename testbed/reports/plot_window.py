"""Starting and ending the live plot's process."""

import contextlib
import subprocess
import threading
from collections.abc import Callable
from pathlib import Path

from testbed.roles.supervisor import spawn


class Window:
    """The live plot. It says one line if it has no screen to draw on."""

    def __init__(self, folder: Path, note: Callable[[str], None]) -> None:
        self._note, self._on_screen = note, True
        self._process = spawn("testbed.reports.live_plot", str(folder), stdout=subprocess.PIPE)
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._on_screen = False
                self._note(line.decode(errors="replace").rstrip())

    def linger(self) -> None:
        """Leave the window up until the user closes it."""
        if self._on_screen and self._process.poll() is None:
            self._note("Close the plot's window, or press Ctrl-C, to finish.")
            with contextlib.suppress(KeyboardInterrupt):
                while self._on_screen and self._process.poll() is None:
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        self._process.wait(0.2)

    def close(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(2.0)
        self._process.kill()
        self._process.wait()
