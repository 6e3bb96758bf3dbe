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


def mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored, part = np.ascontiguousarray(array.T), array.real.dtype
            if np.iscomplexobj(array):
                stored = stored.view([("real", part), ("imag", part)])
            file.create_dataset(name, data=stored, compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_("single" if part == "f4" else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def octave_text(**arrays):
    def word(value):
        return f"({value.real!r},{value.imag!r})" if isinstance(value, complex) else repr(value)

    text = "# Created by Octave 7.3.0\n"
    for name, array in arrays.items():
        text += f"# name: {name}\n# type: {'complex ' * np.iscomplexobj(array)}matrix\n"
        if array.ndim == 2:
            text += "# rows: {}\n# columns: {}\n".format(*array.shape)
            rows = array
        else:
            text += f"# ndims: {array.ndim}\n {' '.join(map(str, array.shape))}\n"
            rows = array.ravel("F")[:, None]
        text += "".join(f" {' '.join(map(word, row))}\n" for row in rows.tolist()) + "\n\n"
    return text


def octave(path, **arrays):
    path.write_text(octave_text(**arrays))


NAMED = [npz, mat6, mat7, mat6_big_endian, mat73, octave]
ALL = [npy, npy_fortran, npy_big_endian, *NAMED]
