"""One user's symbol timing, noise floor and window of taps.

Taps, paths and frequency responses all come here as a frequency response, so one physical channel
gets one timing in whichever form it was saved. With p(t) the power of the impulse response at
delay t, summed over antennas, the user is sampled at the phase u that minimises

    J(u) = sum_l sqrt(p(l + u) + epsilon).

The total power does not depend on u, so the least J is the response with the fewest significant
taps. A single path lands on one tap, and taps that are already one symbol apart stay as they are.
"""

from dataclasses import dataclass

import numpy as np

from precoder.arrays import Bits, Complex, Floats, Ints
from sdr.channels.timing import main_tap

FAINT_TAP = 1e-3
"""A tap at either end is trimmed only if it has less than this share of its user's power..."""

TRIMMED_SHARE = 0.01
"""...and only until this share has been trimmed from that end."""

_EPSILON = 1e-4  # of the user's power: far tails, whose number depends on the form, do not count
_LEAST_TAPS_FOR_NOISE = 32
_FALSE_ALARM_EXPONENT = 20.0  # noise passes for a tap with probability under exp(-20)


@dataclass(frozen=True)
class Arrival:
    """Where one user's taps are, in one realisation."""

    delay: float
    """The main tap's delay in symbols, in the file's own time."""

    powers: Floats
    """The power of each tap of one period of the response; 0 where there is only noise."""

    main: int
    """The main tap's place in `powers`."""

    before: int
    """How many taps before the main one the user needs."""

    after: int
    """How many taps after the main one the user needs."""

    noise: float
    """The power of the noise floor in each tap; 0 if there is none."""

    def holds(self, lags: Ints) -> Bits:
        """Which of the taps this far from the main one are channel, and not noise or a repeat."""
        if self.noise:
            return (lags >= -self.before) & (lags <= self.after)
        return (lags >= -self.main) & (lags < len(self.powers) - self.main)


def frequencies(count: int) -> Floats:
    """The frequency of each FFT bin, in symbol rates."""
    return np.asarray(np.fft.fftfreq(count), np.float64)


def oversampled(response: Complex) -> Complex:
    """The impulse response at every half symbol. [..., bin] -> [..., 2 x bin]."""
    count = response.shape[-1]
    padded = np.zeros((*response.shape[:-1], 2 * count), np.complex128)
    padded[..., np.rint(frequencies(count) * count).astype(int)] = response
    return np.asarray(2 * np.fft.ifft(padded))


def mean_power(values: Complex) -> Floats:
    """[antenna, ...] -> [...]."""
    return np.asarray(np.mean(values.real**2 + values.imag**2, axis=0), np.float64)


def noise_threshold(antennas: int) -> float:
    """The factor by which a tap must exceed the noise floor (a bound on the gamma law's tail)."""
    ratio = _FALSE_ALARM_EXPONENT / antennas
    return float(1 + np.sqrt(2 * ratio) + ratio)


def noise_floor(response: Complex) -> tuple[float, bool]:
    """The floor's power in each tap, and whether any tap stands out of it. [antenna, bin].

    A floor is flat: the quieter four eighths of the delays lie within 3 dB of each other. A Hann
    window first removes the pulse's tails, which are flat too when far from their path.
    """
    antennas, count = response.shape
    if count < _LEAST_TAPS_FOR_NOISE:
        return 0.0, True
    window = np.cos(np.pi * frequencies(count)) ** 2
    powers = mean_power(np.fft.ifft(response * window)) / np.mean(window**2)
    quiet = np.sort([part.mean() for part in np.array_split(powers, 8)])[:4]
    spread = 1 + 8 / np.sqrt(antennas * count / 8)  # what chance alone gives
    if quiet[3] > max(2, spread) * quiet[0] or quiet[3] < 1e-12 * powers.max():
        return 0.0, True
    floor = float(quiet[2:].mean())
    return floor, bool(powers.max() > max(10, noise_threshold(antennas)) * floor)


def sampling_phase(response: Complex, noise: float = 0.0) -> tuple[float, Floats]:
    """The phase u in symbols that minimises J, and the tap powers p(l + u). [antenna, bin]."""
    count = response.shape[1]
    # p has twice the response's bandwidth, so its values at half symbols give it everywhere.
    spectrum = np.fft.fft(mean_power(oversampled(response))) / 2
    lags = np.arange(count) / count
    epsilon = max(_EPSILON * spectrum[0].real, 10 * noise)

    def powers(phases: Floats) -> Floats:
        turns = 2j * np.pi * phases[:, None]
        folded = np.exp(turns * lags) * (spectrum[:count] + np.exp(-turns) * spectrum[count:])
        return np.asarray(np.maximum(np.fft.ifft(folded).real, 0))

    def cost(phases: Floats) -> Floats:
        return np.asarray(np.sum(np.sqrt(powers(phases) + epsilon) - np.sqrt(epsilon), axis=1))

    best = 0.0
    for step, reach in ((1 / 16, 8), (1 / 96, 4), (1 / 576, 4)):
        phases = best + step * np.arange(-reach, reach + 1)
        best = float(phases[np.argmin(cost(phases))])
    if abs(best) < 0.1:  # for a gain this small, leave the file's own taps exactly as they are
        as_saved, moved = cost(np.array([0, best]))
        best = 0.0 if as_saved < 1.005 * moved else best
    return best, powers(np.array([best]))[0]


def _start_of_period(powers: Floats, quiet: Bits) -> int:
    """Where a circular response begins: in the middle of its longest quiet stretch."""
    count, loud = len(powers), np.flatnonzero(~quiet)
    if not quiet.any():
        return int(np.argmin(powers)) + 1 if powers.min() < 0.1 * powers.max() else 0
    gaps = np.diff(loud, append=loud[0] + count)
    longest = len(gaps) - 1 - int(np.argmax(gaps[::-1]))
    return int(loud[longest] + (gaps[longest] + 1) // 2) % count


def taps_needed(shares: Floats) -> int:
    """How many of these taps, which lead away from the main tap, may not be trimmed.

    >>> taps_needed(np.array([0.2, 0.0, 0.01, 0.0005, 0.0001]))
    3
    """
    rest = np.cumsum(shares[::-1])[::-1]
    needed = np.flatnonzero((shares >= FAINT_TAP) | (rest > TRIMMED_SHARE))
    return int(needed[-1]) + 1 if len(needed) else 0


def synchronise(response: Complex, noise: float = 0.0) -> Arrival:
    """Find the taps of a response [antenna, bin] whose floor has the power `noise` in each tap."""
    return locate(*sampling_phase(response, noise), noise, len(response))


def locate(phase: float, powers: Floats, noise: float, antennas: int) -> Arrival:
    """The main tap and the window, in one period of taps that were sampled at this phase."""
    count = len(powers)
    powers = np.where(powers < min(noise * noise_threshold(antennas), powers.max()), 0, powers)
    start = _start_of_period(powers, powers < min(FAINT_TAP * powers.sum(), 0.1 * powers.max()))
    powers = np.roll(powers, -start)
    main, shares = int(main_tap(powers)), powers / powers.sum()
    before, after = taps_needed(shares[:main][::-1]), taps_needed(shares[main + 1 :])
    early = count // 8  # a main tap this near the period's end has a small negative delay
    delay = (start + main + early) % count - early + phase
    return Arrival(delay, powers, main, before, after, noise)


def delayed(response: Complex, delay: float) -> Complex:
    """One period of taps, the first of them at this delay. [antenna, bin] -> [antenna, tap]."""
    return np.fft.ifft(response * np.exp(2j * np.pi * frequencies(response.shape[1]) * delay))
