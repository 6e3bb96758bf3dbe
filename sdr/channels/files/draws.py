"""A channel file as a row of draws of taps, read a few at a time."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from precoder.arrays import Bits, Complex, Floats
from precoder.limits import check_memory
from sdr.channels.files.axes import DELAY_AXES, Named, name_axes, name_delays
from sdr.channels.files.formats import faults_named, pick, read_contents
from sdr.channels.files.variable import FileFault, Variable
from sdr.channels.sampling import pulse, tap_count

_PIECE_BYTES = 1 << 23
_IN_MEMORY_BYTES = 1 << 28


class Draws:
    """The draws in a file; the arguments are those of `load_channel`.

    Attributes:
        kind: What the file has along the delay: one of `DELAY_AXES`.
        count, taps, users, antennas: The sizes of what `read` gives.
        piece: How many draws are worth reading at once.
    """

    def __init__(
        self,
        path: Path,
        axes: str | Sequence[str] | None,
        variable: str | None,
        delays: str | None,
        symbol_rate_hz: float,
    ) -> None:
        self.path, self._rate_hz = path, symbol_rate_hz
        with faults_named(path):
            contents = read_contents(path)
            self._is_npy = "" in contents
            self._gains = gains = name_axes(pick(contents, variable, besides=delays), axes)
            self.kind = next((name for name in DELAY_AXES if name in gains.names), "tap")
            if (self.kind == "path") != (delays is not None):
                raise FileFault(
                    "a path axis and `delays`, the variable with the paths' delays in seconds, "
                    "go together. Give both, or neither if the file has taps"
                )
            self._delays = None if delays is None else name_delays(pick(contents, delays), gains)
        self.count, self.taps = gains.size("draw"), gains.size(self.kind)
        self.users, self.antennas = gains.size("user"), gains.size("antenna")
        self._size_pieces(self.taps * self.users * self.antennas)
        if named := self._delays:
            longest_s = max(self._paths(named, *span)[1].max() for span in self._spans())
            paths = self.taps
            self.taps = tap_count(
                longest_s * symbol_rate_hz,
                f"The delays in {path} must be in seconds; else lower symbol_rate_hz",
            )
            pulses = named.size("antenna") * self.taps * paths
            self._size_pieces(self.users * max(self.antennas * max(self.taps, paths), pulses))

    def read(self, start: int, stop: int) -> Complex:
        """Draws `start` to `stop` - 1, [draw, tap, user, antenna]."""
        if self._delays:
            # H_l = sum_p a_p sinc(l - 2 - R tau_p), with the path axis last.
            gains, delays_s = self._paths(self._delays, start, stop)
            pulses = pulse(np.moveaxis(delays_s, 1, -1) * self._rate_hz, self.taps)
            taps = pulses @ np.moveaxis(gains, 1, -1)[..., None]
            return np.ascontiguousarray(np.moveaxis(taps[..., 0], -1, 1), np.complex128)
        values = self._values(start, stop)
        if self.kind == "subcarrier":
            values = np.fft.ifftshift(values, axes=1)
        return values if self.kind == "tap" else np.fft.ifft(values, axis=1)

    def pieces(self) -> Iterator[Complex]:
        """All draws, a piece at a time."""
        return (self.read(*span) for span in self._spans())

    def mapped(self) -> Complex | None:
        """All draws, checked, as a map of the file; None unless it is a .npy of complex taps."""
        if not self._is_npy or self.kind != "tap":
            return None
        stored = np.load(self.path, mmap_mode="r", allow_pickle=False)
        if stored.dtype.kind != "c" or "iq" in self._gains.names:
            return None
        for _ in self.pieces():
            pass
        view = Named(Variable(stored.shape, lambda *where: stored), self._gains.names)
        return view.draws(0, self.count, "tap")[..., 0]

    def _refuse(self, wrong: Bits, start: int, what: str) -> None:
        if wrong.any():
            draw, tap, user, antenna = np.unravel_index(np.argmax(wrong), wrong.shape)
            raise FileFault(
                f"it has {what} at draw {start + draw}, {self.kind} {tap}, user {user}, antenna "
                f"{antenna} (counting from 0). Mend or drop that draw"
            )

    def _size_pieces(self, draw_entries: int) -> None:
        check_memory(64 * draw_entries, f"one draw of {self.path}", "Check `axes`")
        self.piece = max(1, _PIECE_BYTES // (16 * draw_entries))

    def _spans(self) -> Iterator[tuple[int, int]]:
        for start in range(0, self.count, self.piece):
            yield start, min(start + self.piece, self.count)

    def _values(self, start: int, stop: int) -> Complex:
        """The finite values as stored, [draw, `kind`, user, antenna]."""
        with faults_named(self.path):
            stored = self._gains.draws(start, stop, self.kind)
            values = np.array(stored[..., 0], np.complex128, order="C")
            if stored.shape[-1] == 2:
                if stored.dtype.kind == "c" and stored.imag.any():
                    raise FileFault("its values are complex, so it has no iq axis. Check `axes`")
                values.imag = stored[..., 1].real
            self._refuse(~np.isfinite(values), start, "NaN or infinity")
        return values

    def _paths(self, delays: Named, start: int, stop: int) -> tuple[Complex, Floats]:
        """Gains, and delays in seconds after each user's first path; [draw, path, user, antenna].

        A path of gain 0 is padding, and its delay plays no part.
        """
        gains = self._values(start, stop)
        used = gains != 0
        with faults_named(self.path):
            stored = delays.draws(start, stop, "path")[..., 0]
            if stored.imag.any():
                raise FileFault("the delays are complex. Are `variable` and `delays` swapped?")
            delays_s = stored.real.astype(np.float64)
            valid = np.isfinite(delays_s) & (delays_s >= 0)
            self._refuse(used & ~valid, start, "a path with a negative or NaN delay")
        if delays_s.shape[3] == 1:
            used = used.any(axis=3, keepdims=True)
        first_s = np.where(used, delays_s, np.inf).min(axis=(1, 3), keepdims=True)
        return gains, np.where(used, np.where(valid, delays_s, 0.0) - first_s, 0.0)


def load_channel(
    path: str | os.PathLike[str],
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    *,
    delays: str | None = None,
    symbol_rate_hz: float = 10e6,
) -> Complex:
    """Read channel realisations from .npy, .npz, MATLAB (v6, v7, v7.3) or Octave text.

    Args:
        path: The file.
        axes: A name for each stored axis, in order, as in "user,antenna,tap": `draw`, `user`,
            `antenna`, `iq` (real, imaginary), `1` (a spare axis of size 1), and one of `tap`,
            `path`, `subcarrier` (rising frequency) and `bin` (FFT order).
        variable: The array's name, if the file has several.
        delays: With a `path` axis, the name of the array of delays in seconds.
        symbol_rate_hz: The rate at which paths are sampled.

    Returns:
        Complex [draw, tap, user, antenna], not normalised. A large .npy of complex taps comes
        as a read-only map of the file, in its stored precision, so it need not fit in memory.

    Raises:
        ValueError: The file or the arguments are wrong; the message says how.
    """
    if not 0 < symbol_rate_hz < np.inf:
        raise ValueError(f"symbol_rate_hz must be a positive number, not {symbol_rate_hz!r}")
    draws = Draws(Path(path).expanduser(), axes, variable, delays, symbol_rate_hz)
    shape = (draws.count, draws.taps, draws.users, draws.antennas)
    size = 16 * math.prod(shape)
    if size > _IN_MEMORY_BYTES and (mapped := draws.mapped()) is not None:
        return mapped
    check_memory(size, f"all of {path}", 'Use it with model = "file", which reads it in pieces')
    whole = np.empty(shape, np.complex128)
    for index, piece in enumerate(draws.pieces()):
        whole[index * draws.piece :][: len(piece)] = piece
    return whole
