"""Finding a burst of `array_frame` in a capture, and sampling it on the sender's clock.

Only the markers are used, by correlation, so this works at an SNR far below 0 dB and needs no
equaliser. All receive channels are taken to share one clock and one oscillator.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from precoder.arrays import Floats, Samples
from sdr.modem import sync
from sdr.modem.array_frame import GUARD, MARKER, SPACING, WORD, ArrayFrame, marker_word
from sdr.modem.frame import CENTRE, SAMPLES_PER_SYMBOL
from sdr.modem.receiver import MAX_CLOCK_OFFSET, UNUSED_START, MissedBurst, matched

_MAX_CARRIER_OFFSET = 0.08  # cycles a sample
_LAGS = 2 * GUARD  # half symbols on each side of the strongest path
# The SNR that a marker needs after correlation, summed over the users. With two clocks it must
# also tell carrier offsets apart that differ by a whole turn from one marker to the next.
_LEAST_SNR_ONE_CLOCK, _LEAST_SNR_TWO_CLOCKS = 100.0, 400.0
_MARGIN = 4 * GUARD * SAMPLES_PER_SYMBOL


@dataclass(frozen=True)
class ArrayBurst:
    """A burst as it was received."""

    frame: ArrayFrame
    carrier_offset: float
    """In cycles a sample."""

    clock_offset: float
    """How much faster the sender's clock runs, as a fraction."""

    filtered: Samples
    """After the matched filter, [user, sample]."""

    origin: float
    """Where the frame's first symbol lies in `filtered`, by about the strongest path."""

    phases: Floats
    """The carrier's phase at each marker."""

    def at(self, symbols: NDArray[Any]) -> Samples:
        """What the users received at these times of the frame, [user, *symbols.shape]."""
        times = symbols.ravel()
        step = SAMPLES_PER_SYMBOL / (1 + self.clock_offset)
        values = sync.interpolate(self.filtered, self.origin + step * times)
        places = (times - self.frame.words_at[0] - WORD) / SPACING
        before = np.clip(places.astype(np.intp), 0, len(self.phases) - 2)
        phase = self.phases[before] + (places - before) * np.diff(self.phases)[before]
        values *= sync.phasor(-phase)
        return values.reshape(len(values), *symbols.shape)

    @functools.cached_property
    def marker_powers(self) -> tuple[Floats, Floats]:
        """Half the power of each marker's difference from the next, [user, pair], which is the
        noise variance; and the markers' own power, [user]."""
        markers = self.at(self.frame.words_at[:, None] + np.arange(2 * WORD))
        changes = np.mean(np.abs(np.diff(markers, axis=1)) ** 2, axis=2) / 2
        return changes, np.mean(np.abs(markers) ** 2, axis=(1, 2))

    @property
    def noise(self) -> Floats:
        """Each user's noise variance."""
        return np.asarray(self.marker_powers[0].mean(axis=1), np.float64)

    @property
    def snr_db(self) -> float:
        """The power of the probes over that of the noise, for all users together."""
        total = np.mean(np.abs(self.at(self.frame.segments_at[0])) ** 2)
        return float(10 * np.log10(max(total / (self.noise.mean() + 1e-12 * total) - 1, 1e-3)))


def _drift(frame: ArrayFrame) -> int:
    return int(frame.samples * MAX_CLOCK_OFFSET) + 8


