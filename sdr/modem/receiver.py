"""From a capture that starts anywhere to the symbols of one burst.

Everything is estimated from the preambles and pilots. The payload is never sliced and never
used to fit anything, so the distortion on it is the radio's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from precoder.arrays import Complex, Ints, Samples
from sdr.modem import sync
from sdr.modem.frame import (
    CENTRE,
    NUMBER,
    PILOTS,
    PREAMBLE,
    SAMPLES_PER_SYMBOL,
    Frame,
    frame_for,
    known_symbols,
    pulse_spectrum,
)

MAX_CLOCK_OFFSET = 200e-6
_LEAD = 80  # symbols kept before a burst, and after the start of its repeat
_SETTLING = 1024  # samples at the start of a capture that are not trusted
_EDGE = 128  # the matched filter's reach in samples
_PAST, _FUTURE = 24, 12  # the equaliser's reach in symbols
_TAPS = 2 * (_PAST + _FUTURE)
_TOLERATED_ERROR = 0.01  # of the power of a group of known symbols, whatever the noise
_MOST_ERROR = 0.2  # an SNR of 6 dB: below that, noise cannot be told from lost samples
_BEFORE = _LEAD * SAMPLES_PER_SYMBOL + _EDGE
UNUSED_START = _SETTLING + _BEFORE
"""A burst that begins in this many first samples of a capture is not found."""


class MissedBurst(Exception):
    """The capture does not hold the burst. `reason` is `unheard`, `stale` or `broken`."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True)
class Burst:
    """A burst as it was received."""

    payload: Complex
    """The first antenna's symbols after the equaliser, near ±1±1j, [symbol]."""

    snr_db: float
    """Of the preamble after the equaliser."""

    carrier_offset: float
    """In cycles a sample."""

    clock_offset: float
    """How much faster the sender's clock runs, as a fraction."""


def _drift(frame: Frame) -> int:
    return int(frame.samples * MAX_CLOCK_OFFSET) + 8


def _span(frame: Frame) -> int:
    """Samples from before a preamble to after the number of the burst's repeat."""
    return frame.samples + (PREAMBLE + NUMBER) * SAMPLES_PER_SYMBOL + 2 * (_BEFORE + _drift(frame))


