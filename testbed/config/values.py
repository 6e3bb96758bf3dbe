"""A key's value as a user gives it, in a file, after `--set` or from Python, made plain."""

import datetime
import math
import os
import typing
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from precoder.plugins import files, functions
from sdr.settings import dotted
from sims.sweep.record import OPTION
from testbed.config.quantities import from_range, with_unit
from testbed.config.toml_text import parse_value, plain_key

Overrides = Mapping[str, Any] | Iterable[str]
_PATHS = ("channel.path", "wire.keys")
_CODE = ("precoder.method", "radio.backend")  # these may be FILE.py:NAME


def flatten(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The leaves of nested tables, by dotted key in its one spelling."""
    return ((plain_key(key), value) for key, value in dotted(table))


def parsed(overrides: Overrides) -> Iterator[tuple[str, Any]]:
    """The keys and values of a mapping, or of `KEY=VALUE` strings."""
    if isinstance(overrides, Mapping):
        yield from ((key, _from_python(value)) for key, value in flatten(overrides))
        return
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not text.strip():
            raise ValueError(f"--set takes KEY=VALUE, as in link.snr_db=10, not {override!r}")
        yield from flatten({key.replace('"', ""): parse_value(text)})


def _from_python(value: Any) -> Any:
    """An array, a range or a path as the TOML value that it stands for."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_from_python(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _types_in(annotation: Any) -> set[Any]:
    inner = (kind for part in typing.get_args(annotation) for kind in _types_in(part))
    origin = typing.get_origin(annotation) or annotation
    return {*inner, *(kind for kind in (int, float, list) if origin is kind)}


def _check_option(value: Any) -> None:
    if isinstance(value, list):
        for item in value:
            _check_option(item)
    elif not (isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))):
        raise ValueError(
            f"must be a finite number, a string, true, false or a list of them, not {value!r:.60}. "
            "From Python, bind other values to the function with functools.partial"
        )


def resolve(key: str, value: Any, annotation: Any, folder: Path) -> Any:
    """`value` with its ranges written out, its units converted and its paths made absolute.

    Args:
        key: The dotted key, which may start with `sweep.`.
        value: What the user gave.
        annotation: The type of the key's field.
        folder: Where relative paths start.
    """
    name, types = key.removeprefix("sweep."), _types_in(annotation)
    is_option, is_numeric = name.startswith(OPTION), bool(types & {int, float})

    def spread(given: Any) -> list[Any] | None:
        # TOML reads 10:10:50 as a time of day.
        if isinstance(given, str | datetime.time) and (is_numeric or is_option):
            return from_range(name, str(given))
        return None

    def many(given: list[Any]) -> list[Any]:
        return [number(value) for item in given for value in spread(item) or [item]]

    def number(given: Any) -> Any:
        converted = with_unit(name, given) if is_numeric and isinstance(given, str) else None
        return given if converted is None else converted

    def absolute(path: str) -> str:
        return os.path.abspath(folder / os.path.expanduser(path))

    def one(given: Any) -> Any:
        if is_option:
            _check_option(given)
            return given
        if callable(given) and name == "precoder.method":
            return functions.register(given)
        if isinstance(given, str) and name in _PATHS:
            return absolute(given)
        if isinstance(given, str) and name in _CODE and (own := files.split(given)):
            return f"{absolute(own[0])}:{own[1]}"
        if list in types:
            return many(given) if isinstance(given, list) else spread(given) or given
        if spread(given):
            raise ValueError(f"takes one value, not a range. To sweep it, set sweep.{name}")
        return number(given)

    if name == key:
        return value if value is None else one(value)
    if not isinstance(value, list):
        return spread(value) or value
    if any(item is None or isinstance(item, dict) for item in value):
        raise ValueError("cannot list None or tables. Sweep each key by itself, over its values")
    return [one(item) for item in (value if is_option or list in types else many(value))]