def array_capture_length(frame: ArrayFrame, starts: int | None = None) -> int:
    """As `capture_length`, for a burst of all antennas."""
    starts = starts or frame.samples + _drift(frame)
    return -(-(UNUSED_START + starts + frame.samples + _drift(frame) + _MARGIN) // 8) * 8


def _words_pattern(number: int) -> Samples:
    """A marker's two words at two samples a symbol."""
    pattern = np.zeros(4 * WORD, np.complex64)
    pattern[::2] = np.tile(marker_word(number), 2)
    return pattern


def _search_carrier(capture: Samples, number: int) -> float:
    """The carrier offset at which some marker of [user, sample] is best correlated."""
    piece = capture[:, UNUSED_START:][:, : (SPACING + 2 * MARKER) * SAMPLES_PER_SYMBOL]
    loudest = np.argsort(piece.var(axis=1))[-2:]
    piece = piece[loudest] - piece[loudest].mean(axis=1, keepdims=True)
    bins = 16384
    spectra = scipy.fft.fft(piece, bins)
    # One sample a symbol is enough here: only the flat part of the band is used.
    band = np.arange(-bins // 8, bins // 8)
    pattern = scipy.fft.fft(np.tile(marker_word(number), 2), len(band))[band].conj()
    reach = int(_MAX_CARRIER_OFFSET * bins) + 8
    shifts = np.arange(-reach, reach, 4)
    best = []
    for some in np.array_split(shifts, 16):
        cross = spectra[:, round(CENTRE * bins) + some[:, None] + band] * pattern
        best.append((np.abs(scipy.fft.ifft(cross, overwrite_x=True)) ** 2).sum(axis=0).max(axis=1))
    return float(shifts[np.concatenate(best).argmax()] / bins)


def _find_first_word(filtered: Samples, frame: ArrayFrame, number: int, starts: int) -> int:
    """The sample at which the first marker's first word begins, by its strongest path."""
    halves = np.ascontiguousarray(filtered[:, ::2])
    pattern = _words_pattern(number)
    match = sync.filtered(halves, scipy.fft.fft(pattern, 8192).conj(), 0, len(pattern))
    # Precoded data can be far stronger than a marker, so compare with the local energy.
    energy = np.cumsum((np.abs(halves) ** 2).sum(axis=0), dtype=np.float64)
    local = energy[len(pattern) :] - energy[: -len(pattern)]
    score = (np.abs(match[:, : len(local)]) ** 2).sum(axis=0) / (local + 1e-6 * local.max() + 1e-30)
    slack = _drift(frame) // 2
    nearby = sliding_window_view(score, 2 * slack + 1).max(axis=1)
    earliest = UNUSED_START // 2 - slack
    total = sum(nearby[earliest + 2 * at :][: starts // 2] for at in frame.words_at)
    low = earliest + 2 * int(frame.words_at[0]) + int(np.argmax(total))
    return 2 * (low + int(score[low : low + 2 * slack + 1].argmax()))


def _marker_responses(filtered: Samples, frame: ArrayFrame, number: int, first: int) -> Samples:
    """The impulse response that each word shows, [marker, word, user, half symbol]."""
    starts = first + SAMPLES_PER_SYMBOL * (frame.words_at - frame.words_at[0])
    words = filtered[:, starts[:, None] + np.arange(0, 2 * WORD * SAMPLES_PER_SYMBOL, 2)]
    spectra = scipy.fft.fft(words.reshape(len(filtered), -1, 2, 2 * WORD).transpose(1, 2, 0, 3))
    responses = scipy.fft.ifft(spectra / np.tile(scipy.fft.fft(marker_word(number)), 2))
    return np.asarray(np.roll(responses, _LAGS, axis=-1))


def _synchronise(
    capture: Samples, frame: ArrayFrame, number: int, starts: int, offset: float, one_clock: bool
) -> ArrayBurst:
    window = capture - capture.mean(axis=1, keepdims=True)
    window *= sync.tone(-CENTRE - offset, window.shape[1])
    filtered = matched(window)
    first = _find_first_word(filtered, frame, number, starts)
    words = _marker_responses(filtered, frame, number, first)

    # Lags that no path reaches show the noise. Paths are the lags that stand out from it.
    power = np.abs(words.mean(axis=1)) ** 2
    floor = power[..., 2 * _LAGS :].mean(axis=(0, 2))[:, None] + 1e-30
    words, power = words[..., : 2 * _LAGS], power[..., : 2 * _LAGS]
    paths = power.mean(axis=0) > floor * (1 + 12 / frame.markers)
    snr = ((power - floor) * paths).sum(axis=(1, 2)) / 2 / floor.mean()
    least = _LEAST_SNR_ONE_CLOCK if one_clock else _LEAST_SNR_TWO_CLOCKS
    if not snr.mean() > least:
        raise MissedBurst("unheard")
    if snr.min() < 0.4 * snr.max():
        raise MissedBurst("broken")

    # The turn from a marker's first word to its second says how many turns lie between markers.
    turn = float(np.angle(np.vdot(words[:, 0] * paths, words[:, 1])))
    if one_clock and abs(turn) < 7 / np.sqrt(snr.sum()):
        turn = 0.0
    responses = words.mean(axis=1)
    reach = 8
    steps = [
        sync.locate((earlier * paths)[:, reach:-reach], later)
        for earlier, later in itertools.pairwise(responses)
    ]
    late = 2 * (np.array([tau for tau, _ in steps]) - reach)  # in samples
    matches = np.array([match for _, match in steps])
    expected = turn * SPACING / WORD
    usual = expected + np.angle(matches.sum() * np.exp(-1j * expected))
    turns = usual + np.angle(matches * np.exp(-1j * usual))
    # One lost sample turns the phase by pi / 2. A loss of four or more shows in the timing.
    if np.ptp(turns) > np.pi / 3 or np.ptp(late) > 2:
        raise MissedBurst("broken")
    stretch = 1 + float(late.mean()) / (SPACING * SAMPLES_PER_SYMBOL)
    burst = ArrayBurst(
        frame,
        carrier_offset=offset + float(turns.mean()) / (2 * np.pi * SPACING * SAMPLES_PER_SYMBOL),
        clock_offset=1 / stretch - 1,
        filtered=filtered,
        origin=first - SAMPLES_PER_SYMBOL * float(frame.words_at[0]),
        phases=np.concatenate([[0.0], np.cumsum(turns)]),
    )
    changes, strength = (each.sum(axis=0) for each in burst.marker_powers)
    if changes.max() > 0.01 * strength + 1.5 * changes.min():
        raise MissedBurst("broken")
    return burst


def receive_array(
    capture: Samples,
    frame: ArrayFrame,
    number: int,
    starts: int | None = None,
    *,
    carrier_offset: float = 0.0,
    one_clock: bool = False,
) -> ArrayBurst:
    """Burst `number` out of `array_capture_length` samples, [user, sample].

    Args:
        carrier_offset: The offset that is expected, in cycles a sample.
        one_clock: Whether sender and receiver share a reference clock. If they do not, other
            offsets are searched when the burst is not at the expected one.

    Raises:
        MissedBurst: The burst is not there, or samples are missing from it.
    """
    if capture.shape[1] < array_capture_length(frame, starts):
        raise MissedBurst("broken")
    starts = starts or frame.samples + _drift(frame)
    try:
        return _synchronise(capture, frame, number, starts, carrier_offset, one_clock)
    except MissedBurst:
        if one_clock:
            raise
    return _synchronise(capture, frame, number, starts, _search_carrier(capture, number), False)
