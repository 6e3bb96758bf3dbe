"""A file's draws as taps, with no timing recovered and nothing filled, trimmed or scaled."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from precoder.arrays import Complex
from sdr.channels.files.draws import Draws
from sdr.channels.sampling import pulse, tap_count

GUARD_TAPS = 2
"""Taps before the first path and after the last. `load_channel` and config format 1 fix it."""


class PlainTaps:
    """Taps as they are, a frequency response's inverse FFT, or paths sampled from the first on.

    Attributes:
        taps: How many taps `read` gives.
        piece: How many draws are worth reading at once.
    """

    def __init__(self, draws: Draws, symbol_rate_hz: float) -> None:
        self._draws, self._rate_hz = draws, symbol_rate_hz
        self.taps, self.piece = draws.length, draws.piece
        if draws.delays:
            longest_s = max(
                draws.delays_s(start, draws.values(start, stop)).max()
                for start, stop in draws.spans()
            )
            remedy = f"The delays in {draws.path} must be in seconds; else lower symbol_rate_hz"
            self.taps = tap_count(longest_s * symbol_rate_hz, GUARD_TAPS, remedy)
            pulses = draws.delays.size("antenna") * self.taps * draws.length
            entries = max(draws.antennas * max(self.taps, draws.length), pulses)
            self.piece = draws.piece_for(draws.users * entries)

    def read(self, start: int, stop: int) -> Complex:
        """Draws `start` to `stop` - 1, [draw, tap, user, antenna]."""
        values, kind = self._draws.values(start, stop), self._draws.kind
        if kind == "path":
            # H_l = sum_p a_p sinc(l - 2 - R tau_p), with the path axis last.
            delays = np.moveaxis(self._draws.delays_s(start, values), 1, -1) * self._rate_hz
            taps = pulse(delays, GUARD_TAPS, self.taps) @ np.moveaxis(values, 1, -1)[..., None]
            return np.ascontiguousarray(np.moveaxis(taps[..., 0], -1, 1), np.complex128)
        if kind == "subcarrier":
            values = np.fft.ifftshift(values, axes=1)
        return values if kind == "tap" else np.fft.ifft(values, axis=1)

    def pieces(self) -> Iterator[Complex]:
        """All draws, a piece at a time."""
        return (self.read(*span) for span in self._draws.spans(self.piece))

    def mapped(self) -> Complex | None:
        """All draws, checked, as a map of the file; None unless it is a .npy of complex taps."""
        draws, gains = self._draws, self._draws.gains
        with draws.path.open("rb") as file:
            if file.read(6) != b"\x93NUMPY" or draws.kind != "tap" or "iq" in gains.names:
                return None
        stored = np.load(draws.path, mmap_mode="r", allow_pickle=False)
        if stored.dtype.kind != "c":
            return None
        for _ in self.pieces():
            pass
        whole = dataclasses.replace(gains.variable, read=lambda *where: stored)
        return dataclasses.replace(gains, variable=whole).draws(0, draws.count, "tap")[..., 0]
