"""MATLAB files: v6 and v7 through SciPy, and v7.3, which is HDF5, in pieces through h5py."""

import functools
import struct
import zlib
from pathlib import Path

import numpy as np

from sdr.channels.files.variable import (
    MAX_WHOLE_BYTES,
    Array,
    Contents,
    FileFault,
    Variable,
    cut,
    held_whole,
)

_NUMERIC = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_COMPRESSED = 15
_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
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


def _check_tags(path: Path, order: str, start: int) -> None:
    """Refuse a numeric variable whose values have no known type: SciPy would crash on it."""
    with path.open("rb") as file:
        file.seek(start)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        body, position = file.read(length), 0
    if kind == _COMPRESSED:
        body, position = zlib.decompressobj().decompress(body, MAX_WHOLE_BYTES + 4096), 8
    (flags,) = struct.unpack_from(f"{order}I", body, position + 8)
    position += 16
    for part in ("size", "name", "real", "imaginary")[: 4 if flags & _COMPLEX_FLAG else 3]:
        kind, length = struct.unpack_from(f"{order}II", body, position)
        position += 8 if kind >> 16 else 8 + (length + 7) // 8 * 8  # a small one is inside its tag
        if part in ("real", "imaginary") and kind & 0xFFFF not in _NUMBER_TYPES:
            raise FileFault(f"it is damaged: a {part} part has no known type. Save it again")


def read_mat(path: Path) -> Contents:
    """The variables of a v6 or v7 file."""
    from scipy.io import loadmat, whosmat

    order, starts = _elements(path)

    def load(name: str, start: int) -> Array:
        _check_tags(path, order, start)
        return np.asarray(loadmat(str(path), variable_names=[name])[name])

    contents: Contents = {}
    for (name, shape, kind), start in zip(whosmat(str(path)), starts, strict=True):
        if name in contents:
            contents[name] = "there twice, so it is ambiguous"
        elif kind in _NUMERIC:
            loader = functools.partial(load, name, start)
            contents[name] = held_whole(tuple(shape), 16, loader, drops_ones=True)
        elif not name.startswith("__"):
            contents[name] = f"a MATLAB {kind}"
    return contents


def read_mat73(path: Path) -> Contents:
    """The variables of a v7.3 file. HDF5 lists their axes in the reverse of MATLAB's order."""
    import h5py

    def read(name: str, axis: int | None, start: int, stop: int) -> Array:
        with h5py.File(path, "r", locking=False) as file:
            stored = file[name]
            piece = stored[cut(None if axis is None else stored.ndim - 1 - axis, start, stop)]
        return np.asarray(piece["real"] + 1j * piece["imag"] if piece.dtype.names else piece).T

    contents: Contents = {}
    with h5py.File(path, "r", locking=False) as file:
        for name in file:
            if name.startswith("#") or not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            stored = file[name]
            kind = stored.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            if kind not in _NUMERIC:
                contents[name] = f"a MATLAB {kind}"
            elif not isinstance(stored, h5py.Dataset):
                contents[name] = "a sparse matrix or a group"
            elif stored.attrs.get("MATLAB_empty"):
                contents[name] = "empty"
            elif stored.external or stored.is_virtual:
                contents[name] = "stored in other files"
            elif stored.dtype.kind in "iufc" or stored.dtype.names == ("real", "imag"):
                contents[name] = Variable(stored.shape[::-1], functools.partial(read, name), True)
            else:
                contents[name] = f"an array of {stored.dtype}"
    return contents
