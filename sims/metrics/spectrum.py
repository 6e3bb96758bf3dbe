"""The spectrum that the antennas radiate, and how much of it lies out of band."""

from dataclasses import dataclass

import numpy as np

from precoder.arrays import Complex, Floats

_SHOWN_BINS = 64


@dataclass(frozen=True)
class Spectrum:
    """S(f) = P(f) sinc^2(f), for DACs that hold each value for one symbol; f in symbol rates.

    P, the periodogram of the slots, repeats with period 1. The band is |f| < 1/2.
    """

    periodogram: Floats
    """P at f = 0, 1 / size, 2 / size, ..., with mean 1."""

    def share(self, band: int) -> float:
        """The part of all power that lies within 1/2 of f = `band`."""
        folded = np.fft.fftfreq(len(self.periodogram))
        gains = np.sinc(band + folded) ** 2
        gains[len(gains) // 2] = np.mean(np.sinc(band + np.array([-0.5, 0.5])) ** 2)  # both edges
        return float(np.mean(self.periodogram * gains))

    @property
    def out_of_band(self) -> float:
        """The part of all power that lies outside the band."""
        return 1 - self.share(0)

    @property
    def aclr_db(self) -> float:
        """The band's power over that of the stronger adjacent band."""
        return float(10 * np.log10(self.share(0) / max(self.share(-1), self.share(1))))

    def density(self, frequencies: Floats) -> Floats:
        """S at these frequencies, with P smoothed over 1/64 of the band."""
        size = len(self.periodogram)
        reach = size // (2 * _SHOWN_BINS)
        bins = np.rint(frequencies * size).astype(int)[:, None] + np.arange(-reach, reach + 1)
        return np.asarray(self.periodogram[bins % size].mean(axis=1) * np.sinc(frequencies) ** 2)


def spectrum_of(blocks: list[Complex]) -> Spectrum:
    """The mean spectrum of these blocks of equal length, each [slot, antenna], over antennas."""
    size = max(512, 4 * len(blocks[0]))
    power = np.zeros(size)
    for block in blocks:
        for first in range(0, block.shape[1], 64):
            power += np.sum(np.abs(np.fft.fft(block[:, first : first + 64], size, 0)) ** 2, axis=1)
    if not power.any():
        raise ValueError("the antennas send nothing, so there is no spectrum; check the channel")
    return Spectrum(power / power.mean())
