"""Finding an array by a name such as `H`, `ch.H`, `H{2}` or `results/run1/H`."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from sdr.channels.files.variable import (
    Array,
    Cells,
    Contents,
    Entry,
    FileFault,
    Struct,
    Variable,
    cut,
)

_STEP = re.compile(r"[({]([0-9, ]+)[)}]|([^./({]+)|[./]")
_MOST_LISTED = 20
_DEEPEST = 8


def _stack(cells: Cells) -> Entry:
    """The items as one array: the cells' long axes come first, then the items' own axes."""
    entries = [_stack(item) if isinstance(item, Cells) else item for item in cells.items()]
    items = [entry for entry in entries if isinstance(entry, Variable)]
    if len(items) != len(entries) or not any(math.prod(item.shape) for item in items):
        return "a cell or struct array that holds more than arrays of numbers"
    rank = max(len(item.shape) for item in items)
    shapes = np.array([item.shape + (1,) * (rank - len(item.shape)) for item in items])
    filled = shapes[shapes.all(axis=1)]  # an empty cell is a user with no path
    outer = tuple(size for size in cells.shape if size > 1)
    shape = (*outer, *map(int, filled.max(axis=0)))
    places = np.arange(len(items)).reshape(outer, order="F")

    def read(axis: int | None, start: int, stop: int) -> Array:
        inner = None if axis is None or axis < len(outer) else axis - len(outer)
        chosen = places[cut(axis if inner is None else None, start, stop)]
        sizes = [stop - start if index == axis else size for index, size in enumerate(shape)]
        piece = np.zeros(sizes, np.complex128)
        for index in np.ndindex(chosen.shape):
            item, own = items[chosen[index]], shapes[chosen[index]]
            if not own.all():
                continue
            if inner is None or inner >= len(item.shape):
                values = item.read(None, 0, 0).reshape(own)[cut(inner, start, stop)]
            else:
                values = item.read(inner, start, stop)
            values = values.reshape(values.shape + (1,) * (rank - values.ndim))
            piece[(*index, *map(slice, values.shape))] = values
        return piece

    ragged = {*np.flatnonzero(np.ptp(filled, axis=0)), *(a for item in items for a in item.padded)}
    return Variable(shape, read, True, tuple(len(outer) + int(axis) for axis in sorted(ragged)))


def _field(entry: Entry, name: str) -> Entry:
    if isinstance(entry, Struct):
        return entry.fields()[name]
    if not isinstance(entry, Cells):
        raise KeyError(name)
    items = [_field(item, name) for item in entry.items()]
    return dataclasses.replace(entry, items=lambda: items)


def _item(entry: Entry, numbers: str) -> Entry:
    """The item at a MATLAB index, which counts from 1."""
    index = [int(number) - 1 for number in numbers.replace(",", " ").split()]
    if not isinstance(entry, Cells):
        raise KeyError(numbers)
    shape = entry.shape if len(index) > 1 else (math.prod(entry.shape),)
    try:
        return entry.items()[int(np.ravel_multi_index(index, shape, order="F"))]
    except ValueError as error:
        raise (error if isinstance(error, FileFault) else KeyError(numbers)) from None


def _find(contents: Contents, name: str) -> Entry:
    """The entry of that name. Raises KeyError if there is none."""
    entry: Entry = Struct(lambda: contents)
    if name in contents:
        entry = contents[name]
    elif _STEP.sub("", name):
        raise KeyError(name)
    else:
        for numbers, field in _STEP.findall(name):
            entry = _item(entry, numbers) if numbers else _field(entry, field) if field else entry
    return _stack(entry) if isinstance(entry, Cells) else entry


def _leaves(name: str, entry: Entry, depth: int = 0) -> Iterator[tuple[str, Variable | str]]:
    """The arrays inside an entry, under the names that find them."""
    if isinstance(entry, Variable | str):
        yield name, entry
    elif depth > _DEEPEST:
        yield name, "nested too deeply"
    elif isinstance(entry, Struct):
        for field, inner in entry.fields().items():
            yield from _leaves(f"{name}.{field}" if name else field, inner, depth + 1)
    elif shared := _shared_fields(entry):
        for field in shared:
            yield from _leaves(f"{name}.{field}", _field(entry, field), depth + 1)
    elif isinstance(stacked := _stack(entry), Variable):
        yield name, stacked
    else:
        for number, item in enumerate(entry.items()[:_MOST_LISTED], 1):
            yield from _leaves(f"{name}{{{number}}}", item, depth + 1)


def _shared_fields(cells: Cells) -> list[str]:
    fields = [item.fields() if isinstance(item, Struct) else {} for item in cells.items()]
    return [name for name in (fields or [{}])[0] if all(name in other for other in fields)]


def _all_leaves(contents: Contents) -> Iterator[tuple[str, Variable | str]]:
    return itertools.islice(_leaves("", Struct(lambda: contents)), 10_000)


def _listing(contents: Contents) -> str:
    entries = [
        f"{name or 'one array'} {found.shape if isinstance(found, Variable) else f'({found})'}"
        for name, found in itertools.islice(_all_leaves(contents), _MOST_LISTED)
    ]
    return ", ".join(entries) or "nothing"


def _only_array(contents: Contents, besides: tuple[str | None, ...]) -> str:
    """The name of the only array at the top level or, if there is none there, at any level."""
    for entries in (contents.items(), _all_leaves(contents)):
        arrays = [
            name
            for name, found in entries
            if name not in besides and isinstance(found, Variable) and math.prod(found.shape) > 1
        ]
        if len(arrays) > 1:
            raise FileFault(
                f"the variable is ambiguous: it holds {_listing(contents)}. Name one in `variable`"
            )
        if arrays:
            return arrays[0]
    if len(contents) != 1:
        raise FileFault(
            f"it holds no array of numbers, only {_listing(contents)}. Save the channel as one"
        )
    return next(iter(contents))


def pick(contents: Contents, name: str | None, besides: tuple[str | None, ...] = ()) -> Variable:
    """The variable called `name`, or else the only array that is not named in `besides`."""
    name = _only_array(contents, besides) if name is None else name
    try:
        found = _find(contents, name)
    except KeyError:
        remedy = "A .npy or CSV file has no names" if "" in contents else "Check the name"
        raise FileFault(
            f"it has no variable {name!r}, only {_listing(contents)}. {remedy}"
        ) from None
    if not isinstance(found, Variable):
        if isinstance(found, str) and not isinstance(contents.get(name), Cells):
            raise FileFault(f"{name or 'it'} is {found}. Save the channel as an array of numbers")
        raise FileFault(
            f"{name} is not one array. The file holds {_listing(contents)}. Name one in `variable`"
        )
    if 0 in found.shape or not found.shape:
        raise FileFault(f"{name or 'it'} has shape {found.shape}, so it holds no channel")
    return found
