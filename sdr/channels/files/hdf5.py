"""HDF5, read in pieces: plain files, and MATLAB v7.3, which reverses the order of the axes."""

import functools
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdr.channels.files.matlab import NUMERIC
from sdr.channels.files.variable import Array, Cells, Contents, Entry, Struct, Variable, cut

_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")}


def _class_of(stored: Any) -> str | None:
    kind = stored.attrs.get("MATLAB_class")
    return kind.decode() if isinstance(kind, bytes) else None if kind is None else str(kind)


def _holds_references(stored: Any) -> bool:
    return isinstance(stored, h5py.Dataset) and h5py.check_ref_dtype(stored.dtype) is not None


class _Reader:
    """The file is open only during a read, so that its writer is never locked out."""

    def __init__(self, path: Path, matlab: bool) -> None:
        self._path, self._matlab = path, matlab

    def _open(self) -> Any:
        return h5py.File(self._path, "r", locking=False)

    def _read(self, place: Any, axis: int | None, start: int, stop: int) -> Array:
        with self._open() as file:
            stored = file[place]
            if self._matlab and axis is not None:
                axis = stored.ndim - 1 - axis
            piece = np.asarray(stored[cut(axis, start, stop)])
        if names := piece.dtype.names:
            piece = piece[names[0]] + 1j * piece[names[1]]
        return piece.T if self._matlab else piece

    def _members(self, group: Any) -> dict[str, Any]:
        """Links to other places or files are not followed."""
        return {
            name: group[name]
            for name in group
            if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
        }

    def fields(self, place: Any = "/") -> Contents:
        with self._open() as file:
            members = self._members(file[place]).items()
            return {name: self._entry(stored, stored.ref) for name, stored in members}

    def _items(self, place: Any) -> list[Entry]:
        with self._open() as file:
            return [self._entry(file[ref], ref) for ref in file[place][()].ravel()]

    def _structs(self, columns: dict[str, Any]) -> list[Entry]:
        """A struct array, which is stored as an array of references for each field."""
        rows = zip(*map(self._items, columns.values()), strict=True)
        return [Struct(dict(zip(columns, row, strict=True)).copy) for row in rows]

    def _group(self, group: Any, place: Any) -> Entry:
        members = self._members(group)
        if members and all(_holds_references(m) and not _class_of(m) for m in members.values()):
            columns = {name: member.ref for name, member in members.items()}
            shape = next(iter(members.values())).shape[::-1]
            return Cells(shape, functools.cache(functools.partial(self._structs, columns)))
        return Struct(functools.cache(functools.partial(self.fields, place)))

    def _entry(self, stored: Any, place: Any) -> Entry:
        kind = _class_of(stored)
        if stored.attrs.get("MATLAB_empty"):
            return Variable((0, 0), lambda *where: np.zeros((0, 0)), True)
        if kind not in (None, "struct", "cell", *NUMERIC):
            return f"a MATLAB {kind}"
        if isinstance(stored, h5py.Group):
            return "a sparse matrix" if kind in NUMERIC else self._group(stored, place)
        if not isinstance(stored, h5py.Dataset) or stored.shape is None:
            return "empty"
        if stored.external or stored.is_virtual:
            return "stored in other files"
        if _holds_references(stored):
            return Cells(stored.shape[::-1], functools.cache(functools.partial(self._items, place)))
        names = tuple(name.lower() for name in stored.dtype.names or ())
        if stored.dtype.kind not in "iufc" and names not in _COMPLEX_FIELDS:
            return f"an array of {stored.dtype}"
        shape = stored.shape[::-1] if self._matlab else stored.shape
        return Variable(shape, functools.partial(self._read, place), self._matlab)


def read_hdf5(path: Path, matlab: bool) -> Contents:
    """The datasets and groups of the file."""
    return _Reader(path, matlab).fields()
