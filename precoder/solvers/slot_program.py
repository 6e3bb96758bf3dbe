"""The program that `passive`, `max-min` and `max-sum-min` solve in each slot, in plain NumPy.

With x the 2N real entries of one antenna vector, in the order I0, Q0, I1, Q1, ...:

    maximise  sum over groups g of  min over rows i in g of  (a_i x + b_i),    -1 <= x <= 1

A row is one side margin of one user in one slot of the window.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from precoder.arrays import Bits, Complex, Floats, Ints
from precoder.bits import to_stream
from precoder.constellations.psk import constellation

_NEGLIGIBLE = 1e-15


class Rule(NamedTuple):
    """What sets the three methods apart."""

    active: bool
    """The window is slots t..t+L-1, not slot t alone."""

    summed: bool
    """Each slot of the window is a group of its own; otherwise all rows form one group."""

    def window(self, taps: int) -> int:
        """The slots in a full window."""
        return taps if self.active else 1


class SlotProgram(NamedTuple):
    """One slot's program. The groups are equal runs of consecutive rows."""

    rows: Floats
    """a, [row, 2 * antenna]."""

    offsets: Floats
    """b, [row]: what the vectors already sent add to each side margin."""

    groups: int

    def objective(self, x: Floats) -> float:
        """The sum over groups of the least side margin."""
        return float((self.rows @ x + self.offsets).reshape(self.groups, -1).min(axis=1).sum())


def unit_scale(channel: Complex) -> Complex:
    """The channel with its largest entry scaled to 1, rounded to single precision.

    Scaling leaves rounding errors near 1e-16, which would decide between tied optima. Rounding
    to 24 bits wipes them out, so that a channel and its multiples give the same numbers.
    """
    parts = channel.view(np.float64)
    parts = parts / (np.abs(parts).max() or 1.0)
    parts[np.abs(parts) < _NEGLIGIBLE] = 0.0
    return parts.astype(np.float32).astype(np.float64).view(np.complex128)


def side_weights(order: int) -> Complex:
    """w = conj(s) (sin(theta) ± j cos(theta)), [symbol, side]: a side margin of y is Re(w y).

    >>> (side_weights(4)[0] * (3 + 1j)).real.round(3)
    array([3., 1.])
    """
    theta = np.pi / order
    sides = np.sin(theta) + np.array([1j, -1j]) * np.cos(theta)
    return np.asarray(np.conj(constellation(order))[:, None] * sides)


def slot_program(channel: Complex, weights: Complex, isi: Complex, summed: bool) -> SlotProgram:
    """The side margins Re(w (H_l x + e_l)) of slots t + l, as rows in x.

    Args:
        channel: Taps H, [tap, user, antenna].
        weights: Side weights w of the window's symbols, [slot, user, side].
        isi: What earlier vectors leave in slots t, t + 1, ..., e, [slot, user].
        summed: See `Rule`.
    """
    window = len(weights)
    gains = weights[..., None] * channel[:window, :, None, :]
    # Re(g x) = Re g Re x - Im g Im x, so a row is conj(g) read as real pairs.
    rows = np.conj(gains).reshape(-1, channel.shape[2]).view(np.float64)
    offsets = (weights * isi[:window, :, None]).real.ravel()
    return SlotProgram(rows, offsets, window if summed else 1)


class PlainEngine:
    """The paper's slot-by-slot loop around any solver of the slot program."""

    def __init__(
        self, solve: Callable[[SlotProgram], Floats], rule: Rule, channel: Complex, order: int
    ) -> None:
        self.fallbacks = 0
        self._solve, self._rule = solve, rule
        self._channel, self._weights = unit_scale(channel), side_weights(order)
        self._isi = np.zeros(channel.shape[:2], np.complex128)
        self._waiting = np.zeros((0, channel.shape[1]), np.int64)

    def push(self, symbols: Ints, final: bool) -> Bits:
        taps, _, antennas = self._channel.shape
        window = self._rule.window(taps)
        symbols = np.concatenate([self._waiting, symbols])
        ready = len(symbols) if final else max(len(symbols) - window + 1, 0)
        bits = np.empty((ready, 2 * antennas), np.bool_)
        for slot in range(ready):
            weights = self._weights[symbols[slot : slot + window]]
            program = slot_program(self._channel, weights, self._isi, self._rule.summed)
            bits[slot] = self._solve(program) < 0
            received = self._isi + self._channel @ to_stream(bits[slot])
            self._isi[:-1] = received[1:]
        self._waiting = symbols[ready:]
        return bits
