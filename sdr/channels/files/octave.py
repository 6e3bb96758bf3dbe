"""Octave's default text format.

Each variable is `# name:`, `# type:` and its size, then its values: row by row under `# rows:`
and `# columns:`, and with the first axis fastest under `# ndims:`. A complex value is `(re,im)`.
"""

import functools
import math
import re
from collections.abc import Iterator

import numpy as np

from sdr.channels.files.variable import Array, Cells, Contents, Entry, FileFault, Struct, held_whole

_NAME = re.compile(r"^[ \t]*[#%][ \t]*name:(.*)", re.MULTILINE)
_FIELD = re.compile(r"\s*[#%][ \t]*(\w+):(.*)")
_LENGTH = re.compile(r"^# length:(.*)", re.MULTILINE)
_LINE = re.compile(r"\s*(.*)")
_VALUE = re.compile(r"\(([^(),]*),([^(),]*)\)|\S+")
_NUMERIC = re.compile(r"((float )?(complex )?|u?int(8|16|32|64) )(matrix|scalar)")
_AGAIN = "Save it again from Octave"
_Span = tuple[re.Match[str], int]  # a variable's name line, and where its text ends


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


def _struct_array(shape: tuple[int, ...], fields: Contents) -> Entry:
    """Octave writes a struct array as a cell array for each field."""
    columns = [field.items() if isinstance(field, Cells) else [field] for field in fields.values()]
    rows = [dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=False)]
    items: list[Entry] = [Struct(row.copy) for row in rows]
    if len(items) != math.prod(shape):
        return "an Octave struct with no values"
    return items[0] if len(items) == 1 else Cells(shape, items.copy)


def _entry(text: str, span: _Span, later: Iterator[_Span]) -> tuple[str, Entry]:
    """A variable's name and value. A container takes its members from `later`."""
    match, end = span
    name = match[1].strip()
    fields, start = _head(text, match.end(), end)
    try:
        kind = fields["type"] = fields["type"].removeprefix("global ")
        sized = kind == "cell" or _NUMERIC.fullmatch(kind) or "ndims" in fields
        shape = _shape(fields) if sized else (1, 1)
        inside = math.prod(shape) if kind == "cell" else 0
        if kind in ("struct", "scalar struct", "class"):
            inside = int(fields["length"])
        elif kind == "function handle" and (captured := _LENGTH.search(text, start, end)):
            inside = int(captured[1])
    except (KeyError, ValueError):
        what = f"the type or size of {name!r:.40} is truncated or damaged"
        raise _fault(text, match.start(), what) from None
    members = [_entry(text, member, later) for _, member in zip(range(inside), later, strict=False)]
    if len(members) < inside:
        raise _fault(text, match.start(), f"the file is truncated inside {name!r:.40}")
    if _NUMERIC.fullmatch(kind):
        load = functools.partial(_values, text, start, end, shape, "ndims" not in fields)
        return name, held_whole(shape, 16, load, drops_ones=True)
    if kind == "cell":
        return name, Cells(shape, [entry for _, entry in members].copy)
    if kind == "scalar struct":
        return name, Struct(dict(members).copy)
    if kind == "struct":
        return name, _struct_array(shape, dict(members))
    return name, f"an Octave {kind:.40}"


def parse(text: str) -> Contents:
    """The variables of an Octave text file."""
    contents: Contents = {}
    names = list(_NAME.finditer(text))
    spans = zip(names, [*(name.start() for name in names[1:]), len(text)], strict=False)
    for span in spans:
        name, entry = _entry(text, span, spans)
        if name in contents:
            raise _fault(text, span[0].start(), f"{name!r:.40} is there twice, so it is ambiguous")
        contents[name] = entry
    return contents


def is_octave(head: str) -> bool:
    """Whether text that starts so is in this format."""
    return re.search(_NAME.pattern + r"\n\s*[#%][ \t]*type:", head, re.MULTILINE) is not None or (
        head.startswith("# Created by Octave") and _NAME.search(head) is not None
    )
