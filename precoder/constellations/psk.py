"""M-PSK: points, decisions, Gray labels and safety margins."""

import numpy as np
from numpy.typing import ArrayLike

from precoder.arrays import Complex, Floats, Ints

ORDERS = (2, 4, 8, 16, 32, 64)


def check_order(order: object) -> int:
    """`order` as an int, if it is a PSK order that we support."""
    if not isinstance(order, int | np.integer) or order not in ORDERS:
        raise ValueError(f"the PSK order must be 2, 4, 8, 16, 32 or 64, not {order!r}")
    return int(order)


def check_symbols(symbols: ArrayLike, order: int) -> Ints:
    """`symbols` as a contiguous int64 array, if each is a whole number in 0..order-1."""
    array = np.asarray(symbols)
    if array.size == 0:
        return np.zeros(array.shape, np.int64)
    if array.dtype.kind not in "iu":
        raise ValueError(
            f"symbols must be integers in 0..{order - 1} (indices, not constellation points), "
            f"not {array.dtype}"
        )
    low, high = array.min(), array.max()
    if low < 0 or high >= order:
        raise ValueError(
            f"symbol {low if low < 0 else high} is out of range: "
            f"{order}-PSK has symbols 0..{order - 1}"
        )
    return np.asarray(array, np.int64, order="C")


def constellation(order: int) -> Complex:
    """The points s_d = exp(j pi (2d + 1) / D), shape [symbol]."""
    return np.exp(1j * np.pi * (2 * np.arange(order) + 1) / order)


def modulate(symbols: ArrayLike, order: int) -> Complex:
    """s = exp(j pi (2d + 1) / D) for each symbol d in 0..D-1; any shape.

    >>> modulate([0, 2], order=4).round(3)
    array([ 0.707+0.707j, -0.707-0.707j])
    """
    return constellation(check_order(order))[check_symbols(symbols, order)]


def demodulate(received: ArrayLike, order: int) -> Ints:
    """d = floor(D arg(y) / 2 pi) mod D: the sector that each sample falls in; any shape.

    >>> demodulate([1 + 1j, -3 - 0.1j], order=4)
    array([0, 2])
    """
    angle = np.angle(np.asarray(received, np.complex128))
    return np.asarray(np.floor(angle * (check_order(order) / (2 * np.pi))), np.int64) % order


def bit_distance(order: int) -> Ints:
    """Bits that differ between the Gray labels d xor (d >> 1), shape [sent, decided].

    >>> bit_distance(4)[0]
    array([0, 1, 2, 1])
    """
    labels = np.arange(order) ^ (np.arange(order) >> 1)
    return np.asarray(np.bitwise_count(labels[:, None] ^ labels), np.int64)


def safety_margin(received: ArrayLike, symbols: ArrayLike, order: int) -> Floats:
    """delta = Re(z) sin(theta) - |Im(z)| cos(theta), with z = conj(s) y and theta = pi / D.

    How far y lies inside the decision sector of its symbol; negative outside it.

    Args:
        received: Noiseless samples y, shape [..., slot, user].
        symbols: The symbols meant, integers in 0..D-1, same shape.
        order: PSK order D.

    >>> safety_margin([3 + 1j, -2 + 5j], [0, 0], order=4).round(3)
    array([ 1., -2.])
    """
    z = np.conj(modulate(symbols, order)) * np.asarray(received)
    theta = np.pi / order
    return np.asarray(z.real * np.sin(theta) - np.abs(z.imag) * np.cos(theta))
