"""Short vectors and raw pointers for Numba kernels.

The simplex's loops run for two to ten vectors. An auto-vectorised loop of that length spends its
time on entry checks and remainders, so the kernels name their vectors. These are LLVM's portable
vector types: LLVM splits them into whatever the CPU has, be it AVX-512, AVX2, SSE or NEON.

Sums depend on the number of lanes. So the solvers, whose bits are pinned, use LANES or WIDE on
every CPU. Kernels that must fit their sums into registers use NATIVE.

Vectors take + - * / < > and abs(), with each other or with a scalar. Nothing checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from precoder.arrays import Floats


def native_lanes(features: str) -> int:
    """The single-precision lanes that suit a CPU with these LLVM features.

    NEON has 4 lanes but twice the registers of AVX, so it does best with pairs of them.

    >>> [native_lanes(f) for f in ("+avx,+avx512f", "+avx,-avx512f", "+neon", "+sse2,-avx")]
    [16, 8, 8, 4]
    """
    present = set(features.split(","))
    return 16 if "+avx512f" in present else 8 if present & {"+avx", "+neon"} else 4


LANES = 16
WIDE = 64
_FEATURES = getattr(config, "CPU_FEATURES", None)  # set by NUMBA_CPU_FEATURES or NUMBA_CPU_NAME
NATIVE = native_lanes(get_host_cpu_features() if _FEATURES is None else _FEATURES)

Pointer = Any
"""The address of float32, float64 or int64 values; index it like an array."""

_INT32 = ir.IntType(32)
_FUSE = ("contract",)


def padded(count: int, lanes: int = LANES) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // lanes) * lanes


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + len(memory) - 8].reshape(shape)


class Vector(types.Type):
    """The Numba type of `lanes` values of `dtype`."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        truth = vector.dtype == types.boolean
        element = ir.IntType(1) if truth else manager.lookup(vector.dtype).get_value_type()
        kind = ir.VectorType(element, vector.lanes)
        super().__init__(manager, vector, kind)  # type: ignore[no-untyped-call]


def _shuffle(builder: Any, value: Any, lanes: Any) -> Any:
    picks = list(lanes)
    return builder.shuffle_vector(value, value, ir.VectorType(_INT32, len(picks))(picks))


def _splat(builder: Any, scalar: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _INT32(0))
    return _shuffle(builder, one, [0] * lanes)


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    """A scalar, or a vector of either precision, as a vector of the wanted type."""
    if not isinstance(given, Vector):
        return _splat(builder, context.cast(builder, value, given, wanted.dtype), wanted.lanes)
    if given == wanted or given.dtype == types.boolean:
        return value
    change = builder.fpext if wanted.dtype == types.float64 else builder.fptrunc
    return change(value, context.get_value_type(wanted))


def _common(kinds: Any) -> Vector | None:
    vectors = [k for k in kinds if isinstance(k, Vector) and k.dtype != types.boolean]
    return max(vectors, key=lambda vector: vector.dtype.bitwidth, default=None)


def _lanewise(name: Any, emit: Callable[..., Any], count: int = 2, truth: bool = False) -> None:
    """Teach Numba `name` for `count` operands, of which at least one is a vector."""

    def result(*kinds: Any) -> Vector | None:
        common = _common(kinds)
        return Vector(types.boolean, common.lanes) if common and truth else common

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = _common(signature.args)
        assert common is not None
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, *pair, common) for pair in pairs))

    typers = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))
    type_callable(name)(lambda _: typers[count - 1])
    for operands in (
        [(Vector,)],
        [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)],
        [(Vector, types.Any, types.Any)],
    )[count - 1]:
        lower_builtin(name, *operands)(lower)


def _as_integers(builder: Any, value: Any) -> Any:
    width = 32 if value.type.element == ir.FloatType() else 64
    return builder.bitcast(value, ir.VectorType(ir.IntType(width), value.type.count))


def _abs(builder: Any, value: Any) -> Any:
    bits = _as_integers(builder, value)
    no_sign = bits.type([2 ** (bits.type.element.width - 1) - 1] * bits.type.count)
    return builder.bitcast(builder.and_(bits, no_sign), value.type)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_FUSE)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def smaller(a: Any, b: Any) -> Any:
    """The lesser in each lane; b where either is NaN. For kernels only."""


def larger(a: Any, b: Any) -> Any:
    """The greater in each lane; b where either is NaN. For kernels only."""


def where(condition: Any, a: Any, b: Any) -> Any:
    """a in the lanes where the condition holds, else b. For kernels only."""


for _name in (operator.add, operator.iadd):
    _lanewise(_name, _add)
