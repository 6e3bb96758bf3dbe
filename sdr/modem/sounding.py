"""Measuring a real channel's taps, and receiving slots through it with no equaliser.

Two bursts share neither a start time nor, between two radios, a carrier phase. So each data
burst is brought to the timing and common phase of the sounding, by their probes alone.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from precoder.arrays import Complex, Floats, Samples
from sdr.modem import sync
from sdr.modem.array_frame import GUARD, SEGMENT, WINDOW, random_beam
from sdr.modem.array_receiver import ArrayBurst

_FINE = 256  # timing steps in a symbol
_BEAMS = 16


@dataclass(frozen=True)
class Sounding:
    """A measured channel: y_t = sum_l H_l x_{t-l} / sqrt(2N) + noise, as in the simulator."""

    taps: Complex
    """H, [tap, user, antenna], scaled to a mean power of 1 from an antenna to a user."""

    noise: Floats
    """Each user's noise variance, which is 1 / SNR."""

    error: float
    """The variance of the error in each entry of `taps`."""

    left_out: float
    """The share of the channel's power that lies outside the taps."""

    probes: Samples
    """As received at the taps' timing and phase, [user and segment, half symbol]."""

    gain: float
    """What the raw estimates were multiplied by to give `taps`."""

    @property
    def powers(self) -> Floats:
        """Each tap's mean power, without that of the estimation error."""
        return np.maximum(_profile(self.taps) - self.error, 1e-12)

    @property
    def beam(self) -> Complex:
        """Antenna weights with which markers reach the users well."""
        beams = np.stack([random_beam(self.taps.shape[2], n) for n in range(_BEAMS)])
        return np.asarray(beams[(np.abs(self.taps @ beams.T) ** 2).sum(axis=(0, 1)).argmax()])


def _taps_at(burst: ArrayBurst, timing: float, before: int = 0) -> Samples:
    """The raw taps [lag, user, antenna] from lag `-before` on.

    Lag 0 lies `timing` symbols after the burst's own timing.
    """
    frame = burst.frame
    probes = burst.at(frame.segments_at[: frame.probes] + timing)
    return frame.taps_from(np.roll(probes, before, axis=-1))


def _profile(taps: Samples | Complex) -> Floats:
    return np.asarray(np.mean(taps.real**2 + taps.imag**2, axis=(1, 2)), np.float64)


def _best_timing(burst: ArrayBurst, count: int, floor: float, slack: float) -> float:
    """Where the first of `count` taps lies, in symbols from the burst's own timing."""
    quarters = [_taps_at(burst, quarter / 4, WINDOW // 2) for quarter in range(4)]
    coarse = np.stack([_profile(taps) for taps in quarters], axis=1).ravel()
    fine = scipy.fft.irfft(scipy.fft.rfft(coarse), WINDOW * _FINE) * (_FINE / 4)
    power = fine.reshape(WINDOW, _FINE) - floor
    power[power < 3 * floor / np.sqrt(quarters[0][0].size)] = 0
    # Sample where the response is sparsest: paths that lie on the symbol grid stay single taps.
    total = power.sum(axis=0) + 1e-30
    step = int(((np.sqrt(power).sum(axis=0) + 1e-9 * np.sqrt(total.max())) / total).argmin())
    held = np.convolve(power[:, step], np.ones(count))[count - 1 :]
    first = int(np.flatnonzero(held >= (1 - slack) * held.max())[-1])
    return first - WINDOW // 2 + step / _FINE


def _probes_at(burst: ArrayBurst, timing: float, reach: int = 0) -> Samples:
    halves = np.arange(-2 * reach, 2 * (SEGMENT + reach)) / 2
    starts = burst.frame.segments_at[: burst.frame.probes, :1]
    return burst.at(starts + timing + halves).reshape(-1, len(halves))


def measure(burst: ArrayBurst, count: int, slack: float = 0.001) -> Sounding:
    """The strongest `count` consecutive taps of the channel that a burst went through.

    They start as late as they can without losing more than the share `slack` of their power.
    """
    noise = burst.noise
    floor = float(noise.mean()) * burst.frame.noise_gain
    timing = _best_timing(burst, count, floor, slack)
    before = (WINDOW - count) // 2
    response = _taps_at(burst, timing, before)
    profile, kept = _profile(response) - floor, slice(before, before + count)
    power = max(profile[kept].sum(), floor, 1e-30)
    outside = max(profile.sum() - power, 0.0)
    gain = float(power**-0.5)
    return Sounding(
        taps=response[kept].astype(np.complex128) * gain,
        noise=noise * gain**2 / (2 * burst.frame.antennas),
        error=floor * gain**2,
        left_out=float(outside / (power + outside)),
        probes=_probes_at(burst, timing),
        gain=gain,
    )


def pick_up(burst: ArrayBurst, sounding: Sounding, tap: int = 0) -> tuple[Complex, float]:
    """The data slots of a burst, [slot, user], and the channel's drift since the sounding.

    The receivers sample at `tap`, so slot t is y_{t + tap}. The drift is the power of the change
    in the taps over the power of the taps. The errors of both estimates are subtracted, so in
    noise it can come out slightly below zero.
    """
    frame = burst.frame
    late, match = sync.locate(sounding.probes, _probes_at(burst, 0, GUARD))
    timing, gain = late / 2 - GUARD, sounding.gain * np.exp(-1j * np.angle(match))
    count = len(sounding.taps)
    change = _profile(_taps_at(burst, timing)[:count] * gain - sounding.taps).sum()
    errors = sounding.error + float(burst.noise.mean()) * frame.noise_gain * sounding.gain**2
    slots = burst.at(frame.data_at + tap + timing).T * (gain / np.sqrt(2 * frame.antennas))
    return np.asarray(slots, np.complex128), float(change - count * errors)
