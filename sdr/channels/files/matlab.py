"""MATLAB v6 and v7 files, read through SciPy."""

import functools
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from sdr.channels.files.variable import (
    IN_PIECES,
    MAX_WHOLE_BYTES,
    Array,
    Cells,
    Contents,
    Entry,
    FileFault,
    Struct,
    held_whole,
)

NUMERIC = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_CHAR, _SPARSE, _NUMBERS = 4, 5, range(6, 16)  # classes of arrays
_COMPLEX_FLAG = 0x800


def _elements(path: Path) -> tuple[str, list[int]]:
    """The byte order, and where each variable starts. SciPy lists a cut file without a word."""
    size, position, starts = path.stat().st_size, 128, []
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while position + 8 <= size:
            starts.append(file.seek(position))
            position += 8 + struct.unpack(f"{order}II", file.read(8))[1]
    if position != size:
        raise FileFault("it is truncated: it ends inside a variable. Copy or save it again")
    return order, starts


def _check_matrix(body: memoryview, order: str) -> None:
    """Refuse values of no known type, at any depth: SciPy would crash on them."""
    if not body:
        return
    (flags,) = struct.unpack_from(f"{order}I", body, 8)
    position, kinds = 16, []
    while position < len(body):
        kind, length = struct.unpack_from(f"{order}II", body, position)
        if kind == _MATRIX:
            _check_matrix(body[position + 8 :][:length], order)
        position += 8 if kind >> 16 else 8 + (length + 7) // 8 * 8  # a small one is inside its tag
        kinds.append(kind & 0xFFFF)
    array_class, halves = flags & 0xFF, 2 if flags & _COMPLEX_FLAG else 1
    counts = {_CHAR: 1, _SPARSE: 2 + halves, **dict.fromkeys(_NUMBERS, halves)}
    values = kinds[2:][: counts.get(array_class, 0)]  # they follow the size and the name
    if len(values) < counts.get(array_class, 0) or not set(values) <= set(_VALUE_TYPES):
        raise FileFault("it is damaged: an array's values have no known type. Save it again")


def _load(path: Path, order: str, name: str, start: int) -> Array:
    from scipy.io import loadmat

    with path.open("rb") as file:
        file.seek(start)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        body = memoryview(file.read(length))
    if kind == _COMPRESSED:
        unpacker = zlib.decompressobj()
        body = memoryview(unpacker.decompress(body, MAX_WHOLE_BYTES + 4096))[8:]
        if unpacker.unconsumed_tail:
            raise FileFault(f"{name} takes more than {MAX_WHOLE_BYTES / 1e9:.1f} GB. {IN_PIECES}")
    _check_matrix(body, order)
    del body
    return np.asarray(loadmat(str(path), variable_names=[name])[name])


def _entry(value: Any) -> Entry:
    """What SciPy has loaded, as an entry."""
    if not isinstance(value, np.ndarray):
        return "a sparse matrix or an object"
    if value.dtype.kind in "iufc":
        return held_whole(value.shape, value.itemsize, lambda: value, drops_ones=True)
    if (names := value.dtype.names) and value.size == 1:
        return Struct(functools.cache(lambda: {name: _entry(value[name].item()) for name in names}))
    if names or value.dtype.hasobject:
        flat = value.ravel("F")
        items = (flat[index : index + 1] if names else flat[index] for index in range(len(flat)))
        return Cells(value.shape, functools.cache(lambda: list(map(_entry, items))))
    return "text"


def read_mat(path: Path) -> Contents:
    """The variables of a v6 or v7 file."""
    from scipy.io import whosmat

    order, starts = _elements(path)

    def container(name: str, start: int, shape: tuple[int, ...], is_struct: bool) -> Entry:
        loaded: Any = functools.cache(lambda: _entry(_load(path, order, name, start)))
        if is_struct and shape == (1, 1):
            return Struct(lambda: loaded().fields() if isinstance(loaded(), Struct) else {})
        return Cells(shape, lambda: loaded().items())

    contents: Contents = {}
    for (name, shape, kind), start in zip(whosmat(str(path)), starts, strict=True):
        if name.startswith("__"):  # MATLAB's own data
            continue
        if name in contents:
            contents[name] = "there twice, so it is ambiguous"
        elif kind in NUMERIC:
            loader = functools.partial(_load, path, order, name, start)
            contents[name] = held_whole(tuple(shape), 16, loader, drops_ones=True)
        elif kind in ("struct", "cell"):
            contents[name] = container(name, start, tuple(shape), kind == "struct")
        else:
            contents[name] = f"a MATLAB {kind}"
    return contents
