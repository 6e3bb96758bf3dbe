"""`channel.data`: an array given from Python becomes a channel file that the results keep.

So workers, resuming and repeating need nothing beyond what they do for any channel file.
"""

import contextlib
import io
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sdr.files import write_atomically
from sdr.settings import dotted
from sims.provenance import is_kept_array, kept_array_name
from testbed.config.toml_text import plain_key
from testbed.config.values import Overrides

DATA, PATH = "channel.data", "channel.path"


def _numbers(data: Any) -> Any:
    try:
        if np.ma.is_masked(data):
            raise ValueError("some of its values are masked")
        array = np.asarray(data, order="C")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{DATA} must be an array of numbers: {error}") from error
    if array.dtype.kind not in "iufc" or not array.ndim:
        raise ValueError(
            f"{DATA} must be an array of numbers, not {data!r:.60}. For a file, use {PATH}"
        )
    return array


def _save(data: Any, folder: Path) -> str:
    """Write an array, or a dict of them such as path gains and delays, and return the path."""
    content = io.BytesIO()
    if isinstance(data, Mapping):
        np.savez(content, **{str(name): _numbers(data[name]) for name in sorted(data)})
    else:
        np.save(content, _numbers(data))
    name = kept_array_name(content.getvalue(), ".npz" if isinstance(data, Mapping) else ".npy")
    (folder / name).write_bytes(content.getvalue())
    return str(folder / name)


@contextlib.contextmanager
def arrays_as_files(overrides: Overrides) -> Iterator[Overrides]:
    """The overrides, with each array in a file that lasts while inside."""
    if not isinstance(overrides, Mapping):
        yield overrides
        return
    values: dict[str, Any] = {}
    for key, value in dotted(overrides):
        if plain_key(key).startswith(f"{DATA}."):
            values.setdefault(DATA, {})[key.strip()[len(DATA) + 1 :]] = value
        else:
            values[plain_key(key)] = value
    if not (keys := values.keys() & {DATA, f"sweep.{DATA}"}):
        yield overrides
        return
    if len(keys) > 1 or values.keys() & {PATH, f"sweep.{PATH}"}:
        raise ValueError(f"give the channel once: as {DATA}, as sweep.{DATA}, or as {PATH}")
    with tempfile.TemporaryDirectory(prefix="onebit-") as folder:
        if DATA in values:
            values[PATH] = _save(values.pop(DATA), Path(folder))
        elif isinstance(arrays := values.pop(f"sweep.{DATA}"), list | tuple):
            values[f"sweep.{PATH}"] = [_save(array, Path(folder)) for array in arrays]
        else:
            raise ValueError(f"sweep.{DATA} must be a list of arrays")
        if "sweep.channel.model" not in values:
            values.setdefault("channel.model", "file")
        try:
            yield values
        except ValueError as error:
            message = str(error)
            for path in Path(folder).iterdir():
                message = message.replace(f"{PATH} = {path}", f"{DATA} = {path.name}")
                message = message.replace(str(path), DATA)
            error.args = (message,)
            raise


def keep_arrays(paths: Iterable[str | None], folder: Path) -> None:
    """Copy into `folder` those of the files that hold an array given from Python."""
    for path in {Path(str(path)) for path in paths if is_kept_array(path)}:
        if not (kept := folder / path.name).exists() or not kept.samefile(path):
            write_atomically(kept, path.read_bytes())
