"""NumPy's .npy, read in pieces, and .npz. Nothing is ever unpickled."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from sdr.channels.files.variable import Array, Contents, FileFault, Variable, held_whole


def _header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]] | str:
    """Shape, Fortran order and type; or what the array is, if it is not numbers."""
    version = npy.read_magic(file)
    reader = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = reader(file)
    if dtype.hasobject:
        return "a pickled array of Python objects, which could run code and is never opened"
    if dtype.kind not in "iufc":
        return f"an array of {dtype}"
    if size != (needed := file.tell() + math.prod(shape) * dtype.itemsize):
        if size < needed:
            raise FileFault(
                f"it is truncated: shape {shape} needs {needed:,} bytes, and there are {size:,}. "
                "Copy or save it again"
            )
        raise FileFault(
            f"it has {size - needed:,} bytes after its array of shape {shape}, so it is damaged "
            "or several arrays were appended. Stack them and save once"
        )
    return shape, fortran, dtype


def read_npy(path: Path) -> Contents:
    """The one array of a .npy file, under the name ""."""
    with path.open("rb") as file:
        header, offset = _header(file, path.stat().st_size), file.tell()
    if isinstance(header, str):
        return {"": header}
    shape, fortran, dtype = header

    def read(axis: int | None, start: int, stop: int) -> Array:
        # Plain reads, since the pages of a memory map would stay resident.
        sizes = list(shape[::-1] if fortran else shape)
        if axis is None:
            axis, start, stop = 0, 0, sizes[0]
        elif fortran:
            axis = len(sizes) - 1 - axis
        length, sizes[axis] = sizes[axis], stop - start
        step_bytes = math.prod(sizes[axis + 1 :]) * dtype.itemsize
        piece = np.empty(sizes, dtype)
        runs = piece.reshape(1 if stop - start == length else math.prod(sizes[:axis]), -1)
        with path.open("rb") as file:
            for index, run in enumerate(runs.view(np.uint8)):
                file.seek(offset + (index * length + start) * step_bytes)
                if file.readinto(run.data) != len(run):
                    raise FileFault("it was truncated while in use. Let its writer finish first")
        return piece.T if fortran else piece

    return {"": Variable(shape, read)}


def read_npz(path: Path) -> Contents:
    """The arrays of a .npz file."""

    def load(member: str) -> Array:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    contents: Contents = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                contents[name] = "no NumPy array"
                continue
            with archive.open(member) as file:
                header = _header(file, member.file_size)
            contents[name] = (
                header
                if isinstance(header, str)
                else held_whole(
                    header[0], header[2].itemsize, functools.partial(load, member.filename)
                )
            )
    return contents
