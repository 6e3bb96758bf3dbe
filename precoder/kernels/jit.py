"""Compiling kernels with Numba."""

import contextlib
import hashlib
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core import caching, compiler
from numba.core.runtime.nrt import rtsys

from precoder.kernels import notice, pipeline

Function = TypeVar("Function", bound=Callable[..., Any])

_DiskCache: Any = caching.FunctionCache  # Numba gives these no types
_CacheFile: Any = caching.IndexDataCacheFile
_Compiler: Any = pipeline.KernelCompiler if pipeline.SUPPORTED else compiler.Compiler


class _OptionalCache(_DiskCache):  # type: ignore[misc]
    """Numba's disk cache, made optional: whatever goes wrong with it, the kernel is compiled."""

    def __init__(self, function: Callable[..., Any], uses: Sequence[ModuleType]) -> None:
        super().__init__(function)
        # Numba saves the index before the code, and reuses the code's file names. If the disk
        # filled in between, or two hosts shared a folder, the wrong code would be loaded. So each
        # version of the sources, on each kind of CPU, gets names of its own.
        names = [inspect.getfile(function), *map(inspect.getfile, uses), pipeline.__file__]
        sources = [Path(name).read_bytes() for name in names]
        sources.append(f"{numba.__version__} {get_host_cpu_name()}".encode())
        digest = hashlib.sha256(b"".join(sources)).hexdigest()
        base = f"{self._impl.filename_base}.{digest[:8]}"
        self._cache_file = _CacheFile(self.cache_path, base, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if not pipeline.SUPPORTED:
                return super().load_overload(sig, target_context)
            # Numba would first import all that it can compile, which takes half a second.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged file can raise nearly anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


class _AnnouncingCompiler(_Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        with notice.compiling():
            return super().compile_extra(function)


def kernel(uses: Sequence[ModuleType] = (), **options: Any) -> Callable[[Function], Function]:
    """`numba.njit` with the disk cache and without the GIL, so that heartbeats go on meanwhile.

    The cache watches the kernel's own file. Name in `uses` any other module whose compiled code
    it calls.
    """
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}

    def compile_lazily(function: Function) -> Function:
        compiled = numba.njit(pipeline_class=_AnnouncingCompiler, **options)(function)
        # No folder for the cache can be written, or a newer Numba has changed its cache's insides.
        with contextlib.suppress(RuntimeError, OSError, AttributeError, TypeError):
            compiled._cache = _OptionalCache(function, uses)
        return cast(Function, compiled)

    return compile_lazily


def device_function(function: Function) -> Function:
    """A function that only kernels call. It may not allocate, and is cached with its callers."""
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    options["error_model"] = "numpy"
    if pipeline.SUPPORTED:
        return cast(Function, pipeline.DeviceFunction(function, options))
    return cast(Function, numba.njit(**options)(function))
