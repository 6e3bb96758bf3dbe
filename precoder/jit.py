"""Compiling kernels with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` with the disk cache and without the GIL, so that heartbeats go on meanwhile.

    The cache watches only the kernel's own file: keep a kernel beside those that it calls.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # no folder for the cache can be written to
            return cast(Function, numba.njit(**options)(function))

    return compile_lazily
