"""What a channel model is, and the parts that models share."""

import pkgutil
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, cast

import numpy as np

from precoder.arrays import Complex, Floats
from sdr.channels.registry import FORMAT_1_MODELS, MODELS
from sdr.channels.settings import ChannelSettings

SECTOR_DEG = 120.0


class Realisation(NamedTuple):
    """A block's taps at its first slot, in two parts that add up; each [tap, user, antenna]."""

    scattered: Complex
    direct: Complex | None = None

    @property
    def taps(self) -> Complex:
        return self.scattered if self.direct is None else self.scattered + self.direct


class Model(ABC):
    """A source of channel realisations. The simulator adds path loss, Doppler and pilots."""

    keys: ClassVar[tuple[str, ...]]
    """The keys of `[channel]` that it reads, beyond those that apply to every model."""

    powers: Floats
    """Each tap's mean power, [tap]."""

    summary: str
    """What it is, as a phrase for results."""

    own_delays = False
    """Whether users' main taps differ, so that each receiver must find its own."""

    distinct_draws: int | None = None
    """After how many blocks its draws repeat, if they do."""

    def __init__(self, settings: ChannelSettings, users: int, antennas: int) -> None:
        self.settings, self.users, self.antennas = settings, users, antennas
        self.warnings: list[str] = []

    @classmethod
    def sizes(
        cls, settings: ChannelSettings, users: int | None, antennas: int | None
    ) -> dict[str, int]:
        """The numbers of `users` and `antennas`, if it fixes them. None means not set."""
        return {}

    def warnings_at(self, snr_db: float) -> list[str]:
        """What a user should know about this channel at this SNR."""
        return self.warnings

    @abstractmethod
    def scatter(self, rng: np.random.Generator, block: int) -> Complex:
        """A fresh draw of the scattered part, [tap, user, antenna]; Doppler mixes several."""

    def draw(self, rng: np.random.Generator, block: int) -> Realisation:
        """The block's taps."""
        return Realisation(self.scatter(rng, block))


def find_model(name: str, config_format: int = 2) -> type[Model]:
    """The class of the model called `name`, as that config format defines it."""
    models = MODELS | FORMAT_1_MODELS if config_format == 1 else MODELS
    return cast(type[Model], pkgutil.resolve_name(models[name]))


def file_sizes(
    channel: ChannelSettings,
    config_format: int,
    users: int | None = None,
    antennas: int | None = None,
) -> dict[str, int]:
    """`users` and `antennas` as the channel's file gives them; empty for other models."""
    return find_model(channel.model, config_format).sizes(channel, users, antennas)


def correlate(white: Complex, correlation: float) -> Complex:
    """h_n = c h_{n-1} + sqrt(1 - c^2) w_n along the last axis, so E[h_m conj(h_n)] = c^|m-n|."""
    if not correlation:
        return white
    mixed = white.copy()
    mixed[..., 1:] *= np.sqrt(1 - correlation**2)
    step = 1
    while step < white.shape[-1]:  # the recursion, unrolled by doubling
        mixed[..., step:] += correlation**step * mixed[..., :-step]
        step *= 2
    return mixed


def with_line_of_sight(
    rng: np.random.Generator, scattered: Complex, tap: int, power: float
) -> Realisation:
    """`scattered`, and at `tap` plane waves from a half-wavelength line, each of this `power`.

    A wave is exp(j (phi + pi n sin(angle))), with phi uniform and the angle uniform in the sector.
    """
    _, users, antennas = scattered.shape
    angle = np.radians(SECTOR_DEG) * rng.uniform(-0.5, 0.5, (users, 1))
    phase = rng.uniform(0, 2 * np.pi, (users, 1))
    waves = np.exp(1j * (phase + np.pi * np.sin(angle) * np.arange(antennas)))
    direct = np.zeros_like(scattered)
    direct[tap] = np.sqrt(power) * waves
    return Realisation(scattered, direct)
