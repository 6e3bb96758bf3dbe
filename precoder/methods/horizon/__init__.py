"""`horizon`: plan a window of relaxed vectors, round the first to one bit, send it, slide on.

docs/horizon.md explains the method. `start` and `loop` are its compiled entry points.
"""

import functools
import math

import numpy as np

from precoder.arrays import Bits, Complex, Floats, Ints
from precoder.checks import check_whole
from precoder.limits import MAX_TAPS
from precoder.method import Method, Option, Options, Size
from precoder.methods.horizon import window
from precoder.methods.horizon.loop import advance
from precoder.methods.horizon.start import start
from precoder.solvers.slot_program import side_weights, unit_scale
from precoder.waveforms.single_carrier import received_snr

_PRODUCTS_PER_CALL = 2**27
"""A fraction of a second, after which the kernel returns so that Python can see Ctrl-C."""

_CROWDED = 0.18
"""Above this `_load`, minding the slots beyond the window gains 0.3 dB or so for its time."""


def _lookahead(taps: int, options: Options) -> int:
    lookahead: int | None = options.own["lookahead"]
    return taps - 1 if lookahead is None else lookahead


def _load(channel: Complex) -> float:
    """Users for each independent antenna: K / N if uncorrelated, more as users' channels align."""
    taps, users, antennas = map(int, channel.shape)
    if users == 1:
        return 1 / antennas
    rows = channel.reshape(-1, antennas)
    gram = (rows @ rows.conj().T).reshape(taps, users, taps, users)
    powers = np.maximum(np.einsum("lklk->k", gram).real, 1e-30)
    pairs = np.einsum("lkmj,lkmj->kj", gram, gram.conj()).real / powers / powers[:, None]
    return float(pairs.sum() - pairs.trace()) / (users - 1)


@functools.cache
def _sides(order: int) -> Floats:
    return side_weights(order).conj().view(np.float64).ravel()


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
        self._lookahead, self._entries, self._held = _lookahead(taps, options), 2 * antennas, 0
        scaled, size = unit_scale(channel), Size(antennas, users, taps, 0)
        crowded = _load(scaled) > _CROWDED
        # Each window must hold a margin: without one, nothing would drive its vectors to ±1.
        warmup_slots = min(options.warmup_slots, self._lookahead)
        shape = window.shape_for(size, self._lookahead, warmup_slots, crowded)
        self._arena = window.allocate(shape, options.order)
        gains = scaled.view(np.float64)
        start(self._arena, gains, _sides(options.order), _noise_slope(channel, options))
        products = shape.slots * shape.reach * shape.depth * (shape.width + 2 * users)
        self._slots_per_call = 1 + _PRODUCTS_PER_CALL // products

    def push(self, symbols: Ints, final: bool) -> Bits:
        waiting = self._held + len(symbols)
        self._held = 0 if final else min(waiting, self._lookahead)
        bits = np.empty((waiting - self._held, self._entries), bool)
        if not symbols.flags.carray:  # any other kind of array would be compiled for anew
            symbols = symbols.copy()
        rest, most = bits, self._slots_per_call
        while len(rest) > most:
            symbols, rest = symbols[advance(self._arena, symbols, rest[:most]) :], rest[most:]
        advance(self._arena, symbols, rest)
        return bits


def _memory_bytes(size: Size, options: Options) -> float:
    shape = window.shape_for(size, _lookahead(size.taps, options), 0, crowded=True)
    arena = 4.0 * sum(window.lengths(shape, options.order).values())
    return (
        arena
        + shape.reach * (16.0 * shape.entries + 8.0 * shape.reach)
        + 20.0 * size.slots * size.antennas
    )


_OPTIONS = {"lookahead": Option(None, lambda value: check_whole(value, "lookahead", MAX_TAPS))}
HORIZON = Method(_memory_bytes, engine=Horizon, delay=_lookahead, snr="optional", options=_OPTIONS)
