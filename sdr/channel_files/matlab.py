"""MATLAB files: v6 and v7 through SciPy, and v7.3, which is HDF5, in pieces through h5py."""

import functools
import struct
from pathlib import Path

import numpy as np

from sdr.channel_files.variable import Array, Contents, FileFault, Variable, cut, held_whole

_NUMERIC = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def _check_length(path: Path) -> None:
    """Follow the variables' lengths to the file's end; SciPy lists a cut file without a word."""
    size, position = path.stat().st_size, 128
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while position + 8 <= size:
            file.seek(position)
            position += 8 + struct.unpack(f"{order}II", file.read(8))[1]
    if position != size:
        raise FileFault("it is truncated: it ends inside a variable. Copy or save it again")


def read_mat(path: Path) -> Contents:
    """The variables of a v6 or v7 file."""
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Array:
        return np.asarray(loadmat(str(path), variable_names=[name])[name])

    _check_length(path)
    return {
        name: held_whole(tuple(shape), 16, functools.partial(load, name), drops_ones=True)
        if kind in _NUMERIC
        else f"a MATLAB {kind}"
        for name, shape, kind in whosmat(str(path))
        if not name.startswith("__")
    }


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
