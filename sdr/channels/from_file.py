"""Realisations from the user's file: block b gets number b, and after the last they repeat."""

import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from precoder.arrays import Complex
from precoder.limits import MAX_ANTENNAS, MAX_USERS
from precoder.names import count_of
from sdr.channels.alignment.dataset import ChannelDataset
from sdr.channels.alignment.notes import describe, doubts
from sdr.channels.alignment.reader import Reader
from sdr.channels.files.draws import Draws, Source
from sdr.channels.files.formats import faults_named
from sdr.channels.model import Model, Realisation
from sdr.channels.settings import ChannelSettings
from sdr.channels.timing import main_tap, user_powers
from sdr.seeds import complex_normal

NORMALISED = {
    "user": "each user of each draw scaled to unit power",
    "draw": "each draw scaled to unit mean power",
    "file": "scaled by one factor to unit mean power",
    "none": "not normalised",
}
_UNEXPECTED_LEVEL_DB = 15.0


def source_of(settings: ChannelSettings) -> tuple[Source, tuple[int, ...]]:
    """The file that the settings name, and a stamp that changes when the file does."""
    path = Path(settings.path or "")
    with faults_named(path):
        stats = [os.stat(file) for file in settings.files]
    source = Source(path, settings.axes, settings.variable, settings.delays, settings.imaginary)
    return source, tuple(n for stat in stats for n in (stat.st_ino, stat.st_size, stat.st_mtime_ns))


class _Choice(NamedTuple):
    """The users and antennas of a draw that are used, and how many draws make a realisation."""

    users: Sequence[int]
    antennas: Sequence[int]
    group: int


@functools.lru_cache(maxsize=8)
def _stored_sizes(source: Source, stamp: tuple[int, ...]) -> tuple[int, int]:
    draws = Draws(source)
    return draws.users, draws.antennas


def _chosen(
    path: Path, what: str, stored: int, picked: list[int] | None, wanted: int | None
) -> Sequence[int]:
    if picked is not None and not 0 <= max(picked, default=-1) < stored:
        raise ValueError(
            f"{path} has {what} 0 to {stored - 1}. channel.pick_{what} must list some of them"
        )
    available = range(stored) if picked is None else tuple(picked)
    if wanted is not None and wanted > len(available):
        holder = f"{path} has" if picked is None else f"channel.pick_{what} lists"
        raise ValueError(
            f"link.{what} is {wanted}, but {holder} {len(available)} {what}. Lower link.{what} or "
            "leave it out, or check channel.axes"
        )
    return available[:wanted]


def _choose(settings: ChannelSettings, users: int | None, antennas: int | None) -> _Choice:
    source, stamp = source_of(settings)
    stored_users, stored_antennas = _stored_sizes(source, stamp)
    group = users if users and stored_users == 1 else 1
    choice = _Choice(
        _chosen(source.path, "users", stored_users, settings.pick_users, users and users // group),
        _chosen(source.path, "antennas", stored_antennas, settings.pick_antennas, antennas),
        group,
    )
    users, antennas = group * len(choice.users), len(choice.antennas)
    if users > min(antennas, MAX_USERS) or antennas > MAX_ANTENNAS:
        raise ValueError(
            f"with these axes {source.path} gives {users:,} users and {antennas:,} antennas. The "
            f"limits are {MAX_USERS} users, {MAX_ANTENNAS:,} antennas, and no more users than "
            "antennas; check channel.axes. An axis of many positions is a draw axis, and "
            "link.users then groups them"
        )
    return choice


@functools.lru_cache(maxsize=2)
def _dataset(
    source: Source,
    stamp: tuple[int, ...],
    choice: _Choice,
    reading: tuple[float, tuple[int, ...] | None, bool],
    normalise: str,
) -> tuple[ChannelDataset, list[str]]:
    """A sweep's points share the dataset for as long as the file stays the same."""
    draws = Draws(source)
    draws.choose(choice.users, choice.antennas)
    dataset = ChannelDataset(Reader(draws, *reading), choice.group, normalise)
    return dataset, doubts(dataset)


class FileModel(Model):
    """A file's realisations. Under Doppler, each fades into Rayleigh taps of its own powers."""

    keys = (
        *("path", "axes", "variable", "imaginary", "delays", "normalise"),
        *("unused_subcarriers", "pick_users", "pick_antennas"),
    )

    @classmethod
    def sizes(
        cls, settings: ChannelSettings, users: int | None, antennas: int | None
    ) -> dict[str, int]:
        choice = _choose(settings, users, antennas)
        return {"users": choice.group * len(choice.users), "antennas": len(choice.antennas)}

    def __init__(self, settings: ChannelSettings, users: int, antennas: int) -> None:
        super().__init__(settings, users, antennas)
        choice, unused = _choose(settings, users, antennas), settings.unused_subcarriers
        as_saved = isinstance(settings.timing, int)
        reading = (settings.symbol_rate_hz, None if unused is None else tuple(unused), as_saved)
        dataset, warnings = _dataset(*source_of(settings), choice, reading, settings.normalise)
        self._dataset, self.warnings, survey = dataset, list(warnings), dataset.survey
        self.powers = survey.profile * (survey.power if settings.normalise == "none" else 1)
        self.distinct_draws = dataset.count
        self.own_delays = not as_saved and int(main_tap(self.powers)) != survey.before
        draws = dataset.reader.draws
        origins = {"tap": "", "path": f" from paths at {settings.symbol_rate_hz / 1e6:g} MHz"}
        origin = origins.get(draws.kind, f" from {count_of(draws.length, 'subcarrier')}")
        stored = zip(
            _stored_sizes(*source_of(settings)), choice[:2], ("user", "antenna"), strict=True
        )
        notes = [
            count_of(len(self.powers), "tap") + origin,
            *(f"{len(c):,} of its {count_of(n, what)}" for n, c, what in stored if len(c) < n),
            *describe(dataset),
            NORMALISED[settings.normalise],
            f"its draws repeat after block {dataset.count:,}, and the interval then covers "
            "payload and noise only",
        ]
        self.summary = f"channel file {draws.path.name} ({'; '.join(notes)})"

    def warnings_at(self, snr_db: float) -> list[str]:
        level_db = 10 * math.log10(self.powers.sum())
        # A user who raised the SNR to make up for the loss meant to leave it in.
        if (
            abs(level_db) < _UNEXPECTED_LEVEL_DB
            or 0 <= snr_db + level_db <= _UNEXPECTED_LEVEL_DB * 2
        ):
            return self.warnings
        return [
            *self.warnings,
            f"the values in {Path(self.settings.path or '').name} have a mean gain of "
            f"{level_db:.0f} dB and are not normalised, so at link.snr_db = {snr_db:g} the users "
            f'really get {snr_db + level_db:.0f} dB. Set channel.normalise = "file" to remove '
            "that gain and keep the differences between users",
        ]

    def draw(self, rng: np.random.Generator, block: int) -> Realisation:
        return Realisation(self._dataset.taps(block % self._dataset.count))

    def scatter(self, rng: np.random.Generator, block: int) -> Complex:
        return scatter_like(rng, self.draw(rng, block).scattered)


def scatter_like(rng: np.random.Generator, taps: Complex) -> Complex:
    """Rayleigh taps with the tap powers of each user of `taps`."""
    return complex_normal(rng, taps.shape) * np.sqrt(user_powers(taps))[..., None]
