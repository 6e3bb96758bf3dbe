"""Telling a file's format by its first bytes."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from sdr.channels.files import delimited, matlab, numpy_files, octave
from sdr.channels.files.variable import IN_PIECES, Contents, FileFault
from sdr.text import decode

MAX_TEXT_BYTES = 1 << 28
_FORMATS = "Save it as .npy, .npz, HDF5, MATLAB v6, v7 or v7.3, CSV, or Octave's default text"
_OTHERS = {
    b"\x80": "a pickle, which could run code and is never opened",
    b"\x1f\x8b": "compressed with gzip",
    b"Octave-1-": "in Octave's binary format",
    b"version https://git-lfs": "a Git LFS pointer, not the data (try `git lfs pull`)",
}


@contextlib.contextmanager
def faults_named(path: Path) -> Iterator[None]:
    """Turn whatever reading `path` raises into a ValueError that names the file."""
    try:
        yield
    except FileFault as error:
        raise ValueError(f"{path}: {error}") from None
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        name = error.filename or path
        raise ValueError(f"cannot read {name}: {error.strerror}. Check the path") from None
    except MemoryError:
        raise ValueError(f"{path} is damaged, or too large for the memory here") from None
    except Exception as error:  # the libraries raise all kinds on damaged input
        raise ValueError(
            f"{path} is truncated or damaged ({error!s:.200}). Copy or save it again"
        ) from error


def _text(path: Path) -> str:
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise FileFault(
            f"it has {size / 1e6:,.0f} MB of text, and the limit is {MAX_TEXT_BYTES / 1e6:.0f} MB. "
            f"{IN_PIECES}"
        )
    return decode(path.read_bytes())


def read_contents(path: Path) -> Contents:
    """What the file holds. The ending of its name plays no part."""
    if path.exists() and not path.is_file():
        raise FileFault("it is a folder or a device. Name one file")
    with path.open("rb") as file:
        head = file.read(1 << 16)
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(path)
    if head.startswith(b"PK"):
        return numpy_files.read_npz(path)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head[512:516] == b"\x89HDF":
        from sdr.channels.files.hdf5 import read_hdf5

        return read_hdf5(path, matlab=not head.startswith(b"\x89HDF"))
    if head.startswith(b"MATLAB") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return matlab.read_mat(path)
    if not (known := [what for start, what in _OTHERS.items() if head.startswith(start)]):
        if octave.is_octave(decode(head)):
            return octave.parse(_text(path))
        if delimited.is_table(decode(head)):
            return delimited.parse(_text(path))
    what = known[0] if known else "in no known format, or truncated" if head else "empty"
    raise FileFault(f"it is {what}. {_FORMATS}")
