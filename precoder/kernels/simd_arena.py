"""A named tuple of numbers and arrays, packed into one array (an arena) for a kernel.

Numba takes microseconds to unbox each array of a call, and compiles slowly when functions pass
many arrays to each other. An arena is one argument, and inside a kernel it is one pointer. It
holds offsets and no addresses, so it can be copied.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
)

from precoder.arrays import Ints
from precoder.kernels.simd import aligned_zeros, padded

Fields = TypeVar("Fields", bound=tuple[Any, ...])

_CACHE_LINE = 16
"""In 4-byte words."""


def pack(fields: Any) -> Ints:
    """The arena of a named tuple: a header with one word for each field, and then the arrays.

    Fields are annotated `int`, `float` or `Pointer`. All but integers become single precision.
    A `Pointer` field holds an array, or a count of zeros.
    """
    kinds = type(fields).__annotations__.values()
    end, header, arrays = padded(2 * len(fields), _CACHE_LINE), [], []
    for kind, value in zip(kinds, fields, strict=True):
        if kind is int:
            header.append(value)
        elif kind is float:
            header.append(np.float32(value).view(np.int32))
        else:
            header.append(end)
            if isinstance(value, np.ndarray):
                arrays.append((end, value))
            end += padded(value.size if isinstance(value, np.ndarray) else value, _CACHE_LINE)
    arena = aligned_zeros(end // 2).view(np.int64)
    arena[: len(header)] = header
    words = arena.view(np.float32)
    for start, value in arrays:
        words[start : start + value.size].reshape(value.shape)[...] = value
    return arena


class _Arena(types.Type):
    """The Numba type of an opened arena."""

    def __init__(self, layout: type) -> None:
        simple = {int: types.int64, float: types.float32}
        self.fields = {
            name: simple.get(kind, types.CPointer(types.float32))
            for name, kind in layout.__annotations__.items()
        }
        super().__init__(f"Arena({layout.__qualname__})")


@register_model(_Arena)
class _ArenaModel(models.PrimitiveModel):
    def __init__(self, manager: Any, arena: _Arena) -> None:
        super().__init__(manager, arena, ir.IntType(64).as_pointer())  # type: ignore[no-untyped-call]


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Arena

    def generic_resolve(self, arena: _Arena, name: str) -> Any:  # type: ignore[override]
        return arena.fields.get(name)


def _read_field(context: Any, builder: Any, arena: _Arena, header: Any, name: str) -> Any:
    kind, index = arena.fields[name], list(arena.fields).index(name)
    word = builder.load(builder.gep(header, [ir.IntType(64)(index)]))
    # The header never changes. Without this hint, every store would make LLVM read it again.
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if kind == types.int64:
        return word
    if kind == types.float32:
        return builder.bitcast(builder.trunc(word, ir.IntType(32)), ir.FloatType())
    return builder.gep(builder.bitcast(header, context.get_value_type(kind)), [word])


lower_getattr_generic(_Arena)(_read_field)


def opener(layout: type[Fields]) -> Callable[[Ints], Fields]:
    """A function for kernels, which reads an arena from `pack` as the named tuple `layout`."""
    arena = _Arena(layout)

    def open_arena(_: Any, array: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return context.make_array(array)(context, builder, values[0]).data

        return arena(array), emit

    return cast(Callable[[Ints], Fields], intrinsic(open_arena))
