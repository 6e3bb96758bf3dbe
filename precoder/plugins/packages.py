"""Precoders that installed packages register as entry points."""

import functools
import importlib.util
import sys
from importlib import metadata

from precoder.method import Method
from precoder.names import plain_name
from precoder.plugins.sources import Helpers, Location
from precoder.plugins.wrapping import wrap

ENTRY_POINT_GROUP = "onebit.methods"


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
    return wrap(function, name)


def code_of(name: str) -> dict[str, bytes]:
    """The content of the method's module, and of those in its package that it imports."""
    point = installed().get(name)
    if not point or not (spec := importlib.util.find_spec(point.module.partition(".")[0])):
        return {}
    helpers = Helpers([], sys.path)
    helpers.include(spec.name, Location(spec.origin, tuple(spec.submodule_search_locations or ())))
    helpers.add(point.module)
    return helpers.files()
