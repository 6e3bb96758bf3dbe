"""The interfaces of a waveform and of its channel operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from precoder.arrays import Complex

Signal = NDArray[np.complexfloating[Any, Any]]
"""A complex array in the precision of the operator that it is used with."""

LEAST_RIDGE = 1e-11
"""Relative to the largest diagonal entry of A A^H: enough to invert it where A lacks full rank."""


def unit_gain(channel: Complex) -> tuple[Complex, float]:
    """`channel` scaled to a mean power of 1 from an antenna to a user, and its gain in dB."""
    parts = np.ascontiguousarray(channel).view(np.float64)
    peak = float(np.abs(parts).max())
    if peak == 0:
        return channel, 0.0
    parts = parts / peak  # squares of the raw taps could overflow or vanish
    rms = float(np.sqrt(np.square(parts).sum() / channel[0].size))
    return (parts / rms).view(np.complex128), float(20 * (np.log10(peak) + np.log10(rms)))


class _Design(Protocol):
    @property
    def snr_db(self) -> float | None: ...


def received_snr(options: _Design, gain_db: float, span_db: float) -> float:
    """The design SNR as a ratio, for the channel of `unit_gain`, kept within ±`span_db`."""
    assert options.snr_db is not None
    return float(10 ** (np.clip(options.snr_db + gain_db, -span_db, span_db) / 10))


class Operator(ABC):
    """A block's channel as one matrix A, which is never formed.

    A maps the time samples that a precoder chooses, [sample, antenna], to the noiseless
    demodulated values, [symbol row, user]. Its rows are zero for symbols that are not counted.

    Attributes:
        taps: H scaled by `unit_gain`, [tap, user, antenna].
        gain_db: The gain that was taken out.
        samples: The number of time samples to choose. A cyclic prefix is not among them.
        rows: The number of symbol rows.
        first: The first counted symbol row.
    """

    taps: Signal
    gain_db: float
    samples: int
    rows: int
    first: int
    cyclic: ClassVar[bool]
    """Whether the convolution of `time_taps` wraps round at the end of each segment."""

    def counted(self, values: Signal) -> Signal:
        """`values` [symbol row, user], with zeros in the rows that are not counted."""
        kept = values.copy()
        kept[: self.first] = 0
        return kept

    @abstractmethod
    def apply(self, signal: Signal) -> Signal:
        """A x: [sample, antenna] to [symbol row, user]."""

    @abstractmethod
    def adjoint(self, values: Signal) -> Signal:
        """A^H s: [symbol row, user] to [sample, antenna]."""

    @abstractmethod
    def gram_inverse(self, ridge: float = 0.0) -> Callable[[Signal], Signal]:
        """The map s -> (A A^H + ridge I)^-1 s on the counted rows, factored once."""

    def inverse(self, ridge: float = 0.0) -> Callable[[Signal], Signal]:
        """The map s -> A^H (A A^H + ridge I)^-1 s."""
        solve = self.gram_inverse(ridge)
        return lambda values: self.adjoint(solve(values))

    @abstractmethod
    def time_taps(self) -> Signal:
        """The taps of a short convolution B with ||B x|| close to ||A x||, [tap, user, antenna].

        A method that changes one sample at a time works with B, whose columns are short.
        """

    @abstractmethod
    def time_errors(self, errors: Signal) -> Signal:
        """The e with B^H e = A^H `errors`, as [segment, sample, user].

        A segment is the whole block, or one OFDM symbol.
        """

    @abstractmethod
    def transmit(self, signal: Signal) -> Complex:
        """The slots to send for the chosen samples, [slot, antenna]: any prefix is added."""


class Waveform(ABC):
    """A way to carry rows of symbols, one symbol for each user, on time samples (slots)."""

    name: ClassVar[str]

    def for_channel(self, taps: int) -> Self:
        """This waveform, with whatever was left open chosen for a channel of `taps` taps."""
        return self

    @abstractmethod
    def slots(self, symbol_rows: int) -> int:
        """The number of time samples that carry `symbol_rows` rows of symbols."""

    @abstractmethod
    def demodulate(self, samples: Complex) -> Complex:
        """Received time samples [slot, user] as values to decide on, [symbol row, user]."""

    @abstractmethod
    def operator(
        self, channel: Complex, symbol_rows: int, warmup_slots: int = 0, *, single: bool = False
    ) -> Operator:
        """The channel [tap, user, antenna] as a block sees it; `single` asks for complex64."""

    @abstractmethod
    def operator_bytes(
        self, antennas: int, users: int, taps: int, symbol_rows: int, *, inverse: bool
    ) -> float:
        """Memory for the operator and a few signals, with or without `Operator.inverse`."""

    @abstractmethod
    def time_shape(self, taps: int, symbol_rows: int) -> tuple[int, int]:
        """The number of `Operator.time_taps`, and the samples in a segment."""
