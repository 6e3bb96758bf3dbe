"""`horizon`: plan a window of relaxed vectors, round the first to one bit, send it, slide on.

docs/horizon.md explains the method, and examples/plain_horizon.py is the same in plain NumPy.
`model` works out a block's constants, and `loop.advance` is the compiled kernel.
"""

import math
from collections.abc import Iterator

import numpy as np

from precoder.arrays import Bits, Complex, Ints
from precoder.checks import check_whole
from precoder.limits import MAX_TAPS
from precoder.method import Method, Option, Options, Size
from precoder.methods.horizon import model, window
from precoder.methods.horizon.loop import advance
from precoder.solvers.slot_program import unit_scale
from precoder.waveforms.base import received_snr

_PRODUCTS_PER_CALL = 2**26
"""A fraction of a second, after which the kernel returns so that Python can see Ctrl-C."""


def _lookahead(taps: int, options: Options) -> int:
    lookahead: int | None = options.own["lookahead"]
    return taps - 1 if lookahead is None else lookahead


def _noise_slope(channel: Complex, options: Options) -> float:
    """sqrt(2 SNR / 2N), for the channel of `unit_scale`; 0 if the SNR is not given."""
    if options.snr_db is None:
        return 0.0
    peak_db = 20 * math.log10(np.abs(channel.view(np.float64)).max() or 1.0)
    return math.sqrt(received_snr(options, peak_db, 300) / channel.shape[2])


class Horizon:
    """One block of `horizon`."""

    def __init__(self, channel: Complex, options: Options) -> None:
        taps, users, antennas = channel.shape
        self.fallbacks = 0
        self._lookahead, self._entries = _lookahead(taps, options), 2 * antennas
        self._sent, self._waiting = 0, np.zeros((0, users), np.int64)
        constellation, noise_slope = options.constellation, _noise_slope(channel, options)
        block = model.build(unit_scale(channel), constellation, self._lookahead, noise_slope)
        self._arena = window.allocate(block, options.warmup_slots)
        products = 8 * len(block.slopes) * channel.size + 4 * block.inverse.size
        self._slots_per_call = 1 + _PRODUCTS_PER_CALL // products

    def push(self, symbols: Ints, final: bool) -> Bits:
        # Any other kind of array would be compiled for anew.
        symbols = np.ascontiguousarray(np.concatenate((self._waiting, symbols)))
        ready = len(symbols) if final else max(len(symbols) - self._lookahead, 0)
        bits, most = np.empty((ready, self._entries), bool), self._slots_per_call
        for first in range(0, ready, most):
            advance(self._arena, symbols[first:], self._sent + first, bits[first : first + most])
        self._sent, self._waiting = self._sent + ready, symbols[ready:]
        return bits

    def each_packed(self, symbols: Ints) -> Iterator[bytes]:
        """A `push` for each slot in turn, packed, with as little Python as there can be."""
        symbols = np.ascontiguousarray(np.concatenate((self._waiting, symbols)))
        ready, known = max(len(symbols) - self._lookahead, 0), self._lookahead + 1
        bits = np.empty((1, self._entries), bool)
        for slot in range(ready):
            advance(self._arena, symbols[slot : slot + known], self._sent + slot, bits)
            yield np.packbits(bits).tobytes()
        self._sent, self._waiting = self._sent + ready, symbols[ready:]


def _memory_bytes(size: Size, options: Options) -> float:
    vectors, slots = model.window_size(size.taps, _lookahead(size.taps, options))
    paths, entries = size.taps * size.users + 16, 2 * size.antennas + 48
    candidates = window.candidates_for(size.users, entries) + 48
    matrices = 80 * (slots * size.users + 24) ** 2 + 200 * size.taps * size.users**2
    per_entry = 120 * paths + 20 * (vectors + 8)
    search = 12 * candidates * (candidates + 4 * paths)
    return matrices + entries * per_entry + search + 20.0 * size.slots * size.antennas


def _check_lookahead(value: object) -> int | None:
    return None if value is None else check_whole(value, "lookahead", MAX_TAPS)


HORIZON = Method(
    _memory_bytes,
    engine=Horizon,
    delay=_lookahead,
    snr="optional",
    options={"lookahead": Option(None, _check_lookahead)},
    modulations=("psk", "qam"),
)
