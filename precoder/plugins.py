"""Users' own precoders: a function in a file, or one that a package registers."""

import functools
import inspect
import sys
import traceback
import types
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import numpy as np

from precoder.arrays import Complex, Ints
from precoder.method import Method, Options, WholeBlock
from precoder.names import plain_name

ENTRY_POINT_GROUP = "onebit.methods"
_OFFERED = ("order", "snr_db", "warmup_slots")


def split(name: str) -> tuple[str, str] | None:
    """The file and function of a name like `mine.py:design`; None for any other name."""
    file, _, function = name.strip().rpartition(":")
    if name.strip().lower().endswith(".py"):
        raise ValueError(f"name the function too, as in '{name}:my_function'")
    return (file, function) if file.lower().endswith(".py") else None


def installed() -> dict[str, metadata.EntryPoint]:
    """The entry points of installed packages, by method name."""
    points = metadata.entry_points(group=ENTRY_POINT_GROUP)
    return {plain_name(point.name): point for point in points}


@functools.cache
def from_package(name: str) -> Method:
    """The method that an installed package registered as `name`."""
    point = installed()[name]
    try:
        function = point.load()
    except Exception as error:
        raise ValueError(f"cannot load {point.value}: {error!r}. Reinstall its package") from error
    return _wrap(function, name)


def from_file(name: str) -> Method:
    """The method `FILE.py:FUNCTION`. The file runs once, and again if it has changed."""
    file, _, function = name.strip().rpartition(":")
    try:
        source = Path(file).read_bytes()
    except OSError as error:
        raise ValueError(
            f"cannot read the precoder file {file}: {error.strerror}. Check the path"
        ) from error
    return _from_source(source, file, function)


@functools.lru_cache(maxsize=32)
def _from_source(source: bytes, file: str, function: str) -> Method:
    module = types.ModuleType(f"_onebit_user_{abs(hash(file))}")
    module.__file__ = file
    sys.modules[module.__name__] = module  # dataclasses look their module up here
    folder = str(Path(file).resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)  # so that the file can import its neighbours
    try:
        text = source.decode("utf-16") if source[:2] in (b"\xff\xfe", b"\xfe\xff") else source
        exec(compile(text, file, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise ValueError(f"the precoder file {file} failed: {_describe(error, file)}") from error
    if not callable(getattr(module, function, None)):
        found = [
            key
            for key, value in vars(module).items()
            if inspect.isfunction(value) and value.__module__ == module.__name__
        ]
        raise ValueError(f"{file} has no function {function!r}; it has: {', '.join(found)}")
    return _wrap(getattr(module, function), f"{Path(file).name}:{function}")


def _describe(error: BaseException, file: str) -> str:
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")


def _wrap(function: Callable[..., object], name: str) -> Method:
    try:
        signature = inspect.signature(function)
        takes_all = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
        wanted = [key for key in _OFFERED if takes_all or key in signature.parameters]
        signature.bind(None, None, **dict.fromkeys(wanted))
    except TypeError as error:
        raise ValueError(
            f"the precoder {name} must be a function of (channel, symbols) and, by name, "
            f"any of {', '.join(_OFFERED)}: {error}"
        ) from error
    file = getattr(getattr(function, "__code__", None), "co_filename", "")

    def design(channel: Complex, symbols: Ints, options: Options) -> Complex:
        extras = {key: getattr(options, key) for key in wanted}
        shape = (len(symbols), channel.shape[2])
        try:
            stream = np.asarray(function(channel.copy(), symbols.copy(), **extras))
        except (Exception, SystemExit) as error:
            raise ValueError(f"the precoder {name} failed: {_describe(error, file)}") from error
        if stream.shape != shape or stream.dtype.kind not in "iufc":
            raise ValueError(
                f"the precoder {name} must return a complex array of shape (slot, antenna) = "
                f"{shape}, not {stream.dtype} of shape {stream.shape}"
            )
        wrong = np.argwhere((np.abs(stream.real) != 1) | (np.abs(stream.imag) != 1))
        if len(wrong):
            slot, antenna = wrong[0]
            raise ValueError(
                f"the precoder {name} is not one-bit: slot {slot}, antenna {antenna} is "
                f"{stream[slot, antenna]}. Every entry must be ±1±1j, with no power scaling"
            )
        return stream.astype(np.complex128)

    return Method(
        memory_bytes=lambda size, _: 64.0 * size.slots * size.antennas,
        engine=functools.partial(WholeBlock, design),
        snr="needed" if "snr_db" in wanted else "unused",
    )
