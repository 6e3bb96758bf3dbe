"""Rayleigh and Rician taps with any power profile."""

from typing import ClassVar

import numpy as np

from precoder.arrays import Complex
from precoder.names import count_of
from sdr.channels.model import Model, Realisation, correlate, with_line_of_sight
from sdr.channels.settings import ChannelSettings
from sdr.seeds import complex_normal


class Rayleigh(Model):
    """Independent taps H_l ~ CN(0, p_l), with the powers p_l summing to 1."""

    keys: ClassVar[tuple[str, ...]] = ("taps", "tap_powers_db", "correlation")

    def __init__(self, settings: ChannelSettings, users: int, antennas: int) -> None:
        super().__init__(settings, users, antennas)
        weights = 10 ** (np.array(settings.tap_powers_db or [0.0] * settings.taps) / 10)
        self.powers = weights / weights.sum()
        self._divisors = np.sqrt(weights.sum() / weights)[:, None, None]
        self._profile = count_of(len(weights), "tap")
        if settings.tap_powers_db:
            self._profile += f" at {'/'.join(f'{db:g}' for db in settings.tap_powers_db)} dB"
        self.summary = f"Rayleigh channel of {self._profile}"

    def scatter(self, rng: np.random.Generator, block: int) -> Complex:
        white = complex_normal(rng, (len(self.powers), self.users, self.antennas))
        return np.asarray(correlate(white, self.settings.correlation) / self._divisors)


class Rician(Rayleigh):
    """Rayleigh taps with 1 / (K + 1) of the power, and a line of sight at tap 0 with the rest."""

    keys = (*Rayleigh.keys, "k_factor_db")

    def __init__(self, settings: ChannelSettings, users: int, antennas: int) -> None:
        super().__init__(settings, users, antennas)
        k_factor = 10 ** (settings.k_factor_db / 10)
        self._direct_power = k_factor / (k_factor + 1)
        self._divisors = self._divisors * np.sqrt(k_factor + 1)
        self.powers = self.powers / (k_factor + 1)
        self.powers[0] += self._direct_power
        self.summary = f"Rician channel (K = {settings.k_factor_db:g} dB) of {self._profile}"

    def draw(self, rng: np.random.Generator, block: int) -> Realisation:
        return with_line_of_sight(rng, self.scatter(rng, block), 0, self._direct_power)
