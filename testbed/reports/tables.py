"""Figures as text, and tables of text in the terminal. A table's first row is its header."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from testbed.system.terminal import info, printable

Cells = Sequence[Sequence[str]]
_MAX_LINES = 200


def ber_cells(ber: float | None, low: float | None, high: float | None) -> list[str]:
    """A BER and its interval as text: empty if not measured, and a bound if no error was seen.

    >>> ber_cells(0.0, 0.0, 0.009), ber_cells(None, None, None)
    (['< 9.0e-03', 'no error seen'], ['', ''])
    """
    if ber is None or low is None or high is None:
        return ["", ""]
    if ber == 0:
        return [f"< {high:.1e}", "no error seen"]
    return [f"{ber:.3e}", f"{low:.2e} to {high:.2e}"]


def rich_table(cells: Cells, lines: box.Box = box.SIMPLE_HEAD) -> Table:
    """The cells in aligned columns. Their text is never read as markup."""
    header, *rows = ([Text(printable(cell)) for cell in row] for row in cells)
    table = Table(box=lines, show_edge=lines is box.MARKDOWN, pad_edge=lines is box.MARKDOWN)
    for title in header:
        table.add_column(title, no_wrap=True)
    for row in rows:
        table.add_row(*row)
    return table


def table_text(cells: Cells, lines: box.Box = box.SIMPLE_HEAD) -> str:
    """`rich_table` as plain text."""
    console = Console(width=100_000, color_system=None, force_jupyter=False)
    with console.capture() as captured:
        console.print(rich_table(cells, lines))
    return "\n".join(line.rstrip() for line in captured.get().splitlines()).strip("\n")


def print_table(cells: Cells) -> None:
    """Print a table after a blank line. A long one is cut short."""
    info("\n" + table_text(cells[: _MAX_LINES + 1]))
    if (more := len(cells) - _MAX_LINES - 1) > 0:
        info(f"... and {more:,} more rows in the CSV file")


def snr_cells(row: Mapping[str, Any]) -> list[str]:
    """The SNR that a curve needs, and its interval; ? is an end that the curve does not show."""
    snr, low, high = (
        "?" if row[key] is None else f"{row[key]:.2f}"
        for key in ("snr_db", "snr_low_db", "snr_high_db")
    )
    return [snr.strip("?"), f"{low} to {high}"]


def interval_notes(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """A footnote for each reason why a row's interval, marked *, is not reliable."""
    notes = dict.fromkeys(row["note"] for row in rows if row.get("note"))
    return [f"* This interval is not reliable: {note}." for note in notes]
