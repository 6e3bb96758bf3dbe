"""Measuring a real channel's taps, and sending slots through it with no equaliser.

Two bursts share neither a start time nor, between two radios, a carrier phase. So each data
burst is brought to the timing and phase of the sounding, by their preambles alone.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from precoder.arrays import Complex, Ints, Samples
from sdr.modem import sync
from sdr.modem.frame import MAX_SEGMENTS, PREAMBLE, SEGMENT, frame_for, known_symbols
from sdr.modem.receiver import LEAD, Burst

MAX_TAPS = 32
_AHEAD = 8  # symbols over which a pulse is heard before its centre
# A segment: silence, MAX_TAPS slots of history, _SLOTS slots, _AHEAD more, and silence again.
# The silence keeps the second antenna out of the pilots, where no equaliser could remove it.
_QUIET, _SLOTS = 12, 168
_OWN = _QUIET + MAX_TAPS
_SENT = (np.arange(SEGMENT) >= _QUIET) & (np.arange(SEGMENT) < _OWN + _SLOTS + _AHEAD)
BURST_SLOTS = MAX_SEGMENTS * _SLOTS
_REACH = 40  # symbols on each side of the strongest path that a sounding covers
_PROBE_SEGMENTS = 8
_FINE = 128  # timing steps in half a symbol


def probe(antennas: int) -> Complex:
    """The payload of a sounding burst, [antenna, symbol]."""
    count = _PROBE_SEGMENTS * SEGMENT
    symbols = np.stack([known_symbols("probe", count, antenna) for antenna in range(antennas)])
    return np.where(np.tile(_SENT, _PROBE_SEGMENTS), symbols, 0)


@functools.cache
def _probe_fit(antennas: int) -> tuple[Ints, Complex, Complex]:
    """The symbols that hear only the probe, its matrix [symbol, lag x antenna], and the inverse."""
    lags = 2 * _REACH + 1
    segments = probe(antennas).reshape(antennas, _PROBE_SEGMENTS, SEGMENT)
    windows = sliding_window_view(segments, lags, axis=2)[..., ::-1]
    matrix = windows.transpose(1, 2, 3, 0).reshape(-1, lags * antennas)
    at = frame_for(segments[0].size).payload_at.reshape(-1, SEGMENT)[:, _REACH:-_REACH]
    return at.ravel(), matrix, np.asarray(np.linalg.pinv(matrix), np.complex128)


def _response(samples: Samples, antennas: int) -> tuple[Complex, float]:
    """Least-squares taps [lag, user, antenna], and the power of the misfit over the signal's."""
    at, matrix, inverse = _probe_fit(antennas)
    heard = samples[:, 2 * (LEAD + at)].T
    taps = inverse @ heard
    fitted = matrix @ taps
    misfit = np.sum(np.abs(heard - fitted) ** 2) * len(at) / (len(at) - len(taps))
    response = taps.reshape(-1, antennas, len(samples)).transpose(0, 2, 1)
    return response, float(misfit / np.sum(np.abs(fitted) ** 2))


def _best_timing(samples: Samples, antennas: int, taps: int) -> float:
    """Where the first tap lies, in half symbols from the receiver's own timing."""
    on, between = (_response(samples[:, half:], antennas)[0] for half in (0, 1))
    halves = np.stack([on, between], axis=1).reshape(2 * len(on), -1)
    spectrum = scipy.fft.fft(halves, axis=0)
    padded = np.zeros((len(halves) * _FINE, halves.shape[1]), np.complex128)
    padded[: len(on)], padded[-len(on) :] = spectrum[: len(on)], spectrum[len(on) :]
    power = (np.abs(scipy.fft.ifft(padded, axis=0)) ** 2).sum(axis=1).reshape(len(on), 2 * _FINE)

    # Sample where the response is sparsest: paths that lie on the symbol grid stay single taps.
    step = int((np.sqrt(power).sum(axis=0) / np.sqrt(power.sum(axis=0))).argmin())
    held = sliding_window_view(power[:, step], taps).sum(axis=1)
    # Of the windows that hold about as much, the last: precoders need a strong first tap.
    first = int(np.flatnonzero(held >= 0.99 * held.max())[-1])
    return 2 * (first - _REACH) + step / _FINE


@dataclass(frozen=True)
class Sounding:
    """A measured channel: y_t = sum_l H_l x_{t-l} / sqrt(2N), as in the simulator."""

    taps: Complex
    """H, [tap, user, antenna], scaled to a mean power of 1 from an antenna to a user."""

    noise: float
    """The power of noise and distortion over that of the signal."""

    left_out: float
    """The share of the channel's power that lies outside the taps."""

    preamble: Samples
    """As heard at the taps' timing and phase, [user, half symbol]."""

    scale: float
    """What received samples are multiplied by to match the taps."""


def measure(burst: Burst, antennas: int, taps: int) -> Sounding:
    """The channel that a burst carrying `probe(antennas)` went through."""
    timing = _best_timing(burst.samples, antennas, taps)
    whole = round(timing / 2)
    response, noise = _response(sync.advance(burst.samples, timing - 2 * whole), antennas)
    first = min(max(_REACH + whole, 0), len(response) - taps)
    kept = response[first : first + taps]
    power = np.sum(np.abs(kept) ** 2)
    gain = float(np.sqrt(kept[0].size / power))
    aligned = sync.advance(burst.samples, timing + 2 * (first - _REACH - whole))
    return Sounding(
        taps=kept * gain,
        noise=noise,
        left_out=float(1 - power / np.sum(np.abs(response) ** 2)),
        preamble=aligned[:, 2 * LEAD : 2 * (LEAD + PREAMBLE)],
        scale=gain / float(np.sqrt(2 * antennas)),
    )


def lay_out(stream: Complex, first: int) -> Complex:
    """The payload [antenna, symbol] for a burst's worth of a block [slot, antenna], from `first`.

    Pilots interrupt the stream, so each segment repeats the slots around its own. The channel
    then gives what it would for an unbroken stream that starts from silence.
    """
    count = min(BURST_SLOTS, len(stream) - first)
    slot = np.arange(first, first + count, _SLOTS)[:, None] + np.arange(SEGMENT) - _OWN
    sent = (slot >= 0) & (slot < len(stream)) & _SENT
    return np.where(sent.ravel(), stream.take(slot.ravel(), axis=0, mode="clip").T, 0)


def pick_up(burst: Burst, sounding: Sounding, slots: int) -> Complex:
    """What the users heard of the `slots` that `lay_out` put in this burst, [slot, user]."""
    late, match = sync.locate(sounding.preamble, burst.samples[:, : 2 * (PREAMBLE + 2 * LEAD)])
    aligned = sync.advance(burst.samples, late)
    segments = frame_for(len(burst.payload)).payload_at.reshape(-1, SEGMENT)
    at = segments[:, _OWN : _OWN + _SLOTS].ravel()[:slots]
    return np.asarray(aligned[:, 2 * at].T * (sounding.scale * np.exp(-1j * np.angle(match))))
