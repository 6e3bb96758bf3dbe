"""Functions given from Python, such as one in a notebook cell.

A config holds only text, so it names such a function `NAME@DIGEST`. The function stays in this
process. It is pickled only on its way to our own child processes or to the user's Dask cluster.
"""

import contextlib
import functools
import io
import pickle
import re
from collections.abc import Callable
from types import ModuleType
from typing import Any

from precoder.method import Method
from precoder.plugins.digest import Digester, is_local
from precoder.plugins.wrapping import wrap

Function = Callable[..., Any]
_DIGITS = 16
_known: dict[str, tuple[Function, Method]] = {}
_received: dict[str, bytes] = {}


def split(name: str) -> tuple[str, str] | None:
    """The label and digest of a name like `design@0123456789abcdef`; None for any other name."""
    found = re.fullmatch(rf"(.+)@([0-9a-f]{{{_DIGITS}}})", name.strip())
    return (found[1], found[2]) if found else None


def label_of(function: Function) -> str:
    """What tables and messages call a function.

    >>> label_of(functools.partial(round, ndigits=2)), label_of(lambda: 0)
    ('round(ndigits=2)', 'lambda')
    """
    if isinstance(function, functools.partial):
        shown = [f"{k}={v}" for k, v in function.keywords.items() if isinstance(v, int | float)]
        return label_of(function.func) + f"({', '.join(shown)})" * bool(shown)
    return re.sub(r"[^\w.-]", "", getattr(function, "__name__", type(function).__name__)) or "f"


def register(function: Function) -> str:
    """Keep a function, and return the name by which a config refers to it."""
    label = label_of(function)
    name = f"{label}@{Digester().of(function).hex()[:_DIGITS]}"
    _known[name] = function, wrap(function, label)
    return name


def from_name(name: str) -> Method:
    """The method that was registered as `name`, here or by the process that started this one."""
    label = name.rpartition("@")[0]
    if name in _received and name not in _known:
        try:
            function = pickle.loads(_received[name])
        except Exception as error:
            raise RuntimeError(
                f"a worker cannot load the function {label} ({type(error).__name__}: {error}). "
                "Every worker needs the same Python version, and the packages that it uses"
            ) from error
        _known[name] = function, wrap(function, label)
    if name not in _known:
        raise ValueError(
            f"{label} was a function given from Python, and only its digest is stored. "
            "Pass the function again, in the overrides of testbed.run or testbed.sweep"
        )
    return _known[name][1]


def receive(name: str, packed: bytes) -> None:
    """Take a function that the process which started this one has packed."""
    _received[name] = packed


def pack(name: str) -> bytes:
    """A registered function, with the values and the local code that it uses as they are now."""
    from_name(name)
    function, digester = _known[name][0], Digester()
    label, _, digest = name.rpartition("@")
    now = digester.of(function)
    # A rare object describes itself differently each time, and so cannot be compared.
    if not now.hex().startswith(digest) and Digester().of(function) == now:
        raise ValueError(
            f"the function {label}, or a value that it uses, has changed since this config was "
            "made. Pass the function again"
        )
    try:
        return _pickled(function, digester.modules)
    except Exception as error:
        raise ValueError(
            f"the function {label} cannot be sent to another process ({error}). It uses an object "
            "such as an open file or a lock: create that inside the function, or put the "
            "function in a file and name it as FILE.py:FUNCTION"
        ) from error


def _cached(function: Function, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _pickled(function: Function, modules: set[ModuleType]) -> bytes:
    """Local modules travel by value: their files may be edited, or missing on another host."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, ModuleType) and value in modules:  # these may import each other
                state = {k: v for k, v in vars(value).items() if not k.startswith("__")}
                return ModuleType, (value.__name__,), state
            if isinstance(value, functools._lru_cache_wrapper) and is_local(value.__module__):
                return _cached, (value.__wrapped__, value.cache_parameters())
            return super().reducer_override(value)

    with contextlib.ExitStack() as undo:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                with contextlib.suppress(ValueError):  # it is no longer in `sys.modules`
                    cloudpickle.register_pickle_by_value(module)
                    undo.callback(cloudpickle.unregister_pickle_by_value, module)
        Pickler(packed := io.BytesIO()).dump(function)
    return packed.getvalue()
