"""Tables and progress bars in a Jupyter notebook. Users' text stays text."""

import html
import sys
from typing import Any

from testbed.reports.tables import Cells

_MAX_ROWS = 100


def in_notebook() -> bool:
    """Whether this process is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def paragraph(text: str) -> str:
    """A paragraph of HTML."""
    return f"<p>{html.escape(text)}</p>"


def table(cells: Cells) -> str:
    """A table of HTML, whose first row is its header. A long one is cut short."""

    def row(line: Any, tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in line)}</tr>"

    body = "".join(row(line, "td") for line in cells[1 : _MAX_ROWS + 1])
    more = len(cells) - 1 - _MAX_ROWS
    note = paragraph(f"{more:,} more rows are in .to_pandas().") if more > 0 else ""
    return f"<table><thead>{row(cells[0], 'th')}</thead><tbody>{body}</tbody></table>{note}"


class ProgressBar:
    """One output of the running cell, updated in place. It needs no widget extension."""

    def __init__(self) -> None:
        self._handle = sys.modules["IPython.display"].DisplayHandle()
        self._handle.display(self._content(0.0, "Starting"), raw=True)

    def update(self, fraction: float, text: str) -> None:
        self._handle.update(self._content(fraction, text), raw=True)

    @staticmethod
    def _content(fraction: float, text: str) -> dict[str, str]:
        bar = f'<progress value="{fraction:.3f}" max="1"></progress> {html.escape(text)}'
        return {"text/html": bar, "text/plain": text}
