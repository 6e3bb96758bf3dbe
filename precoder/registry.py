"""The methods by name. A method's module is imported only when the method is used."""

import pkgutil
from typing import cast

from precoder import plugins
from precoder.method import Method
from precoder.names import choose, plain_name

BUILT_IN = {
    "passive": "precoder.methods.slot_margin:PASSIVE",
    "max-min": "precoder.methods.slot_margin:MAX_MIN",
    "max-sum-min": "precoder.methods.slot_margin:MAX_SUM_MIN",
    "block": "precoder.methods.block:BLOCK",
    "horizon": "precoder.methods.horizon:HORIZON",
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
    return [*BUILT_IN, *(name for name in plugins.installed() if name not in BUILT_IN)]


def spell(name: str) -> str:
    """A method's name in its one spelling. Nothing is looked up, opened or run."""
    return name.strip() if plugins.split(name) else plain_name(name)


def find_method(name: str) -> Method:
    """The method called `name`. For `FILE.py:FUNCTION` this runs the user's file."""
    if isinstance(name, str):
        if plugins.split(name):
            return plugins.from_file(name)
        if spell(name) in BUILT_IN:
            return cast(Method, pkgutil.resolve_name(BUILT_IN[spell(name)]))
    return plugins.from_package(choose(name, method_names(), "method"))
