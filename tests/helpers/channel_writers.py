"""Writing an array in each format that channel files come in."""

import struct

import h5py
import numpy as np
import scipy.io


def npy(path, **arrays):
    with path.open("wb") as file:
        np.save(file, *arrays.values())


def npy_fortran(path, **arrays):
    npy(path, **{name: np.asfortranarray(array) for name, array in arrays.items()})


def npy_big_endian(path, **arrays):
    npy(path, **{name: a.astype(a.dtype.newbyteorder(">")) for name, a in arrays.items()})


def npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def mat6(path, **arrays):
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays)


def mat7(path, **arrays):
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays, do_compression=True)


def mat6_big_endian(path, **arrays):
    def element(kind, content):
        return struct.pack(">II", kind, len(content)) + content + bytes(-len(content) % 8)

    content = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI"
    for name, array in arrays.items():
        head = element(6, struct.pack(">II", 0x806, 0))  # complex double
        head += element(5, np.array(array.shape, ">i4").tobytes()) + element(1, name.encode())
        parts = (element(9, part.astype(">f8").tobytes("F")) for part in (array.real, array.imag))
        content += element(14, head + b"".join(parts))
    path.write_bytes(content)


def cells(items):
    """A MATLAB cell array, from a list or a list of lists. A dict stands for a struct."""
    rows = items if isinstance(items[0], list) else [items]
    array = np.empty((len(rows), len(rows[0])), object)
    for row, column in np.ndindex(array.shape):
        array[row, column] = rows[row][column]
    return array


def structs(**fields):
    """A MATLAB struct array, from a list of values for each field."""
    columns = [cells(values) for values in fields.values()]
    return np.asarray(np.rec.fromarrays(columns, dtype=[(name, object) for name in fields]))


def _references(file, items):
    group, references = file.require_group("#refs#"), np.empty(items.T.shape, h5py.ref_dtype)
    for index in np.ndindex(references.shape):
        references[index] = _store(group, str(len(group)), items.T[index]).ref
    return references


def _store(group, name, value):
    """As MATLAB lays values out in HDF5: axes reversed, and cells as references."""
    if isinstance(value, dict):
        stored, kind = group.create_group(name), "struct"
        for field, inner in value.items():
            _store(stored, field, inner)
    elif value.dtype.names:
        stored, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            stored.create_dataset(field, data=_references(group.file, value[field]))
    elif value.dtype.hasobject:
        stored, kind = group.create_dataset(name, data=_references(group.file, value)), "cell"
    else:
        data, part = np.ascontiguousarray(value.T), value.real.dtype
        if np.iscomplexobj(value):
            data = data.view([("real", part), ("imag", part)])
        stored = group.create_dataset(name, data=data, compression="gzip")
        kind = "single" if part == "f4" else "double"
    stored.attrs["MATLAB_class"] = np.bytes_(kind)
    return stored


def mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            _store(file, name, array)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _octave_variable(name, value):
    def word(number):
        return f"({number.real!r},{number.imag!r})" if isinstance(number, complex) else repr(number)

    text = f"# name: {name}\n# type: "
    if isinstance(value, dict):
        text += f"scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n"
        return text + "".join(_octave_variable(*field) for field in value.items())
    if names := value.dtype.names:
        text += "struct\n# ndims: 2\n {} {}\n# length: {}\n".format(*value.shape, len(names))
        return text + "".join(_octave_variable(field, value[field]) for field in names)
    if value.dtype.hasobject:
        text += "cell\n# rows: {}\n# columns: {}\n".format(*value.shape)
        return text + "".join(_octave_variable("<cell-element>", item) for item in value.ravel("F"))
    text += f"{'complex ' * np.iscomplexobj(value)}matrix\n"
    if value.ndim == 2:
        text += "# rows: {}\n# columns: {}\n".format(*value.shape)
        rows = value
    else:
        text += f"# ndims: {value.ndim}\n {' '.join(map(str, value.shape))}\n"
        rows = value.ravel("F")[:, None]
    return text + "".join(f" {' '.join(map(word, row))}\n" for row in rows.tolist()) + "\n\n"


def octave_text(**arrays):
    return "# Created by Octave 7.3.0\n" + "".join(_octave_variable(*a) for a in arrays.items())


def octave(path, **arrays):
    path.write_text(octave_text(**arrays))


NAMED = [npz, mat6, mat7, mat6_big_endian, mat73, octave]
ALL = [npy, npy_fortran, npy_big_endian, *NAMED]
