"""The logarithm of the vectors of `simd`, which LLVM would otherwise take one lane at a time."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from precoder.kernels.jit import device_function

_ROOT_HALF = 0x3F3504F3
"""The bits of sqrt(1/2) in single precision."""


def _split(context: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats, integers = values[0].type, ir.VectorType(ir.IntType(32), vector.lanes)
        bits, mantissa_bits = builder.bitcast(values[0], integers), integers([23] * vector.lanes)
        shifted = builder.sub(bits, integers([_ROOT_HALF] * vector.lanes))
        exponent = builder.ashr(shifted, mantissa_bits)
        mantissa = builder.sub(bits, builder.shl(exponent, mantissa_bits))
        pair = builder.bitcast(mantissa, floats), builder.sitofp(exponent, floats)
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(vector, 2)(vector), emit


_mantissa_and_exponent: Any = intrinsic(_split)
"""m and e with x = m 2^e, where m lies between sqrt(1/2) and sqrt(2)."""


@device_function
def log(x: Any) -> Any:
    """The natural logarithm of positive single-precision values, to about 2e-6."""
    mantissa, exponent = _mantissa_and_exponent(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + s * (2.0 + s * s * (2 / 3 + s * s * (2 / 5)))
