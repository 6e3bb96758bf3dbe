"""exp and log on the short vectors of `precoder.kernels.simd`, good to about 1e-4."""

import math
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from precoder.kernels.jit import device_function
from precoder.kernels.simd import larger, smaller

MAX_EXPONENT = 30.0
_LOG_PER_BIT = math.log(2) / 2**23
_LOG_OFFSET = (127 - 0.043) * math.log(2)


@device_function
def exp(x: Any) -> Any:
    """exp(x / 128)^128, with x held within ±MAX_EXPONENT."""
    t = smaller(larger(x, -MAX_EXPONENT), MAX_EXPONENT) * (1 / 128)
    y = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120)))))
    for _ in range(7):
        y = y * y
    return y


def _bits_as_number(_: Any, vector: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.VectorType(ir.IntType(32), vector.lanes))
        return builder.sitofp(bits, values[0].type)

    return vector(vector), emit


_bit_pattern: Any = intrinsic(_bits_as_number)


@device_function
def log(x: Any) -> Any:
    """A float32's bit pattern is nearly linear in its log; one step of Halley's method follows."""
    guess = _bit_pattern(x) * _LOG_PER_BIT - _LOG_OFFSET
    near = exp(guess)
    return guess + 2 * (x - near) / (x + near)
