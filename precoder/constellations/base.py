"""What a constellation is: all that the precoders, the receiver and the plots need of one."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from precoder.arrays import Bits, Complex, Floats, Ints


class Margins(NamedTuple):
    """The distances of y from the edges of its decision region: Re(weight y) - gain * offset.

    Each array is [symbol, row], and each weight has modulus 1. A symbol has only its `used` rows.
    """

    weights: Complex
    offsets: Floats
    used: Bits


class Constellation(ABC):
    """Points of unit mean energy, numbered so that the Gray label of symbol d is d xor (d >> 1)."""

    name: ClassVar[str]
    orders: ClassVar[tuple[int, ...]]
    default_order: ClassVar[int]

    points: Complex
    """[symbol]"""

    margins: Margins
    has_gain = False
    """Whether decisions depend on the amplitude, so that the receiver must find the gain."""

    rows_for_gain = 0
    """The fewest symbols in which `blind_gain` is reliable."""

    def __init__(self, order: int) -> None:
        self.order, self.bits = order, order.bit_length() - 1

    def __str__(self) -> str:
        return f"{self.order}-{self.name.upper()}"

    @abstractmethod
    def decide(self, received: Complex) -> Ints:
        """The nearest symbol to each value, for a gain of 1; any shape."""

    @abstractmethod
    def expected_errors(
        self, clean: Complex, symbols: Ints, snrs_db: Sequence[float], gains: Floats
    ) -> Floats:
        """The mean of `bit_errors` over y = r + n / sqrt(SNR), with n ~ CN(0, 1).

        Args:
            clean: The noiseless values r, [row, user].
            symbols: The symbols that were sent, [row, user].
            snrs_db: [snr].
            gains: What the receivers divide y by, [snr, user].

        Returns:
            The expected wrong bits, summed over the rows, [snr, user].
        """

    @abstractmethod
    def boundaries(self, reach: float) -> Complex:
        """The decision boundaries inside a square of half-width `reach`, as ends, [line, 2]."""

    def blind_gain(self, received: Complex) -> Floats:
        """Each user's gain, from noisy values [row, user] and nothing else."""
        return np.asarray(np.sqrt(np.mean(np.abs(received) ** 2, axis=0)))

    def fitted_gain(self, received: Complex, symbols: Ints) -> Floats:
        """Each user's least-squares gain, from values and their true symbols, [row, user]."""
        sent = self.points[symbols]
        return np.asarray((received * sent.conj()).real.sum(0) / (np.abs(sent) ** 2).sum(0))

    @functools.cached_property
    def bit_distance(self) -> Ints:
        """The number of bits in which two symbols' labels differ, [sent, decided]."""
        labels = np.arange(self.order) ^ (np.arange(self.order) >> 1)
        return np.asarray(np.bitwise_count(labels[:, None] ^ labels), np.int64)

    def bit_errors(self, received: Complex, symbols: Ints) -> Ints:
        """The wrong bits of each value, for a gain of 1; any shape."""
        errors: Ints = self.bit_distance[symbols, self.decide(received)]
        return errors

    def check_symbols(self, symbols: ArrayLike) -> Ints:
        """`symbols` as a contiguous int64 array, if each is a whole number in 0..order-1."""
        array, last = np.asarray(symbols), self.order - 1
        if array.size == 0:
            return np.zeros(array.shape, np.int64)
        if array.dtype.kind not in "iu":
            raise ValueError(
                f"symbols must be integers in 0..{last} (indices, not constellation points), "
                f"not {array.dtype}"
            )
        low, high = array.min(), array.max()
        if low < 0 or high > last:
            wrong = low if low < 0 else high
            raise ValueError(f"symbol {wrong} is out of range: {self} has symbols 0..{last}")
        return np.asarray(array, np.int64, order="C")
