"""Output folders: made afresh, held by one process, and never written over."""

import contextlib
import fcntl
import itertools
import os
import time
from collections.abc import Iterator
from pathlib import Path


def make_folder(out: Path | None, kind: str) -> Path:
    """The writable folder `out`, made if need be; without it, a new one under `runs/`."""
    folder = out or Path("runs")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK | os.X_OK):
            raise PermissionError(0, "it is read-only")
        if out is None:
            stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{kind}"
            for number in itertools.count(1):
                with contextlib.suppress(FileExistsError):
                    new = folder / (stem if number == 1 else f"{stem}-{number}")
                    new.mkdir()
                    return new
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ValueError(f"cannot write to {folder}: {cause}. Choose another --out") from error
    return folder


def require_empty(folder: Path) -> None:
    """Refuse a folder that holds anything but hidden files."""
    if any(not entry.name.startswith(".") for entry in folder.iterdir()):
        raise ValueError(
            f"{folder} is not empty, and earlier results are never overwritten. "
            "Choose another --out"
        )


@contextlib.contextmanager
def held(folder: Path) -> Iterator[int]:
    """Keep other onebit processes out of `folder`, while any process has the handle open."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"another onebit process is writing to {folder}. Stop it, or choose another --out"
            ) from None
        except OSError:
            pass  # some network file systems cannot lock
        yield handle
    finally:
        os.close(handle)


@contextlib.contextmanager
def output_folder(out: Path | None, kind: str, *own: str) -> Iterator[Path]:
    """A held folder that is empty, unless it has one of the `own` entries, and so can resume."""
    with held(folder := make_folder(out, kind)):
        if not any((folder / name).exists() for name in own):
            require_empty(folder)
        yield folder
