"""A file's draws as the channels of single users, whatever form the file has."""

from collections.abc import Iterator, Sequence

import numpy as np

from precoder.arrays import Bits, Complex, Floats
from precoder.limits import MAX_TAPS
from sdr.channels.alignment import forms
from sdr.channels.alignment.forms import UserChannel
from sdr.channels.alignment.subcarriers import find_unused
from sdr.channels.files.draws import Draws
from sdr.channels.timing import user_powers

_SAMPLE_RUNS = 8
_SAMPLE_VALUES = 1 << 20
_LONGEST_DELAY_S = 1e-3  # 300 km; more than this means that the delays are in another unit


def spread_runs(count: int, wanted: int) -> list[tuple[int, int]]:
    """A few runs that are spread through `count` draws and hold about `wanted` of them.

    >>> spread_runs(100, 2), spread_runs(5, 9)
    ([(0, 1), (99, 100)], [(0, 5)])
    """
    if count <= wanted:
        return [(0, count)]
    runs = min(_SAMPLE_RUNS, max(1, wanted))
    length = max(1, wanted // runs)
    return [(start, start + length) for start in map(int, np.linspace(0, count - length, runs))]


class Reader:
    """Reads draws, and turns each user's part of one into a `UserChannel`.

    Attributes:
        unused: The subcarriers that hold no channel, in the file's order; None for other forms.
        circular: Whether the file's taps are one period of an inverse FFT.
        real: Whether the values have no imaginary part.
    """

    def __init__(
        self, draws: Draws, symbol_rate_hz: float, unused: Sequence[int] | None, as_saved: bool
    ) -> None:
        self.draws, self._rate_hz = draws, symbol_rate_hz
        self.as_saved = as_saved and draws.kind == "tap" and draws.length <= MAX_TAPS
        size = draws.length * draws.users * draws.antennas
        wanted = min(64, _SAMPLE_VALUES // size)
        sample = np.concatenate([draws.unchecked(*run) for run in spread_runs(draws.count, wanted)])
        self.unused = self._unused(sample, unused)
        if self.unused is not None:
            sample = sample[:, ~self.unused]
        self.real = not sample.imag.any() and bool(sample.any())
        with np.errstate(all="ignore"):
            unit = np.nan_to_num(sample / np.sqrt(user_powers(sample).sum(1))[:, None, :, None])
        users = np.moveaxis(unit, 1, -1).reshape(-1, draws.antennas, unit.shape[1])
        self.circular = draws.kind == "tap" and forms.wraps_round(users)

    def _unused(self, sample: Complex, named: Sequence[int] | None) -> Bits | None:
        draws = self.draws
        if draws.kind in ("tap", "path"):
            if named:
                raise ValueError(
                    f"{draws.path} has {draws.kind}s and no subcarriers. Leave "
                    "`unused_subcarriers` out, or check `axes`"
                )
            return None
        if named is None:
            responses = np.moveaxis(sample, 1, -1).reshape(-1, draws.antennas, draws.length)
            if draws.kind == "subcarrier":
                unused = find_unused(responses)
            else:
                unused = np.fft.ifftshift(find_unused(np.fft.fftshift(responses, -1)))
            return unused if np.sum(~unused) >= 2 else np.zeros_like(unused)
        if max(named, default=0) >= draws.length or len(named) > max(0, draws.length - 2):
            raise ValueError(
                f"{draws.path} has subcarriers 0 to {draws.length - 1}. `unused_subcarriers` "
                "must be among them, and leave at least two"
            )
        return np.isin(np.arange(draws.length), named)

    def read(self, start: int, stop: int) -> tuple[Complex, Floats | None]:
        """Values [draw, delay, user, antenna] and, for paths, their delays in symbols."""
        values = self.draws.values(start, stop, self.unused)
        if not self.draws.delays:
            return values, None
        delays_s = self.draws.delays_s(start, values)
        if (longest := delays_s.max()) > max(_LONGEST_DELAY_S, MAX_TAPS / self._rate_hz):
            raise ValueError(
                f"{self.draws.path}: one user's paths are {longest:.3g} s apart. The delays must "
                "be in seconds"
            )
        return values, delays_s * self._rate_hz

    def in_fft_order(self, values: np.ndarray, axis: int) -> np.ndarray:
        """A frequency response, or a mark for each subcarrier, with zero frequency first."""
        return np.fft.ifftshift(values, axis) if self.draws.kind == "subcarrier" else values

    def users(self, values: Complex, delays: Floats | None) -> Iterator[UserChannel]:
        """The users of one draw of `read`. Each must have some power."""
        for user, own in enumerate(np.ascontiguousarray(values.transpose(1, 2, 0))):
            if delays is not None:
                yield forms.from_paths(own, delays[:, user].T)
            elif self.unused is not None:
                unused = self.in_fft_order(self.unused, 0)
                yield forms.from_response(self.in_fft_order(own, 1), unused)
            elif self.as_saved or own.shape[1] == 1:
                yield forms.as_saved(own)
            else:
                yield forms.from_taps(own, self.circular)
