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
    locate,
    mean_power,
    noise_floor,
    sampling_phase,
    synchronise,
)

_ODD_FFT_SIZES: list[int] = sorted(
    3**power * factor for power in range(24) for factor in (1, 5, 7, 35)
)
_TAIL_SHARE = 0.02  # a pulse has less than this in any tap from the third on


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

    noise: float = 0.0
    """The whole power of the noise floor."""

    featureless: bool = False
    """Whether all delays have about the same power: only noise, or many equal taps."""

    def taps(self, before: int, after: int) -> Complex:
        """The taps from `before` the main one to `after` it, [tap, antenna]."""
        lags = np.arange(-before, after + 1)
        return np.asarray((self.sample(lags) * self.arrival.holds(lags)).T)


def _period(span: float) -> int:
    """An FFT size in which the gap after the last tap is longer than any gap between taps.

    It is odd, so that no bin lies on the band's edge, where a fractional delay makes a step.
    """
    return next(count for count in _ODD_FFT_SIZES if count >= 2 * span + 32)


def _periodic(taps: Complex, first: int = 0) -> Callable[[Ints], Complex]:
    return lambda lags: taps[:, (first + lags) % taps.shape[1]]


def from_response(response: Complex, unused: Bits) -> UserChannel:
    """From a frequency response [antenna, bin] in FFT order, whose `unused` bins are filled."""
    if unused.any():
        response = fill(response, unused)
    noise, stands_out = noise_floor(response)
    arrival = synchronise(response, noise * stands_out)
    return UserChannel(
        arrival,
        lambda lags: _periodic(delayed(response, arrival.delay))(lags),
        noise=arrival.noise * len(unused),
        featureless=not stands_out,
    )


def _lost_tail(taps: Complex, period: int) -> Complex:
    """If the taps end in a pulse's tail, c (-1)^l / l, the rest of it, folded into one period.

    Tools cut the tails after a few taps. A fractional shift would spread that cut over many taps.
    """
    count, last = taps.shape[1], taps[:, -3:]
    norms = np.linalg.norm(last, axis=0)
    faint = count >= 6 and norms[2] ** 2 < _TAIL_SHARE * np.vdot(taps, taps).real
    falls = faint and 0.5 * norms[1] < norms[2] < norms[1] < norms[0]
    products = np.sum(last[:, 1:] * last[:, :-1].conj(), axis=0).real
    if not (falls and np.all(products < -0.9 * norms[1:] * norms[:-1])):
        return np.zeros((len(taps), period), np.complex128)
    distance = min(norms[1] / (norms[1] - norms[2]), count)  # of the last tap from the paths
    steps = np.arange(1, 16 * period)
    tail = np.bincount(
        (count - 1 + steps) % period, (-1.0) ** steps * distance / (distance + steps)
    )
    return np.asarray(last[:, 2:] * tail)


def from_taps(taps: Complex, circular: bool) -> UserChannel:
    """From taps [antenna, tap]. If they are `circular`, the last one comes before the first."""
    antennas, count = taps.shape
    response, padded = np.fft.fft(taps), taps
    noise, stands_out = noise_floor(response)
    noise *= stands_out
    if not circular:
        period = _period(count)
        padded = np.pad(taps, [(0, 0), (0, period - count)])
        early = _lost_tail(taps[:, ::-1], period)[:, (count - 1 - np.arange(period)) % period]
        response = np.fft.fft(early + padded + _lost_tail(taps, period))
    phase, powers = sampling_phase(response, noise)
    arrival = locate(phase, powers if phase else mean_power(padded), noise, antennas)
    if phase:
        sample = _periodic(delayed(response, arrival.delay))
    else:  # the file's own values, exactly
        sample = _periodic(padded, int(arrival.delay))
    return UserChannel(arrival, sample, noise=noise * count, featureless=not stands_out)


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


def wraps_round(taps: Complex) -> bool:
    """Whether taps [user, antenna, tap] are one period of an inverse FFT.

    Then a pulse's tail runs on from the last tap into the first. Before an early path it rises
    towards the array's end; far from any path it only changes sign from tap to tap.

    >>> wraps_round(np.fft.ifft(np.exp(-1j * np.pi * np.fft.fftfreq(64)))[None, None])
    True
    >>> wraps_round(np.array([[[1.0, *[0.01] * 30, 0.5]]], complex))
    False
    """
    powers = np.sum(np.abs(taps) ** 2, axis=(0, 1))
    if len(powers) < 16 or not powers.all():
        return False
    rising = powers[-1] > powers[-2] and min(powers[0], powers[-2]) > 2 * np.median(powers)
    runs_on = np.sum(np.abs(taps[..., 0] + taps[..., -1]) ** 2) < 0.1 * powers[0]
    return bool(rising or (runs_on and powers[0] < _TAIL_SHARE * powers.sum()))
