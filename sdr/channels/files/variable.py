"""An array in a file, whatever the file's format, and the containers that hold arrays."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from precoder.limits import check_memory

Array = NDArray[Any]
MAX_WHOLE_BYTES = 1 << 31
IN_PIECES = "Save it as .npy, HDF5 or MATLAB v7.3, which are read in pieces"


class FileFault(ValueError):
    """What is wrong with a channel file, and the remedy. The caller adds the file's name."""


@dataclass(frozen=True)
class Variable:
    """A numeric array, with its axes in the order that its writer saw."""

    shape: tuple[int, ...]

    read: Callable[[int | None, int, int], Array]
    """(axis, start, stop) -> that range of that axis; all of the array if the axis is None."""

    drops_ones: bool = False
    """Whether its writer drops trailing axes of size 1, as MATLAB and Octave do."""

    padded: tuple[int, ...] = ()
    """The axes along which arrays of several lengths were padded with zeros to make this one."""


@dataclass(frozen=True)
class Struct:
    """A struct or an HDF5 group. Its fields are read only when they are asked for."""

    fields: Callable[[], "Contents"]


@dataclass(frozen=True)
class Cells:
    """A cell array or a struct array. Its items are listed with the first axis fastest."""

    shape: tuple[int, ...]
    items: Callable[[], list["Entry"]]


Entry = Variable | Struct | Cells | str
"""Something in a file. For a thing that cannot hold a channel, a few words on what it is."""

Contents = dict[str, Entry]
"""A file's variables, or a struct's fields, by name."""


def cut(axis: int | None, start: int, stop: int) -> tuple[slice, ...]:
    """The index for `Variable.read`'s arguments."""
    return () if axis is None else (*[slice(None)] * axis, slice(start, stop))


def held_whole(
    shape: tuple[int, ...], entry_bytes: int, load: Callable[[], Array], drops_ones: bool = False
) -> Variable:
    """A variable of a format that cannot be read in pieces. It is loaded when first needed."""

    @functools.cache
    def whole() -> Array:
        if (size := entry_bytes * math.prod(shape)) > MAX_WHOLE_BYTES:
            raise FileFault(
                f"an array of shape {shape} takes {size / 1e9:,.1f} GB, and the limit for this "
                f"format is {MAX_WHOLE_BYTES / 1e9:.1f} GB. {IN_PIECES}"
            )
        try:
            check_memory(2 * size, f"an array of shape {shape}", IN_PIECES)
        except ValueError as error:
            raise FileFault(str(error)) from None
        return np.asarray(load()).reshape(shape)

    return Variable(shape, lambda *where: whole()[cut(*where)], drops_ones)
