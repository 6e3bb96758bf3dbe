"""One user's channel, saved as taps, paths or a frequency response, as taps round its main tap."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from precoder.arrays import Bits, Complex, Floats, Ints
from precoder.limits import MAX_TAPS
from sdr.channels.alignment.subcarriers import fill
from sdr.channels.alignment.synchronise import (
    Arrival,
    delayed,
    frequencies,
    mean_power,
    noise_floor,
    synchronise,
)


@dataclass(frozen=True)
class UserChannel:
    """One user's channel in one realisation."""

    arrival: Arrival

    sample: Callable[[Ints], Complex]
    """The taps at these distances from the main tap, [antenna, tap]."""

    origin: float = 0.0
    """What must be added to `arrival.delay` to give the time of flight."""

    reached: float = 1.0
    """The share of the power that is in `arrival`; paths too far away for any window are not."""

    featureless: bool = False
    """Whether all delays have about the same power: only noise, or many equal taps."""

    def taps(self, before: int, after: int) -> Complex:
        """The taps from `before` the main one to `after` it, [tap, antenna]."""
        lags = np.arange(-before, after + 1)
        return np.asarray((self.sample(lags) * self.arrival.holds(lags)).T)


def _period(span: float) -> int:
    """An FFT size in which the gap after the last tap is longer than any gap between taps."""
    return 1 << int(np.ceil(np.log2(2 * span + 32)))


def _periodic(taps: Complex, first: int = 0) -> Callable[[Ints], Complex]:
    return lambda lags: taps[:, (first + lags) % taps.shape[1]]


def _synchronised(response: Complex, measured: Complex) -> tuple[Arrival, bool]:
    noise, stands_out = noise_floor(measured)
    return synchronise(response, noise if stands_out else 0.0), not stands_out


def from_response(response: Complex, unused: Bits) -> UserChannel:
    """From a frequency response [antenna, bin] in FFT order, whose `unused` bins are filled."""
    if unused.any():
        response = fill(response, unused)
    arrival, featureless = _synchronised(response, response)
    return UserChannel(
        arrival,
        lambda lags: _periodic(delayed(response, arrival.delay))(lags),
        featureless=featureless,
    )


def from_taps(taps: Complex, circular: bool) -> UserChannel:
    """From taps [antenna, tap]. If they are `circular`, the last one comes before the first."""
    count = taps.shape[1]
    padded = taps if circular else np.pad(taps, [(0, 0), (0, _period(count) - count)])
    response = np.fft.fft(padded)
    arrival, featureless = _synchronised(response, response if circular else np.fft.fft(taps))
    if arrival.delay.is_integer():  # the file's own values, free of the FFT's rounding
        sample = _periodic(padded, int(arrival.delay))
    else:
        sample = _periodic(delayed(response, arrival.delay))
    return UserChannel(arrival, sample, featureless=featureless)


def as_saved(taps: Complex) -> UserChannel:
    """Taps [antenna, tap] with nothing moved or trimmed."""
    return UserChannel(Arrival(0.0, mean_power(taps), 0, 0, taps.shape[1] - 1, 0), _periodic(taps))


def from_paths(gains: Complex, delays: Floats) -> UserChannel:
    """From gains [antenna, path] and delays in symbols, [antenna or 1, path]."""
    powers = np.abs(gains) ** 2
    origin = float(np.broadcast_to(delays, gains.shape).flat[np.argmax(powers)])
    near = (np.abs(delays - origin) < MAX_TAPS) & (gains != 0)
    gains = gains * near
    lags = np.where(near if len(delays) > 1 else near.any(axis=0), delays - origin, 0)

    def summed(shape: Callable[[Floats], Floats | Complex]) -> Complex:
        if len(lags) == 1:
            return np.asarray(gains @ shape(lags.T))
        return np.array([row @ shape(own[:, None]) for row, own in zip(gains, lags, strict=True)])

    count = _period(float(np.ptp(lags)))
    response = summed(lambda lag: np.exp(-2j * np.pi * lag * frequencies(count)))
    if not response.any():  # paths that cancel exactly
        response[:] = np.sqrt(np.finfo(float).tiny)
    arrival = synchronise(response)
    wraps = np.rint((arrival.delay - (lags.min() + lags.max()) / 2) / count) * count
    return UserChannel(
        arrival,
        lambda taps: summed(lambda lag: np.sinc(taps + arrival.delay - wraps - lag)),
        origin - wraps,
        float(powers[near].sum() / powers.sum()),
    )


def wraps_round(powers: Floats) -> bool:
    """Whether taps with these mean powers are one period of an inverse FFT.

    Then the tails before an early path lie at the array's end, and rise towards it. If both ends
    are quiet, the answer changes only the far tails.

    >>> wraps_round(np.abs(np.fft.ifft(np.exp(-1j * np.pi * np.fft.fftfreq(64)))) ** 2)
    True
    >>> wraps_round(np.array([1.0, *[0.001] * 30, 0.5]))
    False
    """
    if len(powers) < 16 or not powers.all():
        return False
    rising = powers[-1] > powers[-2] and min(powers[0], powers[-2]) > 2 * np.median(powers)
    return bool(rising or max(powers[0], powers[-1]) < 0.01 * powers.max())
