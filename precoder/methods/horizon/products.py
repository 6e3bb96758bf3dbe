"""The matrix products and array operations of `horizon`'s kernels."""

from precoder.kernels.jit import device_function
from precoder.kernels.simd import NATIVE, Pointer, shift, store, times_j
from precoder.kernels.simd import filled_native as filled
from precoder.kernels.simd import load_native as load
from precoder.methods.horizon.window import TILE_COLUMNS


@device_function
def add_tile(
    out: Pointer,
    out_stride: int,
    left: Pointer,
    left_stride: int,
    right: Pointer,
    right_stride: int,
    inner: int,
    columns: int,
) -> None:
    """out[:4, :columns] += left[:4, :inner] @ right. The rows of `out` or `left` may overlap."""
    for c in range(0, columns, TILE_COLUMNS):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = filled(out, 0.0)
        for i in range(inner):
            at = i * right_stride + c
            low, high = load(right, at), load(right, at + NATIVE)
            weight = left[i]
            a0, a1 = a0 + low * weight, a1 + high * weight
            weight = left[i + left_stride]
            b0, b1 = b0 + low * weight, b1 + high * weight
            weight = left[i + 2 * left_stride]
            c0, c1 = c0 + low * weight, c1 + high * weight
            weight = left[i + 3 * left_stride]
            d0, d1 = d0 + low * weight, d1 + high * weight
        row = shift(out, c)
        for low, high in ((a0, a1), (b0, b1), (c0, c1), (d0, d1)):
            store(row, 0, load(row, 0) + low)
            store(row, NATIVE, load(row, NATIVE) + high)
            row = shift(row, out_stride)


@device_function
def add_complex_product(
    out: Pointer, vector: Pointer, matrix: Pointer, stride: int, inner: int, columns: int
) -> None:
    """out += vector @ matrix, for complex values. All counts are of real values."""
    for c in range(0, columns, TILE_COLUMNS):
        real0 = real1 = imag0 = imag1 = filled(out, 0.0)
        row = shift(matrix, c)
        for i in range(0, inner, 2):
            low, high = load(row, 0), load(row, NATIVE)
            real0, real1 = real0 + low * vector[i], real1 + high * vector[i]
            imag0, imag1 = imag0 + low * vector[i + 1], imag1 + high * vector[i + 1]
            row = shift(row, stride)
        store(out, c, load(out, c) + real0 + times_j(imag0))
        store(out, c + NATIVE, load(out, c + NATIVE) + real1 + times_j(imag1))


@device_function
def multiply(values: Pointer, count: int, factor: float) -> None:
    """Scale `count` finite values, and the rest of their last vector."""
    for i in range(0, count, NATIVE):
        store(values, i, load(values, i) * factor)


@device_function
def clear(values: Pointer, count: int) -> None:
    """Zero `count` values, and the rest of their last vector."""
    for i in range(0, count, NATIVE):
        store(values, i, filled(values, 0.0))


@device_function
def slide(values: Pointer, count: int, by: int) -> None:
    """Drop the first `by` of `count` values, and append zeros."""
    for i in range(0, count - by, NATIVE):
        store(values, i, load(values, i + by))
    clear(shift(values, count - by), by)