_lanewise(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_lanewise(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_lanewise(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_lanewise(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), truth=True)
_lanewise(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), truth=True)
_lanewise(abs, _abs, count=1)
_lanewise(smaller, _smaller)
_lanewise(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_lanewise(where, lambda builder, condition, a, b: builder.select(condition, a, b), count=3)


def _instruction(typer: Callable[..., Any]) -> Any:
    """A Numba intrinsic: `typer` maps argument types to a signature and a code generator."""
    return intrinsic(typer)


@_instruction
def pointer(_: Any, address: Any, dtype: Any) -> Any:
    """The pointer to `dtype` values at an integer address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(dtype.instance_type)(types.intp, dtype), emit


@_instruction
def shift(_: Any, start: Any, count: Any) -> Any:
    """The pointer `count` values further on."""
    return start(start, types.intp), lambda _, builder, __, v: builder.gep(v[0], [v[1]])


def _vector_at(context: Any, builder: Any, kind: Any, values: Any, vector: Vector) -> Any:
    start, index = values[:2]
    if isinstance(kind, types.Array):
        start = context.make_array(kind)(context, builder, start).data
    return builder.bitcast(builder.gep(start, [index]), context.get_value_type(vector).as_pointer())


def _loads(lanes: int) -> tuple[Any, Any]:
    def load(_: Any, start: Any, index: Any) -> Any:
        vector = Vector(start.dtype, lanes)

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            address = _vector_at(context, builder, start, values, vector)
            return builder.load(address, align=4, typ=context.get_value_type(vector))

        return vector(start, types.intp), emit

    def filled(_: Any, like: Any, value: Any) -> Any:
        vector = Vector(like.dtype, lanes)
        return vector(like, value), lambda c, b, _, v: _convert(c, b, v[1], value, vector)

    return _instruction(load), _instruction(filled)


# load(start, index) reads a vector; filled(start, value) makes one of the same precision.
# `start` is a pointer, or a C-contiguous array, which is then indexed as if it were flat.
load, filled = _loads(LANES)
load_wide, filled_wide = _loads(WIDE)
load_native, filled_native = _loads(NATIVE)


@_instruction
def store(_: Any, start: Any, index: Any, value: Any) -> Any:
    """Write a vector at start[index], in the pointer's precision."""
    vector = Vector(start.dtype, value.lanes)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _vector_at(context, builder, start, values, vector)
        builder.store(_convert(context, builder, values[2], value, vector), address, align=4)
        return context.get_dummy_value()

    return types.none(start, types.intp, value), emit


def _reduction(join: Callable[..., Any]) -> Any:
    def reduce(_: Any, vector: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
            value = values[0]
            while half := value.type.count // 2:
                low = _shuffle(builder, value, range(half))
                value = join(builder, low, _shuffle(builder, value, range(half, 2 * half)))
            return builder.extract_element(value, _INT32(0))

        return vector.dtype(vector), emit

    return _instruction(reduce)


# The sum of a vector's lanes, and the least of them.
total, least = _reduction(_add), _reduction(_smaller)


@_instruction
def swap_pairs(_: Any, vector: Any) -> Any:
    """Lanes 1, 0, 3, 2, ..."""
    lanes = [lane ^ 1 for lane in range(vector.lanes)]
    return vector(vector), lambda _, builder, __, values: _shuffle(builder, values[0], lanes)


@_instruction
def times_j(_: Any, vector: Any) -> Any:
    """j times the complex values that lie in pairs of lanes."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        swapped = _shuffle(builder, values[0], [lane ^ 1 for lane in range(vector.lanes)])
        return builder.fmul(swapped, swapped.type([-1.0, 1.0] * (vector.lanes // 2)), flags=_FUSE)

    return vector(vector), emit


@_instruction
def tag(_: Any, vector: Any, first: Any, mask: Any) -> Any:
    """Overwrite the low bits (`mask`) of lane i with first + i; `first` is a multiple of the lanes.

    One search for the least value then finds its index too.
    """

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = _as_integers(builder, values[0])
        start, low = (
            _splat(builder, builder.trunc(value, bits.type.element), vector.lanes)
            for value in values[1:]
        )
        index = builder.or_(start, bits.type(list(range(vector.lanes))))
        kept = builder.and_(bits, builder.not_(low))
        return builder.bitcast(builder.or_(kept, index), values[0].type)

    return vector(vector, types.int64, types.int64), emit


@_instruction
def tag_of(_: Any, value: Any, mask: Any) -> Any:
    """The index that `tag` wrote into a value."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(value.bitwidth))
        return builder.and_(builder.zext(bits, values[1].type), values[1])

    return types.int64(value, types.int64), emit


@_instruction
def fetch(_: Any, start: Any, index: Any) -> Any:
    """start[index], read singly: left alone, LLVM turns a strided loop into slow gathers."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, kind = builder.gep(values[0], [values[1]]), context.get_value_type(start.dtype)
        return builder.load_atomic(address, "unordered", start.dtype.bitwidth // 8, typ=kind)

    return start.dtype(start, types.intp), emit


@_instruction
def prefetch(_: Any, start: Any, index: Any) -> Any:
    """Ask memory for the vector at start[index] ahead of its use. Any address is harmless."""
    vector, byte = Vector(start.dtype, LANES), ir.IntType(8).as_pointer()

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [byte, _INT32, _INT32, _INT32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        first = builder.bitcast(_vector_at(context, builder, start, values, vector), byte)
        for line in range(0, LANES * start.dtype.bitwidth // 8, 64):
            address = builder.gep(first, [_INT32(line)])
            builder.call(hint, [address, _INT32(0), _INT32(3), _INT32(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.none(start, types.intp), emit
