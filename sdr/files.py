"""Writing results so that a crash or a full disk never leaves half a file."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` with `content` in one step; on any failure the old file stays whole."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_format(found: object, newest: int, path: Path | str) -> None:
    """Refuse a stored file whose format version we cannot read."""
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} has no valid format version, so onebit did not write it")
    if found > newest:
        raise ValueError(
            f"{path} has format {found}, and this onebit-testbed reads up to {newest}. "
            "Upgrade onebit-testbed to open it"
        )


def read_json(path: Path) -> dict[str, Any]:
    """The table in a JSON file of ours, in any Unicode encoding."""
    try:
        return dict(json.loads(path.read_bytes()))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}. Check the folder") from error
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged ({error}). Restore it from a copy") from error


def read_stored(path: Path, newest: int) -> dict[str, Any]:
    """A JSON file of ours whose `format` is at most `newest`."""
    stored = read_json(path)
    check_format(stored.get("format"), newest, path)
    return stored
