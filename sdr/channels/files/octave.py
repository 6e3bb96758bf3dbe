"""Octave's default text format.

Each variable is `# name:`, `# type:` and its size, then its values: row by row under `# rows:`
and `# columns:`, and with the first axis fastest under `# ndims:`. A complex value is `(re,im)`.
"""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sdr.channels.files.variable import IN_PIECES, Array, Contents, FileFault, held_whole
from sdr.text import decode

MAX_TEXT_BYTES = 1 << 28
_NAME = re.compile(r"^[ \t]*[#%][ \t]*name:(.*)", re.MULTILINE)
_FIELD = re.compile(r"\s*[#%][ \t]*(\w+):(.*)")
_LENGTH = re.compile(r"^# length:(.*)", re.MULTILINE)
_LINE = re.compile(r"\s*(.*)")
_VALUE = re.compile(r"\(([^(),]*),([^(),]*)\)|\S+")
_NUMERIC = re.compile(r"((float )?(complex )?|u?int(8|16|32|64) )(matrix|scalar)")
_AGAIN = "Save it again from Octave"


def _fault(text: str, position: int, what: str) -> FileFault:
    line = text.count("\n", 0, position) + 1
    return FileFault(f"line {line}: {what}. {_AGAIN}")


def _number(word: str) -> float:
    if "_" in word:  # Python alone reads 1_0 as 10
        raise ValueError(word)
    return math.nan if word.strip() == "NA" else float(word)


def _values(text: str, start: int, end: int, shape: tuple[int, ...], by_rows: bool) -> Array:
    def each() -> Iterator[complex]:
        for value in _VALUE.finditer(text, start, end):
            try:
                if value[1] is not None:
                    yield complex(_number(value[1]), _number(value[2]))
                elif value.end() == len(text):
                    raise _fault(text, value.start(), "the file is truncated: the line has no end")
                else:
                    yield _number(value[0])
            except FileFault:
                raise
            except ValueError:
                raise _fault(text, value.start(), f"{value[0]!r:.40} is not a number") from None

    values = np.fromiter(each(), np.complex128)
    if len(values) != (count := math.prod(shape)):
        state = "truncated" if len(values) < count else "damaged"
        what = f"the file is {state}: shape {shape} needs {count:,} values, not {len(values):,}"
        raise _fault(text, start, what)
    return values.reshape(shape, order="C" if by_rows else "F")


def _head(text: str, start: int, end: int) -> tuple[dict[str, str], int]:
    """A variable's `# key: value` lines, and where its values start."""
    fields = {}
    while field := _FIELD.match(text, start, end):
        fields[field[1]], start = field[2].strip(), field.end()
        if field[1] == "ndims" and (sizes := _LINE.match(text, start, end)):
            fields["sizes"], start = sizes[1], sizes.end()
    return fields, start


def _shape(fields: dict[str, str]) -> tuple[int, ...]:
    if fields["type"].endswith("scalar"):
        return (1, 1)
    words = fields["sizes"].split() if "ndims" in fields else [fields["rows"], fields["columns"]]
    shape = tuple(map(int, words))
    if len(shape) != int(fields.get("ndims", 2)) or min(shape) < 0:
        raise ValueError(shape)
    return shape


def parse(text: str) -> Contents:
    """The top-level variables of an Octave text file."""
    contents: Contents = {}
    names = list(_NAME.finditer(text))
    members = 0  # variables still to come that lie inside a struct, a cell or a function
    for index, match in enumerate(names):
        name = match[1].strip()
        end = names[index + 1].start() if index + 1 < len(names) else len(text)
        fields, start = _head(text, match.end(), end)
        try:
            kind = fields["type"] = fields["type"].removeprefix("global ")
            shape = _shape(fields) if kind == "cell" or _NUMERIC.fullmatch(kind) else ()
            inside = math.prod(shape) if kind == "cell" else 0
            if kind in ("struct", "scalar struct", "class"):
                inside = int(fields["length"])
            elif kind == "function handle" and (captured := _LENGTH.search(text, start, end)):
                inside = int(captured[1])
        except (KeyError, ValueError):
            what = f"the type or size of {name!r:.40} is truncated or damaged"
            raise _fault(text, match.start(), what) from None
        if members > 0:
            members -= 1
        elif name in contents:
            raise _fault(text, match.start(), f"{name!r:.40} is there twice, so it is ambiguous")
        elif _NUMERIC.fullmatch(kind):
            load = functools.partial(_values, text, start, end, shape, "ndims" not in fields)
            contents[name] = held_whole(shape, 16, load, drops_ones=True)
        else:
            contents[name] = f"an Octave {kind:.40}"
        members += inside
    return contents


def is_octave(head: bytes) -> bool:
    """Whether a file that starts so is in this format."""
    return _NAME.search(decode(head)) is not None


def read_octave(path: Path) -> Contents:
    """The variables of the file at `path`."""
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise FileFault(
            f"it has {size / 1e6:,.0f} MB of text, and the limit is {MAX_TEXT_BYTES / 1e6:.0f} MB. "
            f"{IN_PIECES}"
        )
    return parse(decode(path.read_bytes()))
