"""The methods by name. A method's module is imported only when the method is used."""

import pkgutil
from typing import cast

from precoder import plugins
from precoder.method import Method
from precoder.names import choose, plain_name

BUILT_IN = {
    "passive": "precoder.margin_methods:PASSIVE",
    "max-min": "precoder.margin_methods:MAX_MIN",
    "max-sum-min": "precoder.margin_methods:MAX_SUM_MIN",
    "block": "precoder.block:BLOCK",
    "horizon": "precoder.horizon:HORIZON",
    "qcm": "precoder.qcm:QCM",
    "squid": "precoder.squid:SQUID",
    "zf": "precoder.linear:ZF",
    "mf": "precoder.linear:MF",
    "zf-ideal": "precoder.linear:ZF_IDEAL",
    "relaxed-limit": "precoder.relaxed_limit:RELAXED_LIMIT",
}


def method_names() -> list[str]:
    """The names of the built-in methods and yardsticks, then those of installed packages."""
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
