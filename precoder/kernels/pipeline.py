"""A quicker way through Numba's compiler, for kernels that are built from many small functions.

Numba optimises each function and makes machine code for it, and then does both again inside each
of its callers. Here a device function stays as plain LLVM code, and only the finished kernel is
optimised. Repeated work in type inference is left out too. Compiling takes about half as long.
"""

import contextlib
import gc
import inspect
from collections.abc import Iterator
from typing import Any

import numba
from numba.core import codegen, compiler, registry, typed_passes, types, untyped_passes

SUPPORTED = numba.version_info.short <= (0, 68)
"""This module relies on Numba's internals. A newer Numba uses its own, slower pipeline."""

_Compiler: Any = compiler.CompilerBase  # Numba gives these no types
_Dispatcher: Any = registry.CPUDispatcher
_Library: Any = codegen.JITCodeLibrary
_FunctionType: Any = types.functions.BaseFunction

# IRLegalization adds the code that frees each variable, and AnnotateTypes cannot run without it.
_FOR_ALLOCATION = (
    typed_passes.NopythonRewrites,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
)

_signatures: dict[tuple[Any, ...], Any] = {}


@contextlib.contextmanager
def _remembering_signatures(flags: str) -> Iterator[None]:
    """Numba searches all definitions of an operator each time that it meets one. Search once.

    Numba holds its global lock while it compiles, so no other code is compiled meanwhile.
    """
    outer = _FunctionType.get_call_type
    search = getattr(outer, "search", outer)

    def get_call_type(function: Any, context: Any, args: Any, kws: Any) -> Any:
        if kws:
            return search(function, context, args, kws)
        if (key := (flags, function, *args)) not in _signatures:
            _signatures[key] = search(function, context, args, kws)
        return _signatures[key]

    get_call_type.search = search  # type: ignore[attr-defined]
    _FunctionType.get_call_type = get_call_type
    try:
        yield
    finally:
        _FunctionType.get_call_type = outer


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes millions of objects, and most of them live until it has finished."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _KernelLibrary(_Library):  # type: ignore[misc]
    """LLVM code that is optimised once, as a whole, and not function by function before that."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _PlainLibrary(_KernelLibrary):
    """LLVM code that is only linked into its callers: it is neither optimised nor made runnable."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class KernelCompiler(_Compiler):  # type: ignore[misc]
    """Numba's own pipeline, without its slow passes where they have nothing to do."""

    def define_pipelines(self) -> list[Any]:
        builder: Any = compiler.DefaultPassBuilder
        pipeline, needless = builder.define_nopython_pipeline(self.state), list[type]()
        if not any(map(inspect.iscode, self.state.func_id.code.co_consts)):  # no inner function
            needless.append(untyped_passes.InlineClosureLikes)
        if not self.state.flags.nrt:  # no allocation: no array expression to fuse, nothing to free
            needless += _FOR_ALLOCATION
        pipeline.passes = [step for step in pipeline.passes if step[0] not in needless]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        # With fastmath, the order of optimisation could change the rounding.
        if not state.library and not state.flags.fastmath:
            state.library = _KernelLibrary(state.targetctx.codegen(), function.__qualname__)
            state.library.enable_object_caching()
        with _collector_paused(), _remembering_signatures(state.flags.get_mangle_string()):
            return super().compile_extra(function)


class _DeviceCompiler(KernelCompiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.flags.no_compile = True
        state.library = _PlainLibrary(state.targetctx.codegen(), function.__qualname__)
        # Callers look the code up by its entry point, so any unique object can stand for one.
        result = super().compile_extra(function)._replace(entry_point=object())
        state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class DeviceFunction(_Dispatcher):  # type: ignore[misc]
    """A function that kernels can call, and Python cannot."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        options = {"nopython": True, **options}
        super().__init__(function, targetoptions=options, pipeline_class=_DeviceCompiler)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def __call__(self, *_: Any, **__: Any) -> Any:
        raise TypeError(f"{self.py_func.__name__} can only be called from a kernel")
