"""Linear precoders, v = P s: zero forcing and the matched filter."""

import functools

import numpy as np

from precoder.arrays import Bits, Complex, Ints
from precoder.bits import to_bits
from precoder.method import Engine, Method, Options, WholeBlock
from precoder.methods.whole_block import ANY, block_operator, inverse_bytes, signal_bytes
from precoder.waveforms.base import unit_gain


def zero_forcing(channel: Complex, symbols: Ints, options: Options) -> Complex:
    """v = A^H (A A^H)^-1 s, scaled to the energy of a one-bit block; [slot, antenna].

    Where A lacks full rank, this is the least-squares signal of least energy.
    """
    block = block_operator(channel, symbols, options)
    signal = block.inverse()(options.constellation.points[symbols])
    energy = float(np.vdot(signal, signal).real)
    return block.transmit(signal * float(np.sqrt(2 * signal.size / energy)) if energy else signal)


def matched_filter(channel: Complex, symbols: Ints, options: Options) -> Complex:
    """v = A^H s, [slot, antenna]."""
    block = block_operator(channel, symbols, options)
    return block.transmit(block.adjoint(options.constellation.points[symbols]))


class MatchedFilter:
    """`matched_filter` slot by slot: x_t = Q(sum_l H_l^H s_{t+l}), with s = 0 beyond the block."""

    def __init__(self, channel: Complex, options: Options) -> None:
        self.fallbacks = 0
        self._taps = len(channel)
        self._matched = unit_gain(channel)[0].reshape(-1, channel.shape[2]).conj()
        self._points = options.constellation.points
        self._waiting: Complex = np.zeros((0, channel.shape[1]), np.complex128)

    def push(self, symbols: Ints, final: bool) -> Bits:
        silence = np.zeros((self._taps - 1 if final else 0, symbols.shape[1]), np.complex128)
        points = np.concatenate([self._waiting, self._points[symbols], silence])
        ready = max(len(points) - self._taps + 1, 0)
        signal = np.empty((ready, self._matched.shape[1]), np.complex128)
        # One product a slot: a matrix product would round differently for each batch size.
        for slot in range(ready):
            np.dot(points[slot : slot + self._taps].ravel(), self._matched, out=signal[slot])
        self._waiting = points[ready:]
        return to_bits(signal)


def _matched_engine(channel: Complex, options: Options) -> Engine:
    if _matched_delay(len(channel), options) is None:
        return WholeBlock(matched_filter, channel, options)
    return MatchedFilter(channel, options)


def _matched_delay(taps: int, options: Options) -> int | None:
    return taps - 1 if options.waveform.name == "single-carrier" else None


ZF = Method(inverse_bytes, engine=functools.partial(WholeBlock, zero_forcing), **ANY)
ZF_IDEAL = Method(inverse_bytes, reference=zero_forcing, **ANY)
MF = Method(signal_bytes, engine=_matched_engine, delay=_matched_delay, **ANY)
