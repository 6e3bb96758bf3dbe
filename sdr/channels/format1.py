"""The channels of config format 1, kept so that stored runs and sweeps repeat exactly.

Pulses end two taps from the first and last path. A file's users are not aligned, nothing is
filled, and one window, chosen on the mean power, serves all users. Do not change any of this.
"""

import functools
from pathlib import Path

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.limits import MAX_ANTENNAS, MAX_TAPS, MAX_USERS
from precoder.names import count_of
from sdr.channels import tdl
from sdr.channels.files.draws import Draws, Source
from sdr.channels.files.plain_taps import GUARD_TAPS, PlainTaps
from sdr.channels.from_file import NORMALISED, FileModel, scatter_like, source_of
from sdr.channels.model import Model, Realisation
from sdr.channels.sampling import tap_count
from sdr.channels.settings import ChannelSettings
from sdr.channels.timing import user_powers

_SURVEY_PIECES = 8
_RESPONSE_SHARE = 0.999


class OldTdlModel(tdl.TdlModel):
    def _window(self, symbols: Floats, shares: Floats) -> tuple[int, int]:
        return GUARD_TAPS, tap_count(symbols.max(), GUARD_TAPS, tdl.TOO_LONG)


def _response_window(powers: Floats) -> Ints:
    """The shortest run of a circular response's taps that holds 99.9% of its power.

    >>> _response_window(np.array([1.0, 0.5, 0, 0, 0, 0.1]))
    array([5, 0, 1])
    """
    count = len(powers)
    running = np.concatenate([[0], np.cumsum(np.tile(powers, 2))])
    for length in range(1, min(count, MAX_TAPS) + 1):
        held = running[length : length + count] - running[:count]
        if held.max() >= _RESPONSE_SHARE * running[count]:
            break
    start = int(np.argmax(held))
    if length == count:  # any start holds all: cut at the weakest tap, if one stands out
        start = int(np.argmin(powers)) + 1 if powers.min() < 0.1 * powers.max() else 0
    return (start + np.arange(length)) % count


@functools.lru_cache(maxsize=2)
class _Dataset:
    """A file's draws, cut and scaled. One piece of them is in memory at a time."""

    def __init__(self, source: Source, stamp: object, rate_hz: float, normalise: str) -> None:
        self.draws = draws = Draws(source)
        self._plain, self._normalise = PlainTaps(draws, rate_hz), normalise
        is_response = draws.kind in ("subcarrier", "bin")
        taps = 1 if is_response else self._plain.taps
        users, antennas = draws.users, draws.antennas
        if taps > MAX_TAPS or users > min(antennas, MAX_USERS) or antennas > MAX_ANTENNAS:
            raise ValueError(
                f"with these axes {draws.path} has {taps:,} taps, {users:,} users and "
                f"{antennas:,} antennas. The limits are {MAX_TAPS} taps, {MAX_USERS} users, "
                f"{MAX_ANTENNAS:,} antennas, and no more users than antennas; check channel.axes"
            )
        self._window, self._file_power = np.arange(self._plain.taps), 1.0
        self._start, self._piece = -1, np.zeros((0, 0, 0, 0), np.complex128)
        self.share_kept = 1.0
        if is_response:
            powers = self._survey()
            self._window = _response_window(powers)
            self.share_kept = float(powers[self._window].sum() / powers.sum())
        if normalise == "file":
            total = sum(user_powers(piece[:, self._window]).sum() for piece in self._plain.pieces())
            self._file_power = total / (draws.count * users)
        self.powers = self._survey()

    def taps(self, index: int) -> Complex:
        start = index - index % self._plain.piece
        if start != self._start:
            self._piece, self._start = self._read(start), start
        return np.array(self._piece[index - start])

    def _read(self, start: int) -> Complex:
        stop = min(start + self._plain.piece, self.draws.count)
        piece = self._plain.read(start, stop)[:, self._window]
        with np.errstate(over="ignore"):
            powers = user_powers(piece).sum(axis=1)  # [draw, user]
        divisors = powers if self._normalise == "user" else powers.mean(axis=1, keepdims=True)
        if (wrong := ~((divisors > 0) & np.isfinite(divisors))).any():
            draw, user = np.argwhere(wrong)[0]
            whom = f"user {user}" if self._normalise == "user" else "any user"
            raise ValueError(
                f"{self.draws.path}: draw {start + draw} has no usable power for {whom} (counting "
                "from 0). Remove `format = 1` from the config, and such draws are skipped"
            )
        if self._normalise in ("file", "none"):
            return np.asarray(piece / np.sqrt(self._file_power))
        return np.asarray(piece / np.sqrt(divisors)[:, None, :, None])

    def _survey(self) -> Floats:
        """Mean tap powers over pieces spread through the file; all of a file up to 64 MiB."""
        starts = range(0, self.draws.count, self._plain.piece)
        chosen = starts[:: -(-len(starts) // _SURVEY_PIECES)]
        powers = [user_powers(self._read(start)).mean(axis=2) for start in chosen]
        return np.asarray(np.concatenate(powers).mean(axis=0))


def _open(settings: ChannelSettings) -> _Dataset:
    for key in ("unused_subcarriers", "pick_users", "pick_antennas"):
        if getattr(settings, key) is not None:
            raise ValueError(f"channel.{key} needs config format 2. Remove the line `format = 1`")
    return _Dataset(*source_of(settings), settings.symbol_rate_hz, settings.normalise)


class OldFileModel(Model):
    keys = FileModel.keys

    @classmethod
    def sizes(
        cls, settings: ChannelSettings, users: int | None, antennas: int | None
    ) -> dict[str, int]:
        draws = _open(settings).draws
        sizes = {"users": draws.users, "antennas": draws.antennas}
        for (key, size), wanted in zip(sizes.items(), (users, antennas), strict=True):
            if wanted not in (None, size):
                raise ValueError(
                    f"link.{key} is {wanted}, but {settings.path} has {size} {key}. Leave "
                    f"link.{key} out, or check channel.axes"
                )
        return sizes

    def __init__(self, settings: ChannelSettings, users: int, antennas: int) -> None:
        super().__init__(settings, users, antennas)
        self.sizes(settings, users, antennas)
        self._dataset = dataset = _open(settings)
        kind, self.powers = dataset.draws.kind, dataset.powers
        self.distinct_draws, self.own_delays = dataset.draws.count, kind != "tap"
        origin = ""
        if kind == "path":
            origin = f" from paths sampled at {settings.symbol_rate_hz / 1e6:g} MHz"
        elif kind != "tap":
            origin = f" holding {dataset.share_kept:.1%} of a frequency response's power"
        self.summary = (
            f"channel file {Path(settings.path or '').name} "
            f"({count_of(len(self.powers), 'tap')}{origin}; {NORMALISED[settings.normalise]}; "
            f"its draws repeat after block {dataset.draws.count:,}, "
            "and the interval then covers payload and noise only)"
        )

    def draw(self, rng: np.random.Generator, block: int) -> Realisation:
        return Realisation(self._dataset.taps(block % self._dataset.draws.count))

    def scatter(self, rng: np.random.Generator, block: int) -> Complex:
        return scatter_like(rng, self.draw(rng, block).scattered)