def capture_length(payload_symbols: int, starts: int | None = None) -> int:
    """Samples that are sure to hold a whole burst and the start of its repeat; a multiple of 8.

    The burst begins within `starts` samples after UNUSED_START; by default, within one period.
    """
    frame = frame_for(payload_symbols)
    starts = starts or frame.samples + _drift(frame)
    return -(-(_SETTLING + starts + _span(frame)) // 8) * 8


def matched(baseband: Samples) -> Samples:
    """[channel, sample] through the filter that is matched to the pulse."""
    return sync.filtered(baseband, pulse_spectrum(16 * _EDGE), _EDGE, _EDGE)


def _on_senders_clock(window: Samples, channel: int, frame: Frame) -> tuple[Samples, float]:
    """Matched filter, then two samples a symbol. The time between preambles gives the clock."""
    filtered = matched(window)
    length, drift = PREAMBLE * SAMPLES_PER_SYMBOL, _drift(frame)
    earliest = _BEFORE + frame.samples - drift
    late, _ = sync.locate(
        filtered[None, channel, _BEFORE : _BEFORE + length],
        filtered[None, channel, earliest : earliest + length + 2 * drift],
    )
    stretch = 1 + (late - drift) / frame.samples
    halves = np.arange(-2 * _LEAD, 2 * (frame.symbols + PREAMBLE + NUMBER + _LEAD))
    return sync.interpolate(
        filtered, _BEFORE + halves * (stretch * SAMPLES_PER_SYMBOL / 2)
    ), stretch


def _rows(samples: Samples, at: Ints) -> Samples:
    """What the equaliser sees for the symbols `at`, [..., tap]."""
    return np.asarray(sliding_window_view(samples, _TAPS)[2 * (at + _LEAD - _PAST)])


def _train(samples: Samples, at: Ints, wanted: Samples) -> tuple[Samples, float]:
    """The least-squares equaliser, and its error power over the symbols' power."""
    rows = _rows(samples, at)
    adjoint = rows.conj().T
    gram = (adjoint @ rows).astype(np.complex128)
    # Half-symbol taps leave the directions outside the signal's band free; a ridge pins them.
    gram[np.diag_indices(_TAPS)] += 1e-5 * gram.trace().real / _TAPS + 1e-20
    taps = np.linalg.solve(gram, adjoint @ wanted).astype(np.complex64)
    error = np.sum(np.abs(rows @ taps - wanted) ** 2) / (2 * (len(at) - _TAPS))
    return taps, float(error)


def _known_groups(frame: Frame) -> Ints:
    """Both preambles and the pilots between them, [group, symbol]."""
    preamble = np.arange(PREAMBLE).reshape(-1, PILOTS)
    return np.concatenate([preamble, frame.pilots_at, preamble + frame.symbols])


def _track_phase(samples: Samples, taps: Samples, frame: Frame) -> tuple[Samples, float]:
    """The rotation that undoes the phase seen at each group of known symbols, and its slope."""
    at = _known_groups(frame)
    seen = ((_rows(samples, at) @ taps) * frame.known[at % frame.symbols].conj()).sum(axis=1)
    times, phase = 2 * (_LEAD + at.mean(axis=1)), np.unwrap(np.angle(seen))
    if np.abs(np.diff(phase)).max() > np.pi / 4:  # one lost sample turns it by pi / 2
        raise MissedBurst("broken")
    rotation = sync.phasor(-np.interp(np.arange(len(samples)), times, phase))
    per_half_symbol = (phase[-1] - phase[0]) / (times[-1] - times[0]) / (2 * np.pi)
    return rotation, float(per_half_symbol * 2 / SAMPLES_PER_SYMBOL)


def _equalise(samples: Samples, taps: Samples) -> Samples:
    """Every symbol from the frame's first on."""
    tail = samples[2 * (_LEAD - _PAST) :]
    even, odd = (np.convolve(tail[i::2], taps[i::2][::-1], "valid") for i in (0, 1))
    return np.asarray(even + odd)


def demodulate(
    capture: Samples, payload_symbols: int, number: int, starts: int | None = None
) -> Burst:
    """Burst `number` out of `capture_length` samples of its repeats, [channel, sample].

    Raises:
        MissedBurst: There is no burst, another one, or one with samples missing.
    """
    frame = frame_for(payload_symbols)
    if capture.shape[1] < capture_length(payload_symbols, starts):
        raise MissedBurst("broken")
    channel, start, offset = sync.find_preamble(
        capture[:, UNUSED_START:], starts or frame.samples + _drift(frame)
    )
    window = capture[:, _SETTLING + start :][:, : _span(frame)]
    window = window - window.mean(axis=1, keepdims=True)
    window *= sync.tone(-CENTRE - offset, window.shape[1])
    samples, stretch = _on_senders_clock(window, channel, frame)

    first = np.arange(PREAMBLE)
    taps, noise = _train(samples[channel], first, frame.known[first])
    if not noise < _MOST_ERROR:
        raise MissedBurst("unheard")
    if abs(stretch - 1) > MAX_CLOCK_OFFSET + 0.4 / frame.samples:  # no clock is so far off
        raise MissedBurst("broken")
    rotation, residual_offset = _track_phase(samples[channel], taps, frame)
    samples *= rotation

    both = np.concatenate([first, first + frame.symbols])
    wanted = frame.known[both % frame.symbols]
    symbols = _equalise(samples[channel], _train(samples[channel], both, wanted)[0])
    symbols /= np.vdot(wanted, symbols[both]) / (2 * len(both))  # least squares shrinks them

    # Lost samples or brief interference leave one preamble whole, which shows the true noise.
    noise = min(noise, _train(samples[channel], first + frame.symbols, frame.known[first])[1])
    at = _known_groups(frame)
    errors = np.mean(np.abs(symbols[at] - frame.known[at % frame.symbols]) ** 2, axis=1) / 2
    if not errors.max() < _TOLERATED_ERROR + 15 * noise / (1 - noise):
        raise MissedBurst("broken")
    signature = known_symbols("number", NUMBER, number)
    for field in (symbols[PREAMBLE:], symbols[frame.symbols + PREAMBLE :]):
        # 1 for this number; for any other, 0 with a standard deviation of 0.09.
        if not np.vdot(signature, field[:NUMBER]).real / (2 * NUMBER) > 0.6:
            raise MissedBurst("stale")
    payload = symbols[frame.payload_at[:payload_symbols]].astype(np.complex128)
    snr_db = float(10 * np.log10((1 - noise) / max(noise, 1e-12)))
    return Burst(payload, snr_db, offset + residual_offset, 1 / stretch - 1)
