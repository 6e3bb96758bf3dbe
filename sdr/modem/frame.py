"""The layout of a burst, and its waveform.

    preamble | number | pilots | segment | pilots | ... | segment | pilots | filler

A burst is one period of a cyclic transmission. Only the first antenna sends the known fields.
"""

import functools

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from precoder.arrays import Complex, Ints, Samples
from sdr.seeds import block_rng

SAMPLES_PER_SYMBOL = 4
ROLLOFF = 0.25
CENTRE = 0.25
"""The signal's centre in cycles a sample, clear of DC, carrier leakage and its own I/Q image."""

# Lengths in symbols.
PREAMBLE = 512
NUMBER = 64
PILOTS = 16
SEGMENT = 256
MAX_SEGMENTS = 64


def known_symbols(purpose: str, count: int, number: int = 0) -> Complex:
    """`count` pseudo-random symbols ±1±1j, unrelated to those of any other purpose or number."""
    words = block_rng(0, number, purpose).bit_generator.random_raw(2 * count)
    return np.asarray(np.where(words >> np.uint64(63), -1.0, 1.0).view(np.complex128))


@functools.lru_cache(maxsize=16)
def pulse_spectrum(bins: int) -> NDArray[np.float32]:
    """The root-raised-cosine response at the frequencies of an FFT of `bins` samples."""
    per_symbol = np.abs(scipy.fft.fftfreq(bins)) * SAMPLES_PER_SYMBOL
    into_edge = np.clip((per_symbol - (1 - ROLLOFF) / 2) / ROLLOFF, 0, 1)
    return np.asarray(np.cos(np.pi / 2 * into_edge), np.float32)


class Frame:
    """Where each field lies in a burst of `segments` payload segments, counted in symbols."""

    def __init__(self, segments: int) -> None:
        starts = PREAMBLE + NUMBER + (PILOTS + SEGMENT) * np.arange(segments + 1)
        self.pilots_at: Ints = starts[:, None] + np.arange(PILOTS)
        self.payload_at: Ints = (starts[:-1, None] + PILOTS + np.arange(SEGMENT)).ravel()
        self.symbols: int = scipy.fft.next_fast_len(int(starts[-1]) + PILOTS, real=True)
        self.samples = self.symbols * SAMPLES_PER_SYMBOL
        self.known = known_symbols("frame", self.symbols).astype(np.complex64)


@functools.cache
def _frame(segments: int) -> Frame:
    return Frame(segments)


def frame_for(payload_symbols: int) -> Frame:
    """The shortest frame that holds this many symbols from each antenna."""
    if not 0 < payload_symbols <= MAX_SEGMENTS * SEGMENT:
        raise ValueError(
            f"a burst holds 1 to {MAX_SEGMENTS * SEGMENT} symbols, not {payload_symbols}"
        )
    return _frame(-(-payload_symbols // SEGMENT))


@functools.lru_cache(maxsize=16)
def _pulse_phases(symbols: int) -> Samples:
    """The spectra of every fourth sample of the pulse at CENTRE, [first sample, bin]."""
    bins = symbols * SAMPLES_PER_SYMBOL
    spectrum = np.roll(pulse_spectrum(bins), round(CENTRE * bins)) * SAMPLES_PER_SYMBOL / np.sqrt(2)
    phases = scipy.fft.ifft(spectrum).reshape(symbols, SAMPLES_PER_SYMBOL).T
    return np.ascontiguousarray(scipy.fft.fft(phases), np.complex64)


def shape(symbols: Samples) -> Samples:
    """One period of the cyclic waveform, [antenna, sample], from [antenna, symbol].

    Symbols ±1±1j give unit power, and I and Q stay within ±1.5.
    """
    phases = scipy.fft.ifft(scipy.fft.fft(symbols)[..., None, :] * _pulse_phases(symbols.shape[-1]))
    return np.asarray(phases.swapaxes(-1, -2).reshape(*symbols.shape[:-1], -1))


def modulate(payload: Complex, number: int) -> Samples:
    """The waveform [antenna, sample] of burst `number`, which carries [antenna, symbol]."""
    antennas, count = payload.shape
    frame = frame_for(count)
    symbols = np.zeros((antennas, frame.symbols), np.complex64)
    symbols[0] = frame.known
    symbols[0, PREAMBLE : PREAMBLE + NUMBER] = known_symbols("number", NUMBER, number)
    symbols[:, frame.payload_at[:count]] = payload
    return shape(symbols)
