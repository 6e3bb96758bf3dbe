"""`horizon`: plan a window of relaxed vectors, round the first to one bit, send it, slide on.

docs/horizon.md explains the method. This module prepares a block for the compiled `loop`.
"""

import math

import numpy as np

from precoder.arrays import Bits, Complex, Floats, Ints
from precoder.block_channel import received_snr, unit_gain
from precoder.horizon import window
from precoder.horizon.loop import advance
from precoder.horizon.rounding import FAR
from precoder.method import Method, Options, Size
from precoder.simd import LANES
from precoder.slot_program import side_weights, unit_scale

_NO_CHANNEL = 1e-12
"""A user with less than this share of the strongest user's power is not served."""

_PRODUCTS_PER_CALL = 2**27
"""A fraction of a second, after which the kernel returns so that Python can see Ctrl-C."""

_ONE_BIT_SHARE = 0.93
"""The usual margin, as a share of what rounded zero forcing would give to orthogonal users."""


def _lookahead(taps: int, options: Options) -> int:
    return taps - 1 if options.lookahead is None else options.lookahead


def _prepare(channel: Complex, shape: window.Shape, options: Options) -> Ints:
    """The arena at a cold start. Margins are in units of the weakest user's gain."""
    arena, views = window.allocate(shape, options.order)

    def put(name: str, values: Floats, width: int = 0) -> None:
        values = values.reshape(-1, values.shape[-1])
        width = width or values.shape[1]
        views[name][: len(values) * width].reshape(-1, width)[:, : values.shape[1]] = values

    taps = unit_scale(channel)
    powers = (taps.real**2 + taps.imag**2).repeat(2, axis=2)  # [tap, user, entry]
    by_tap = powers.mean(axis=2).cumsum(axis=0)
    served = by_tap[-1] > _NO_CHANNEL * by_tap[-1].max()
    scale = served / np.where(served, by_tap[-1], 1)
    gain = np.sqrt(served * by_tap[-1] / by_tap[-1][served].min(initial=np.inf))
    taps = taps.conj() * np.sqrt(scale)[:, None]
    rows = np.stack([taps, 1j * taps], axis=2).view(np.float64).reshape(shape.reach, -1)
    tails = (powers * scale[:, None])[::-1].cumsum(axis=0)[::-1]
    heard = np.sqrt(by_tap * scale)
    weakness = np.full(shape.width, FAR)
    weakness[: shape.entries] = np.maximum(tails[0].sum(axis=0), FAR**-2) ** -0.5
    put("channel", rows, shape.width)
    put("columns", rows.T, shape.depth)
    put("tails", tails, shape.width)
    put("weakness", weakness)
    put("heard", heard)
    put("gain", gain)
    put("ramp", np.arange(float(LANES)))
    put("sides", side_weights(options.order).conj().view(np.float64))

    in_window = heard[min(shape.vectors, shape.taps) - 1]
    cost = max(np.sum(served / np.maximum(gain * in_window, 0.1) ** 2), 1)
    ideal = math.sin(math.pi / options.order) * shape.entries / math.sqrt(math.pi * cost)
    level = _ONE_BIT_SHARE * ideal
    noise_slope = 0.0
    if options.snr_db is not None and served.any():
        unit, gain_db = unit_gain(channel)
        weakest = np.square(np.abs(unit[:, served])).sum(axis=(0, 2)).min() / channel.shape[2]
        snr = received_snr(options, gain_db + 10 * math.log10(weakest), 100)
        noise_slope = math.sqrt(2 * snr / shape.entries)
    put("scalars", np.array([level, level / 20, noise_slope]))
    return arena


class Horizon:
    """One block of `horizon`."""

    def __init__(self, channel: Complex, options: Options) -> None:
        taps, users, antennas = channel.shape
        self.fallbacks = 0
        self._lookahead, self._entries, self._held = _lookahead(taps, options), 2 * antennas, 0
        size = Size(antennas, users, taps, 0)
        shape = window.shape_for(size, self._lookahead, options.warmup_slots)
        self._arena = _prepare(channel, shape, options)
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
    shape = window.shape_for(size, _lookahead(size.taps, options), 0)
    arena = 4.0 * sum(window.lengths(shape, options.order).values())
    return arena + 50.0 * shape.reach * shape.entries + 20.0 * size.slots * size.antennas


HORIZON = Method(
    _memory_bytes, engine=Horizon, delay=_lookahead, snr="optional", takes_lookahead=True
)
