"""One-bit streams in their three forms.

- stream: complex [slot, antenna], each entry ±1±1j.
- bits: bool [slot, 2 * antenna] in the order I0, Q0, I1, Q1, ...; True stands for -1.
- packed: the bits of each slot in whole bytes, most significant bit first.
"""

import numpy as np

from precoder.arrays import Bits, Complex

_BYTE_TO_LEVELS = 1.0 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)


def to_bits(signal: Complex) -> Bits:
    """The signs of a complex [slot, antenna] signal; zero counts as +1."""
    return np.ascontiguousarray(signal, np.complex128).view(np.float64) < 0


def to_stream(bits: Bits) -> Complex:
    """The ±1±1j stream that `bits` stand for."""
    return np.ascontiguousarray(np.where(bits, -1.0, 1.0)).view(np.complex128)


def quantise(signal: Complex) -> Complex:
    """Q(v) = sgn(Re v) + j sgn(Im v), with sgn(0) = +1."""
    return to_stream(to_bits(signal))


def slot_bytes(antennas: int) -> int:
    """The size of one packed slot."""
    return (antennas + 3) // 4


def unpack(packed: bytes, antennas: int) -> Complex:
    """The stream held in packed slots.

    >>> unpack(bytes([0b01100000]), antennas=2)
    array([[ 1.-1.j, -1.+1.j]])
    """
    rows = np.frombuffer(packed, np.uint8).reshape(-1, slot_bytes(antennas))
    levels = _BYTE_TO_LEVELS.take(rows, axis=0).reshape(len(rows), 8 * rows.shape[1])
    return np.ascontiguousarray(levels.view(np.complex128)[:, :antennas])
