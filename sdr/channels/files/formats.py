"""Telling a file's format by its first bytes, and choosing a variable in it."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

from sdr.channels.files import matlab, numpy_files, octave
from sdr.channels.files.variable import Contents, FileFault, Variable

_FORMATS = "Save it as .npy, .npz, MATLAB v6, v7 or v7.3, or Octave's default text"
_OTHERS = {
    b"\x80": "a pickle, which could run code and is never opened",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "HDF5 without MATLAB's header, so the order of its axes is in doubt",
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
        raise ValueError(f"cannot read {path}: {error.strerror}. Check the path") from None
    except MemoryError:
        raise ValueError(f"{path} is damaged, or too large for the memory here") from None
    except Exception as error:  # the libraries raise all kinds on damaged input
        raise ValueError(
            f"{path} is truncated or damaged ({error!s:.200}). Copy or save it again"
        ) from error


def read_contents(path: Path) -> Contents:
    """What the file holds. Its name's ending plays no part."""
    if path.exists() and not path.is_file():
        raise FileFault("it is a folder or a device. Name one file")
    with path.open("rb") as file:
        head = file.read(1 << 16)
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(path)
    if head.startswith(b"PK"):
        return numpy_files.read_npz(path)
    if head.startswith(b"MATLAB 7.3") or head[512:516] == b"\x89HDF":
        return matlab.read_mat73(path)
    if head.startswith(b"MATLAB") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return matlab.read_mat(path)
    if octave.is_octave(head):
        return octave.read_octave(path)
    known = [what for start, what in _OTHERS.items() if head.startswith(start)]
    what = known[0] if known else "in no known format, or truncated" if head else "empty"
    raise FileFault(f"it is {what}. {_FORMATS}")


def _listing(contents: Contents) -> str:
    entries = [
        f"{name or 'one array'} {found.shape if isinstance(found, Variable) else f'({found})'}"
        for name, found in list(contents.items())[:20]
    ]
    return ", ".join(entries) or "nothing"


def pick(contents: Contents, name: str | None, besides: str | None = None) -> Variable:
    """The variable called `name`, or else the only array there is besides that one."""
    if name is None:
        arrays = [
            key
            for key, found in contents.items()
            if key != besides and isinstance(found, Variable) and math.prod(found.shape) > 1
        ]
        if len(arrays) > 1:
            raise FileFault(
                f"the variable is ambiguous: it holds {_listing(contents)}. Name one in `variable`"
            )
        if not arrays and len(contents) != 1:
            raise FileFault(
                f"it holds no array of numbers, only {_listing(contents)}. Save the channel as one"
            )
        name = (arrays or list(contents))[0]
    if name not in contents:
        remedy = "A .npy file has no names" if "" in contents else "Check the name"
        raise FileFault(f"it has no variable {name!r}, only {_listing(contents)}. {remedy}")
    found = contents[name]
    if isinstance(found, str):
        raise FileFault(f"{name or 'it'} is {found}. Save the channel as a plain array of numbers")
    if 0 in found.shape or not found.shape:
        raise FileFault(f"{name or 'it'} has shape {found.shape}, so it holds no channel")
    return found
