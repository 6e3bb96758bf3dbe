"""Draws from the user's file: block b gets draw b, and after the last they start again."""

import functools
from pathlib import Path

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.limits import MAX_ANTENNAS, MAX_TAPS, MAX_USERS
from precoder.names import count_of
from sdr.channels.files.draws import Draws
from sdr.channels.files.formats import faults_named
from sdr.channels.model import Model, Realisation
from sdr.channels.settings import ChannelSettings
from sdr.channels.timing import user_powers
from sdr.seeds import complex_normal

_SURVEY_PIECES = 8
_RESPONSE_SHARE = 0.999
_NORMALISED = {
    "user": "each user of each draw scaled to unit power",
    "draw": "each draw scaled to unit mean power",
    "file": "scaled by one factor to unit mean power",
    "none": "not normalised",
}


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


class ChannelDataset:
    """A file's draws, cut and scaled for the link. One piece of them is in memory at a time."""

    def __init__(self, draws: Draws, normalise: str) -> None:
        self._draws, self._normalise = draws, normalise
        self.count, self.users, self.antennas = draws.count, draws.users, draws.antennas
        self.kind = draws.kind
        is_response = draws.kind in ("subcarrier", "bin")
        taps = 1 if is_response else draws.taps
        if taps > MAX_TAPS or self.users > min(self.antennas, MAX_USERS) or (
            self.antennas > MAX_ANTENNAS
        ):  # fmt: skip
            raise ValueError(
                f"with these axes {draws.path} has {taps:,} taps, {self.users:,} users and "
                f"{self.antennas:,} antennas. The limits are {MAX_TAPS} taps, {MAX_USERS} users, "
                f"{MAX_ANTENNAS:,} antennas, and no more users than antennas; check channel.axes"
            )
        self._window, self._file_power = np.arange(draws.taps), 1.0
        self._start, self._piece = -1, np.zeros((0, 0, 0, 0), np.complex128)
        self.share_kept = 1.0
        if is_response:
            powers = self._survey()
            self._window = _response_window(powers)
            self.share_kept = float(powers[self._window].sum() / powers.sum())
        if normalise == "file":
            total = sum(user_powers(piece[:, self._window]).sum() for piece in draws.pieces())
            self._file_power = total / (self.count * self.users)
        self.powers = self._survey()

    def taps(self, index: int) -> Complex:
        """One draw, [tap, user, antenna]."""
        start = index - index % self._draws.piece
        if start != self._start:
            self._piece, self._start = self._read(start), start
        return np.array(self._piece[index - start])

    def _read(self, start: int) -> Complex:
        piece = self._draws.read(start, min(start + self._draws.piece, self.count))[:, self._window]
        with np.errstate(over="ignore"):
            powers = user_powers(piece).sum(axis=1)  # [draw, user]
        divisors = powers if self._normalise == "user" else powers.mean(axis=1, keepdims=True)
        if (wrong := ~((divisors > 0) & np.isfinite(divisors))).any():
            draw, user = np.argwhere(wrong)[0]
            whom = f"user {user}" if self._normalise == "user" else "any user"
            raise ValueError(
                f"{self._draws.path}: draw {start + draw} has no usable power for {whom} (counting "
                "from 0). Drop that draw"
            )
        if self._normalise in ("file", "none"):
            return np.asarray(piece / np.sqrt(self._file_power))
        return np.asarray(piece / np.sqrt(divisors)[:, None, :, None])

    def _survey(self) -> Floats:
        """Mean tap powers over pieces spread through the file; all of a file up to 64 MiB."""
        starts = range(0, self.count, self._draws.piece)
        chosen = starts[:: -(-len(starts) // _SURVEY_PIECES)]
        powers = [user_powers(self._read(start)).mean(axis=2) for start in chosen]
        return np.asarray(np.concatenate(powers).mean(axis=0))


@functools.lru_cache(maxsize=2)
def _dataset(
    path: Path,
    version: tuple[int, ...],
    reading: tuple[str | None, str | None, str | None, float],
    normalise: str,
) -> ChannelDataset:
    return ChannelDataset(Draws(path, *reading), normalise)


def open_dataset(settings: ChannelSettings) -> ChannelDataset:
    """The file's draws. A sweep's points share them for as long as the file stays the same."""
    path = Path(settings.path or "")
    with faults_named(path):
        stat = path.stat()
    reading = (settings.axes, settings.variable, settings.delays, settings.symbol_rate_hz)
    version = (stat.st_ino, stat.st_size, stat.st_mtime_ns)
    return _dataset(path, version, reading, settings.normalise)


class FileModel(Model):
    """A file's draws. Under Doppler, each fades into Rayleigh taps of its own tap powers."""

    keys = ("path", "axes", "variable", "delays", "normalise")

    def __init__(self, settings: ChannelSettings, users: int, antennas: int) -> None:
        super().__init__(settings, users, antennas)
        self._dataset = dataset = open_dataset(settings)
        if (users, antennas) != (dataset.users, dataset.antennas):
            raise ValueError(
                f"{settings.path} has {dataset.users} users and {dataset.antennas} antennas, not "
                f"{users} and {antennas}. Leave link.users and link.antennas out"
            )
        self.powers, self.distinct_draws = dataset.powers, dataset.count
        self.own_delays = dataset.kind != "tap"
        origin = ""
        if dataset.kind == "path":
            origin = f" from paths sampled at {settings.symbol_rate_hz / 1e6:g} MHz"
        elif dataset.kind != "tap":
            origin = f" holding {dataset.share_kept:.1%} of a frequency response's power"
        self.summary = (
            f"channel file {Path(settings.path or '').name} "
            f"({count_of(len(self.powers), 'tap')}{origin}; "
            f"{_NORMALISED[settings.normalise]}; its draws repeat after block {dataset.count:,}, "
            "and the interval then covers payload and noise only)"
        )

    def draw(self, rng: np.random.Generator, block: int) -> Realisation:
        return Realisation(self._dataset.taps(block % self._dataset.count))

    def scatter(self, rng: np.random.Generator, block: int) -> Complex:
        taps = self.draw(rng, block).scattered
        return complex_normal(rng, taps.shape) * np.sqrt(user_powers(taps))[..., None]
