"""The live plot: `python -m testbed.reports.live_plot DIR`, until standard input ends.

It has a process of its own, at the lowest priority, and reads only the files that the receiver
writes. So however slowly it draws, the link never waits for it.
"""

import io
import math
import os
import select
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from matplotlib.backends.registry import BackendFilter, backend_registry

from precoder.constellations.base import Constellation
from precoder.constellations.registry import find_constellation
from sdr.files import write_atomically
from testbed.reports import summary
from testbed.results import POINTS, Result, read_result

_MOST_USERS = 16
_MOST_POINTS = 600
_MOST_HISTORY = 400
_DUTY = 0.05  # the share of one core that drawing may take


class LivePlot:
    """Each user's latest samples, and each user's BER against the slots received."""

    def __init__(self, users: int, constellation: Constellation) -> None:
        self._has_gain = constellation.has_gain
        self._shown = shown = min(users, _MOST_USERS)
        columns = math.ceil(math.sqrt(shown))
        self.figure = pyplot.figure("onebit", figsize=(11, 5.4))
        grid = self.figure.add_gridspec(math.ceil(shown / columns), 2 * columns)
        grid.update(left=0.02, right=0.9, bottom=0.17, wspace=0.1, hspace=0.25)
        self._footer = self.figure.text(0.02, 0.01, "", fontsize=8, parse_math=False)
        self._ber = self.figure.add_subplot(grid[:, columns:], yscale="log")
        self._ber.set(xlabel="slots received", ylabel="BER so far")
        self._ber.yaxis.tick_right()
        self._ber.yaxis.set_label_position("right")
        self._ber.grid(alpha=0.3, which="both")
        self._panels, self._clouds, self._curves = [], [], []
        edges = constellation.boundaries(2).T
        for user in range(shown):
            axes = self.figure.add_subplot(grid[divmod(user, columns)], aspect="equal")
            axes.plot(edges.real, edges.imag, color="0.8", linewidth=0.6)
            axes.set(xlim=(-2, 2), ylim=(-2, 2), xticks=[], yticks=[])
            self._panels.append(axes)
            self._clouds += axes.plot([], [], ".", markersize=2, color=f"C{user}")
            self._curves += self._ber.plot([], [], ".-", markersize=3, color=f"C{user}")
        self._history: list[tuple[int, list[float]]] = []

    def update(self, result: Result, samples: np.ndarray) -> None:
        """Show `result` and the latest samples [slot, user]."""
        users, received = result["users"][: self._shown], result["slots"]["received"]
        self._history.append((received, [user["ber"] or np.nan for user in users]))
        if len(self._history) > _MOST_HISTORY:
            del self._history[1:-1:2]
        for user, row in enumerate(users):
            points = samples[-_MOST_POINTS:, user].astype(np.complex128)
            if not self._has_gain:  # otherwise the receiver has scaled them
                points /= np.sqrt(np.mean(np.abs(points) ** 2)) or 1.0
            self._clouds[user].set_data(points.real, points.imag)
            self._panels[user].set_title(f"user {user}: {summary.ber_text(row)}", fontsize=9)
            self._curves[user].set_data(
                [slots for slots, _ in self._history], [bers[user] for _, bers in self._history]
            )
        seen = [ber for _, bers in self._history for ber in bers if ber > 0] or [1e-6, 0.1]
        self._ber.set(xlim=(0, result["slots"]["planned"]), ylim=(min(seen) / 2, max(seen) * 2))
        hidden = f" (the first {self._shown} users)" if len(result["users"]) > self._shown else ""
        self.figure.suptitle(summary.progress(result) + hidden, fontsize=11)
        self._footer.set_text(textwrap.fill(result["radio"].get("summary", ""), 170))


def main(folder: Path) -> None:
    os.nice(19)
    result = read_result(folder)
    link = result["config"]["link"]
    plot = LivePlot(link["users"], find_constellation(link.get("modulation", "psk"), link["order"]))
    canvas = plot.figure.canvas
    files_only = backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE)  # type: ignore[no-untyped-call]
    if on_screen := pyplot.get_backend().lower() not in files_only:
        pyplot.show(block=False)
    else:
        print(f"No screen or GUI toolkit: the live plot goes to {folder / 'live.png'}.", flush=True)
    drawn, next_draw, over = 0, 0.0, False
    while not over and pyplot.fignum_exists(plot.figure.number):
        over = bool(select.select([0], [], [], 0.05)[0])
        if on_screen:
            canvas.flush_events()
        if not over and time.monotonic() < next_draw:
            continue
        since, result = time.process_time(), read_result(folder)
        if result["slots"]["received"] != drawn and (folder / POINTS).exists():
            drawn = result["slots"]["received"]
            with np.load(folder / POINTS) as points:
                plot.update(result, points["samples"])
            if on_screen:
                canvas.draw()
            else:
                plot.figure.savefig(picture := io.BytesIO(), format="png")
                write_atomically(folder / "live.png", picture.getvalue())
        next_draw = time.monotonic() + max(0.25, (time.process_time() - since) / _DUTY)


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]))
    except Exception as error:
        print(f"The live plot has stopped ({error}); the run goes on.")
