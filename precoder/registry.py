"""The methods by name. A method's module is imported only when the method is used."""

import collections
import pkgutil
from collections.abc import Iterable
from pathlib import PurePath
from typing import cast

from precoder.method import Method
from precoder.names import choose, plain_name
from precoder.plugins import files, functions, packages
from precoder.plugins.wrapping import wrap

BUILT_IN = {
    "passive": "precoder.methods.slot_margin:PASSIVE",
    "max-min": "precoder.methods.slot_margin:MAX_MIN",
    "max-sum-min": "precoder.methods.slot_margin:MAX_SUM_MIN",
    "block": "precoder.methods.block:BLOCK",
    "horizon": "precoder.methods.horizon:HORIZON",
    "anneal": "precoder.methods.anneal:ANNEAL",
    "qcm": "precoder.methods.qcm:QCM",
    "squid": "precoder.methods.squid:SQUID",
    "zf": "precoder.methods.linear:ZF",
    "mf": "precoder.methods.linear:MF",
    "zf-ideal": "precoder.methods.linear:ZF_IDEAL",
    "relaxed-limit": "precoder.methods.relaxed_limit:RELAXED_LIMIT",
}


def method_names() -> list[str]:
    """The names that a sweep takes: the built-in methods and bounds, then installed ones.

    `precode` takes all but the unquantised bounds, `zf-ideal` and `relaxed-limit`.
    """
    return [*BUILT_IN, *(name for name in packages.installed() if name not in BUILT_IN)]


def spell(name: str) -> str:
    """A method's name in its one spelling. Nothing is looked up, opened or run."""
    return name.strip() if files.split(name) or functions.split(name) else plain_name(name)


def find_method(name: str | functions.Function) -> Method:
    """The method called `name`, or a function as a method. `FILE.py:FUNCTION` runs the file."""
    if callable(name):
        return wrap(name, functions.label_of(name))
    if isinstance(name, str):
        if own := files.split(name):
            return files.from_file(*own)
        if functions.split(name):
            return functions.from_name(spell(name))
        if spell(name) in BUILT_IN:
            return cast(Method, pkgutil.resolve_name(BUILT_IN[spell(name)]))
    return packages.from_package(choose(name, method_names(), "method"))


def code_of(name: str) -> dict[str, bytes]:
    """The user's files that make up the method `name`, by file name. Nothing is run.

    A built-in method has none, nor has a function given from Python: its name holds its digest.
    """
    if own := files.split(name):
        return files.code_of(own[0])
    return {} if name in BUILT_IN or functions.split(name) else packages.code_of(name)


def short_names(names: Iterable[str]) -> dict[str, str]:
    """The shortest labels that tell these methods, or files, apart.

    >>> list(short_names(["/a/v1/m.py:f", "/a/v2/m.py:f", "/a/n.py:f", "g@" + "0" * 16]).values())
    ['v1/m.py:f', 'v2/m.py:f', 'n.py:f', 'g']
    """

    def choices(name: str) -> list[str]:
        if function := functions.split(name):
            return [function[0], f"{function[0]}@{function[1][:4]}", name]
        parts = PurePath(name).parts
        return [str(PurePath(*parts[-depth:])) for depth in range(1, len(parts) + 1)] or [name]

    options = {name: choices(name) for name in names}
    taken = collections.Counter(label for labels in options.values() for label in labels)
    return {
        name: next((label for label in labels if taken[label] == 1), name)
        for name, labels in options.items()
    }
