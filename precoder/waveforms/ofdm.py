"""OFDM with a cyclic prefix. The DACs quantise in time, and the symbols sit on subcarriers."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.waveforms.base import LEAST_RIDGE, Operator, Signal, Waveform, unit_gain

MAX_FFT_SIZE = 32_768

_FILTER_PERIODS = 8
"""The length of `band_filter`, in periods of the occupied bandwidth."""
_MAX_FILTER_ORDER = 48
_EDGE = 0.3
_STOP_BAND = 0.02


def _whole(value: object, name: str, least: int, most: int, why: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise ValueError(f"OFDM's {name} must be a whole number, not {value!r}")
    if not least <= value <= most:
        raise ValueError(f"OFDM's {name} must be from {least} to {most:,}{why}, not {value:,}")
    return int(value)


@dataclass(frozen=True)
class Ofdm(Waveform):
    """Each OFDM symbol is `prefix + fft_size` slots, and carries `subcarriers` rows of symbols.

    >>> ofdm = Ofdm(fft_size=8, subcarriers=4, prefix=2)
    >>> ofdm.used.tolist(), ofdm.slots(12)
    ([6, 7, 1, 2], 30)

    Attributes:
        fft_size: F, from 2 to 32,768.
        subcarriers: S. Data goes on subcarriers -S/2 to -1 and 1 to S/2, or on all if S = F.
        prefix: The cyclic prefix in samples, at most F. None means the channel's taps - 1.
    """

    fft_size: int = 1024
    subcarriers: int = 600
    prefix: int | None = None

    name: ClassVar[str] = "ofdm"

    def __post_init__(self) -> None:
        size = _whole(self.fft_size, "fft_size", 2, MAX_FFT_SIZE)
        used = _whole(self.subcarriers, "subcarriers", 2, size, " (the fft_size)")
        if used % 2 and used != size:
            raise ValueError(
                "OFDM's subcarriers must be even (half lie on each side of the carrier) or equal "
                f"to the fft_size, not {used:,}; use {used - 1:,} or {used + 1:,}"
            )
        object.__setattr__(self, "fft_size", size)
        object.__setattr__(self, "subcarriers", used)
        if self.prefix is not None:
            prefix = _whole(self.prefix, "prefix", 0, size, " (the fft_size)")
            object.__setattr__(self, "prefix", prefix)

    @property
    def frequencies(self) -> Ints:
        """The used subcarriers' signed numbers, rising: 0 is the carrier."""
        half = self.subcarriers // 2
        if self.subcarriers == self.fft_size:
            return np.arange(self.fft_size) - half
        return np.concatenate([np.arange(-half, 0), np.arange(1, half + 1)])

    @property
    def used(self) -> Ints:
        """The used subcarriers' FFT bins, in rising frequency."""
        return self.frequencies % self.fft_size

    @property
    def symbol_slots(self) -> int:
        """The slots of one OFDM symbol, with its prefix."""
        if self.prefix is None:
            raise ValueError(
                "this Ofdm's prefix depends on the channel; give prefix=, or use "
                "ofdm.for_channel(len(channel))"
            )
        return self.prefix + self.fft_size

    def for_channel(self, taps: int) -> Self:
        if self.prefix is not None:
            return self
        if taps - 1 > self.fft_size:
            raise ValueError(
                f"a channel of {taps} taps needs a cyclic prefix of {taps - 1} samples, which is "
                f"longer than the OFDM symbol (fft_size {self.fft_size}); use a larger fft_size"
            )
        return dataclasses.replace(self, prefix=taps - 1)

    def symbols(self, symbol_rows: int) -> int:
        """The number of OFDM symbols that `symbol_rows` rows fill."""
        count, rest = divmod(symbol_rows, self.subcarriers)
        if rest:
            raise ValueError(
                f"{symbol_rows:,} rows of symbols do not fill whole OFDM symbols; give a multiple "
                f"of the {self.subcarriers:,} subcarriers, as [OFDM symbol x subcarrier, user]"
            )
        return count

    def slots(self, symbol_rows: int) -> int:
        return self.symbols(symbol_rows) * self.symbol_slots

    def demodulate(self, samples: Complex) -> Complex:
        """Drop each prefix, take the unitary DFT, and keep the used subcarriers.

        The DFT's window starts right after the prefix, with tap 0 as the time reference.
        """
        samples = np.asarray(samples, np.complex128)
        if samples.ndim != 2 or len(samples) % self.symbol_slots:
            raise ValueError(
                f"the samples must have shape (slot, user), with {self.symbol_slots:,} slots for "
                f"each OFDM symbol (prefix + fft_size), not {samples.shape}"
            )
        users = samples.shape[1]
        windows = samples.reshape(-1, self.symbol_slots, users)[:, self.prefix :]
        return np.fft.fft(windows, axis=1, norm="ortho")[:, self.used].reshape(-1, users)

    def operator(
        self, channel: Complex, symbol_rows: int, warmup_slots: int = 0, *, single: bool = False
    ) -> "Subcarriers":
        """The prefix takes the place of warm-up slots, so every row is counted."""
        return Subcarriers(self.for_channel(len(channel)), channel, symbol_rows, single=single)

    def operator_bytes(
        self, antennas: int, users: int, taps: int, symbol_rows: int, *, inverse: bool
    ) -> float:
        symbols, filtered = -(-symbol_rows // self.subcarriers), self.time_shape(taps, 0)[0]
        signals = symbols * self.for_channel(taps).symbol_slots * (10 * antennas + 8 * users)
        matrices = self.subcarriers * (users * (2 * antennas + 4 * users * inverse) + 3 * taps)
        return 16.0 * (signals + matrices + 5 * filtered * users * antennas)

    def time_shape(self, taps: int, symbol_rows: int) -> tuple[int, int]:
        order = len(band_filter(self.fft_size, self.subcarriers)) - 1
        return min(taps + order, self.fft_size), self.fft_size


@functools.lru_cache(maxsize=16)
def band_filter(fft_size: int, subcarriers: int) -> Floats:
    """A short minimum-phase filter: power gain near 1 on the used subcarriers, small elsewhere."""
    order = min(round(_FILTER_PERIODS * fft_size / subcarriers), _MAX_FILTER_ORDER, fft_size // 2)
    # A windowed sinc falls off gradually, so its edge goes a little outside the band.
    share = (subcarriers + 1) / fft_size + _EDGE / order
    if share >= 1:
        return np.ones(1)
    lags, grid = np.arange(-order, order + 1), 64 * order
    window = np.kaiser(len(lags), 3.0)
    power = np.abs(np.fft.rfft(share * np.sinc(share * lags) * window, grid))
    # The causal half of the cepstrum gives the minimum-phase factor of this power gain.
    cepstrum = np.fft.irfft(np.log(_STOP_BAND + (1 - _STOP_BAND) * power))[: grid // 2]
    cepstrum[0] /= 2
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum, grid)))[: order + 1]


