"""The digest of a function: its code, and the values and local code that it refers to.

A pickle would not do, as it holds file names, line numbers and random identifiers. The same
notebook cell must give the same digest after the kernel restarts.
"""

import contextlib
import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from precoder.plugins.sources import OWN_PACKAGES, Helpers, is_installed

# What Python adds to a class on its own, or as it is used.
_BOOKKEEPING = {"__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__"}
_BOOKKEEPING |= {"__slotnames__", "__annotations__", "__dataclass_fields__", "_abc_impl"}


def is_local(module_name: str | None) -> bool:
    """Whether a module is the user's own Python code: a notebook, a script or a helper."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    top = module.__name__.partition(".")[0]
    if top in sys.stdlib_module_names or top in OWN_PACKAGES:
        return False
    if file := getattr(module, "__file__", None):
        return file.endswith(".py") and not is_installed(file)
    folders = list(getattr(module, "__path__", ()))
    return bool(folders) and not any(map(is_installed, folders))


def _names_used(code: CodeType, *operations: str) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_used(constant, *operations)


class Digester:
    """Walks through all that a value refers to. Installed code counts by its name alone."""

    def __init__(self) -> None:
        self.modules: set[ModuleType] = set()
        """The local modules that were met."""
        self._met: dict[int, tuple[object, bytes]] = {}

    def of(self, value: object) -> bytes:
        """The SHA-256 of `value`."""
        if value is None or type(value) in (bool, int, float, complex, str):
            return hashlib.sha256(ascii(value).encode()).digest()
        if isinstance(value, bytes | bytearray):
            return hashlib.sha256(b"bytes" + value).digest()
        if id(value) not in self._met:
            self._met[id(value)] = value, b"a reference back to a value that holds this one"
            parts = [type(value).__name__.encode(), *map(self.of, self._parts(value))]
            self._met[id(value)] = value, hashlib.sha256(b"".join(parts)).digest()
        return self._met[id(value)][1]

    def _is_local(self, module_name: str | None) -> bool:
        local = is_local(module_name)
        if local and module_name in sys.modules and module_name != "__main__":
            self.modules.add(sys.modules[module_name])
        return local

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple):
            return list(value)
        if type(value) is dict:
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(self.of, value))
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, value.tobytes()]
        if isinstance(value, CodeType):
            arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
            return [
                value.co_code,
                value.co_exceptiontable,
                value.co_consts,
                value.co_names,
                arguments,
            ]
        if isinstance(value, ModuleType):
            if not self._is_local(value.__name__):
                return [value.__name__]
            self.modules.add(value)
            return sorted(item for item in vars(value).items() if not item[0].startswith("__"))
        if isinstance(value, type):
            if not self._is_local(value.__module__):
                return [value.__module__, value.__qualname__]
            members = sorted(item for item in vars(value).items() if item[0] not in _BOOKKEEPING)
            return [value.__name__, value.__bases__, members]
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        return self._object_parts(value)

    def _function_parts(self, function: FunctionType) -> list[Any]:
        if not self._is_local(function.__module__) and "<" not in function.__qualname__:
            return [function.__module__, function.__qualname__]
        code, namespace = function.__code__, function.__globals__
        cells = []
        for cell in function.__closure__ or ():
            try:
                cells.append(cell.cell_contents)
            except ValueError:  # not assigned yet
                cells.append(None)
        parts = [code, function.__defaults__, function.__kwdefaults__, cells]
        if not self._is_local(namespace.get("__name__")):  # a library's decorator made it
            return parts
        used = sorted(set(_names_used(code, "LOAD_GLOBAL", "LOAD_NAME")) & namespace.keys())
        imported = Helpers([], sys.path)
        imported.add(*_names_used(code, "IMPORT_NAME"))
        imported.add(*(f"{name}.*" for name in imported.locations))
        return [*parts, {name: namespace[name] for name in used}, imported.files()]

    def _object_parts(self, value: Any) -> list[Any]:
        # Numba's and functools' wrappers also hold what they have compiled or cached so far.
        if type(value).__module__.partition(".")[0] in ("numba", "functools"):
            compiled = getattr(value, "_dispatcher", value)
            if inspect.isfunction(inner := getattr(compiled, "__wrapped__", None)):
                return [inner, getattr(compiled, "targetoptions", None)]
        if type(value).__module__.startswith("torch") and hasattr(value, "detach"):
            with contextlib.suppress(TypeError, RuntimeError):  # its pickle holds an address
                return [value.detach().cpu().numpy()]
        import cloudpickle

        try:
            reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
            recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            return []  # packing the function reports this
        if isinstance(recipe, str):
            return [recipe]
        return [list(part) if isinstance(part, Iterator) else part for part in recipe]
