"""A channel file as a row of draws, with the values as stored, read a few draws at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from precoder.arrays import Bits, Complex, Floats
from precoder.limits import check_memory
from sdr.channels.files.axes import DELAY_AXES, Named, name_axes, name_delays
from sdr.channels.files.formats import faults_named, read_contents
from sdr.channels.files.lookup import pick
from sdr.channels.files.variable import Array, Contents, FileFault, Variable

PIECE_BYTES = 1 << 23


class Source(NamedTuple):
    """A file and how to read it; the fields are the arguments of `load_channel`."""

    path: Path
    axes: str | Sequence[str] | None
    variable: str | None = None
    delays: str | None = None
    imaginary: str | None = None


def _joined(real: Variable, imaginary: Variable) -> Variable:
    if real.shape != imaginary.shape:
        raise FileFault(
            f"the real part has shape {real.shape} and the imaginary part {imaginary.shape}. "
            "Check `variable` and `imaginary`"
        )

    def read(axis: int | None, start: int, stop: int) -> Array:
        parts = real.read(axis, start, stop), imaginary.read(axis, start, stop)
        if any(part.dtype.kind == "c" and part.imag.any() for part in parts):
            raise FileFault("its values are complex already. Leave `imaginary` out")
        values = parts[0].astype(np.complex128)
        values.imag = parts[1].real
        return values

    return Variable(real.shape, read, real.drops_ones, real.padded)


def _second(source: Source, contents: Contents, name: str) -> Variable:
    """Another array of the file or, if its format holds only one, a file beside it."""
    return (
        pick(read_contents(source.path.parent / name), None)
        if "" in contents
        else pick(contents, name)
    )


class Draws:
    """The draws in a file.

    Attributes:
        kind: What the file has along the delay: one of `DELAY_AXES`.
        count, length, users, antennas: The sizes of what `values` gives.
        piece: How many draws are worth reading at once.
        gains, delays: The arrays; `delays` is None unless the file has paths.
    """

    def __init__(self, source: Source) -> None:
        self.path = source.path
        with faults_named(self.path):
            contents = read_contents(self.path)
            variable = pick(contents, source.variable, (source.delays, source.imaginary))
            if source.imaginary is not None:
                variable = _joined(variable, _second(source, contents, source.imaginary))
            self.gains = gains = name_axes(variable, source.axes)
            self.kind = next((name for name in DELAY_AXES if name in gains.names), "tap")
            if (self.kind == "path") != (source.delays is not None):
                raise FileFault(
                    "a path axis and `delays`, the variable with the paths' delays in seconds, "
                    "go together. Give both, or neither if the file has taps"
                )
            self.delays: Named | None = None
            if source.delays is not None:
                self.delays = name_delays(_second(source, contents, source.delays), gains)
        self.count, self.length = gains.size("draw"), gains.size(self.kind)
        self.users, self.antennas = gains.size("user"), gains.size("antenna")
        self._chosen: list[Sequence[int]] = [range(self.users), range(self.antennas)]
        self.piece = self.piece_for(self.length * self.users * self.antennas)

    def piece_for(self, draw_entries: int) -> int:
        """How many draws of this many values to handle at once."""
        least = self.gains.least_draws
        check_memory(64 * draw_entries * least, f"one draw of {self.path}", "Check `axes`")
        return max(1, PIECE_BYTES // (16 * draw_entries * least)) * least

    def spans(self, piece: int | None = None) -> Iterator[tuple[int, int]]:
        """The start and stop of each piece."""
        for start in range(0, self.count, piece := piece or self.piece):
            yield start, min(start + piece, self.count)

    def choose(self, users: Sequence[int], antennas: Sequence[int]) -> None:
        """From now on, give only these users and antennas."""
        self._chosen = [users, antennas]
        self.users, self.antennas = len(users), len(antennas)

    def _read(self, named: Named, start: int, stop: int) -> Array:
        stored = named.draws(start, stop, self.kind)
        for axis, chosen in enumerate(self._chosen, 2):
            if stored.shape[axis] > 1 and chosen != range(stored.shape[axis]):
                stored = stored.take(chosen, axis)
        return stored

    def unchecked(self, start: int, stop: int) -> Complex:
        """Draws `start` to `stop` - 1 as stored, [draw, `kind`, user, antenna]."""
        with faults_named(self.path):
            stored = self._read(self.gains, start, stop)
            values = np.array(stored[..., 0], np.complex128, order="C")
            if stored.shape[-1] == 2:
                if stored.dtype.kind == "c" and stored.imag.any():
                    raise FileFault("its values are complex, so it has no iq axis. Check `axes`")
                values.imag = stored[..., 1].real
        return values

    def values(self, start: int, stop: int, unused: Bits | None = None) -> Complex:
        """The same, with zeros at the `unused` subcarriers. Other values must be finite."""
        values = self.unchecked(start, stop)
        if unused is not None:
            values[:, unused] = 0
        self._refuse(~np.isfinite(values), start, "NaN or infinity")
        return values

    def delays_s(self, start: int, gains: Complex) -> Floats:
        """The delays of these gains, in seconds after each user's first path.

        They are [draw, path, user, antenna or 1]. A path of gain 0 is padding, and gets delay 0.
        """
        assert self.delays
        used = gains != 0
        with faults_named(self.path):
            stored = self._read(self.delays, start, start + len(gains))[..., 0]
            if stored.imag.any():
                raise FileFault("the delays are complex. Are `variable` and `delays` swapped?")
        delays_s = stored.real.astype(np.float64)
        valid = np.isfinite(delays_s) & (delays_s >= 0)
        self._refuse(used & ~valid, start, "a path with a negative or NaN delay")
        if delays_s.shape[3] == 1:
            used = used.any(axis=3, keepdims=True)
        first_s = np.where(used, delays_s, np.inf).min(axis=(1, 3), keepdims=True)
        return np.where(used, np.where(valid, delays_s, 0.0) - first_s, 0.0)

    def _refuse(self, wrong: Bits, start: int, what: str) -> None:
        if wrong.any():
            draw, tap, user, antenna = map(int, np.unravel_index(np.argmax(wrong), wrong.shape))
            raise ValueError(
                f"{self.path}: it has {what} at draw {start + draw}, {self.kind} {tap}, user "
                f"{self._chosen[0][user]}, antenna {self._chosen[1][antenna]} (counting from 0). "
                "Correct or remove that draw"
            )