class Subcarriers(Operator):
    """y[f] = Hf[f] X[f] on each used subcarrier, where X is the unitary DFT of an OFDM symbol.

    This is exact if the prefix covers the channel. A precoder does not model the ISI that a
    shorter prefix lets through.

    Attributes:
        response: Hf[f] = sum_l H_l exp(-2 pi j f l / F), [used subcarrier, user, antenna].
    """

    cyclic = True

    def __init__(
        self, ofdm: Ofdm, channel: Complex, symbol_rows: int, *, single: bool = False
    ) -> None:
        from scipy import fft

        taps, self.gain_db = unit_gain(channel)
        self.taps = taps.astype(np.complex64) if single else taps
        self._ofdm, self._used, self._fft = ofdm, ofdm.used, fft
        self._symbols = ofdm.symbols(symbol_rows)
        self.samples, self.rows, self.first = self._symbols * ofdm.fft_size, symbol_rows, 0
        turns = np.outer(self._used, np.arange(len(taps))) % ofdm.fft_size / ofdm.fft_size
        phases = np.exp(-2j * np.pi * turns).astype(self.taps.dtype)
        self.response: Signal = np.tensordot(phases, self.taps, 1)

    def _by_subcarrier(self, values: Signal) -> Signal:
        """[symbol row, column] as [used subcarrier, OFDM symbol, column]."""
        return values.reshape(self._symbols, len(self._used), -1).swapaxes(0, 1)

    def _by_row(self, values: Signal) -> Signal:
        return np.ascontiguousarray(values.swapaxes(0, 1)).reshape(self.rows, -1)

    def _to_time(self, values: Signal) -> Signal:
        """[used subcarrier, OFDM symbol, column] to [sample, column]."""
        spectrum = np.zeros((self._symbols, self._ofdm.fft_size, values.shape[2]), values.dtype)
        spectrum[:, self._used] = values.swapaxes(0, 1)
        signal: Signal = self._fft.ifft(spectrum, axis=1, norm="ortho", overwrite_x=True)
        return signal.reshape(self.samples, -1)

    def apply(self, signal: Signal) -> Signal:
        windows = signal.reshape(self._symbols, self._ofdm.fft_size, -1)
        spectrum = self._fft.fft(windows, axis=1, norm="ortho").swapaxes(0, 1)[self._used]
        return self._by_row(spectrum @ self.response.swapaxes(1, 2))

    def adjoint(self, values: Signal) -> Signal:
        # Conjugating the two small arrays saves a conjugate copy of the large one.
        spectrum = self._by_subcarrier(values.conj()) @ self.response
        return self._to_time(np.conjugate(spectrum, out=spectrum))

    def gram_inverse(self, ridge: float = 0.0) -> Callable[[Signal], Signal]:
        """A A^H has one K x K block for each subcarrier."""
        gram = self.response @ self.response.conj().swapaxes(1, 2)
        largest = float(np.einsum("fkk->fk", gram).real.max())
        gram += max(ridge, LEAST_RIDGE * max(largest, 1.0)) * np.eye(gram.shape[1])
        transposed = np.linalg.inv(gram).swapaxes(1, 2)
        return lambda values: self._by_row(self._by_subcarrier(values) @ transposed)

    def time_taps(self) -> Signal:
        """The channel followed by `band_filter`, so that B hardly sees the unused subcarriers."""
        band, size = band_filter(self._ofdm.fft_size, len(self._used)), self._ofdm.fft_size
        lags = np.arange(len(self.taps))
        filtered = np.zeros((self._ofdm.time_shape(len(lags), 0)[0], len(lags)), self.taps.dtype)
        for delay, weight in enumerate(band):
            filtered[(lags + delay) % size, lags] += weight
        return np.tensordot(filtered, self.taps, 1)

    def time_errors(self, errors: Signal) -> Signal:
        size = self._ofdm.fft_size
        response = np.fft.fft(band_filter(size, len(self._used)), size)[self._used, None, None]
        values = self._by_subcarrier(errors) / response.conj().astype(errors.dtype)
        return self._to_time(values).reshape(self._symbols, size, -1)

    def transmit(self, signal: Signal) -> Complex:
        size = self._ofdm.fft_size
        order = np.arange(size - self._ofdm.symbol_slots, size)
        slots = signal.reshape(self._symbols, size, -1).take(order, axis=1)
        return slots.reshape(-1, signal.shape[1]).astype(np.complex128, copy=False)
