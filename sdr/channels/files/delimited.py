"""A table of numbers as text: CSV, or columns separated by tabs or spaces."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from precoder.names import count_of
from sdr.channels.files.variable import Contents, FileFault, held_whole

_SPACED_SIGN = re.compile(r"(?<=[0-9.])\s*([+-])\s+(?=[0-9.])|\s*([+-])(?=[0-9.eE+-]*[ij]\)?$)")
_NUMBER = re.compile(r"[0-9]|nan|inf")
_COMMENT = re.compile(r"\s*(%|#(?![A-Z][A-Z/0]+[!?]?([,;\t]|$)))")  # not a spreadsheet's #N/A
_Row = tuple[int, list[str]]


def _number(cell: str) -> complex | None:
    """The value, as MATLAB, NumPy or a spreadsheet writes it.

    >>> [_number(cell) for cell in ("0.1+2i", "(1-2j)", "1 - 2.5*I", "0,5", "1+-2i", "i")]
    [(0.1+2j), (1-2j), (1-2.5j), (0.5+0j), (1-2j), None]
    """
    text = cell.lower().replace("+-", "-")
    if "(" not in text:
        text = text.replace(",", ".")
    elif not text.endswith(("i)", "j)")):  # a spreadsheet may mean a negative number by brackets
        return None
    if " " in text:
        text = _SPACED_SIGN.sub(r"\1\2", text)
    text = re.sub(r"[ *]*[ij](\)?)$", r"j\1", text)
    try:
        return complex(text) if _NUMBER.search(text) and "_" not in text else None
    except ValueError:
        return None


def _rows(text: str) -> Iterator[_Row]:
    """Each line's number and cells. Empty lines and comments are left out."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"\x1a') and not _COMMENT.match(line)
    ]
    # The later lines decide, because a title may hold any character.
    later = [line.strip() for _, line in lines[-20:] if _NUMBER.search(line)]
    common = (mark for mark in ";|\t," if 2 * sum(mark in line for line in later) >= len(later))
    delimiter = next(common, None)
    for number, line in lines:
        if delimiter:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = re.sub(r"\s([+-])\s+", r"\1", line).replace('"', "").split()
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the cells number the rows or columns."""
    return any(cells == [str(start + step) for step in range(len(cells))] for start in starts)


def _is_heading(cells: list[str]) -> bool:
    if all(_number(cell) is None for cell in cells):
        return not re.fullmatch(r"[-+(.]*[0-9][-+0-9.,;()eij\s]*", " ".join(cells))
    if _number(cells[0]) is None:
        return _counts(cells[1:]) and (len(cells) > 2 or not cells[0])
    return len(cells) > 2 and _counts(cells, (0,))  # the column names that pandas gives


def _table(text: str) -> list[_Row]:
    """The rows without their headings, and without a first column of names or row numbers."""
    rows = list(_rows(text))
    first = next((index for index, row in enumerate(rows) if not _is_heading(row[1])), len(rows))
    rows, column = rows[first:], [cells[0] if cells else "" for _, cells in rows[first:]]
    numbered = first and len(rows) > 1 and _counts(column)
    if numbered or all(_number(cell) is None for cell in column):
        return [(number, cells[1:]) for number, cells in rows]
    return rows


def is_table(head: str) -> bool:
    """Whether text that starts so has a line of numbers."""
    lines = _rows(head) if "\0" not in head else ()
    return any(
        2 * sum(_number(c) is not None for c in cells) >= len(cells) > 0 for _, cells in lines
    )


def parse(text: str) -> Contents:
    """The table [row, column], under the name ""."""
    rows = _table(text)
    shape = (len(rows), len(rows[0][1]) if rows else 0)
    table = np.empty(shape, np.complex128)
    for row, (number, cells) in zip(table, rows, strict=True):
        values = [_number(cell) for cell in cells]
        if None in values:
            raise FileFault(
                f"line {number}: {cells[values.index(None)]!r:.40} is not a number. Write values "
                "as in 0.1-2.5i, with one separator between them"
            )
        if len(values) != shape[1]:
            raise FileFault(
                f"line {number} has {count_of(len(values), 'value')}, and line {rows[0][0]} has "
                f"{shape[1]:,}, so the file is truncated or is not one table. Save it again"
            )
        row[:] = values
    return {"": held_whole(shape, 16, lambda: table, drops_ones=True)}
