"""The layout of a burst that all antennas send at once, and its waveform.

    marker | probe | marker | ... | probe | marker | data | marker | ... | data | marker

Markers give the receiver the burst's timing, clock and phase. The probe segments give the taps
of every antenna. A sounding burst has no data segments. All lengths are in symbols.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.fft

from precoder.arrays import Complex, Ints, Samples
from sdr.modem.frame import SAMPLES_PER_SYMBOL, known_symbols, shape

MAX_TAPS = 32
GUARD = 40
"""The longest channel and the tails of its pulses."""

WORD = 256
"""A marker is one word sent twice, with a cyclic prefix and suffix of GUARD symbols."""

SEGMENT = 2048
WINDOW = 64
"""In a probe segment, each antenna sends one sequence, delayed by a further WINDOW symbols."""

MARKER = 2 * GUARD + 2 * WORD
SPACING = MARKER + 2 * GUARD + SEGMENT
BURST_SLOTS = 8 * SEGMENT
_GROUP = SEGMENT // WINDOW  # the antennas that one probe segment can separate


@functools.lru_cache(maxsize=4)
def flat_sequence(length: int, number: int) -> Samples:
    """A pseudo-random sequence of modulus sqrt(2) whose spectrum is nearly flat.

    A Zadoff-Chu sequence would be exactly flat, but it cannot tell a delay from a carrier offset.
    """
    values = known_symbols("flat sequence", length, number)
    for _ in range(40):  # alternate projections
        spectrum = np.exp(1j * np.angle(scipy.fft.fft(values)))
        values = np.exp(1j * np.angle(scipy.fft.ifft(spectrum)))
    return np.asarray(np.sqrt(2) * values, np.complex64)


def marker_word(number: int) -> Samples:
    """The word of burst `number`, unrelated to that of any other burst."""
    return flat_sequence(WORD, number)


def probe_sequence() -> Samples:
    """The sequence of the probe segments, which is the same in every burst."""
    return flat_sequence(SEGMENT, 0)


@dataclass(frozen=True)
class ArrayFrame:
    """Where each field lies in a burst of `slots` data slots from `antennas` antennas."""

    antennas: int
    slots: int = 0

    @property
    def probes(self) -> int:
        """The number of probe segments. Two give three markers, which can show a gap."""
        return max(2, -(-self.antennas // _GROUP))

    @property
    def markers(self) -> int:
        return self.probes + -(-self.slots // SEGMENT) + 1

    @property
    def symbols(self) -> int:
        """One period. Silence at its end keeps the next period's markers out of step."""
        return scipy.fft.next_fast_len((self.markers - 1) * SPACING + MARKER + GUARD, real=True)

    @property
    def samples(self) -> int:
        return self.symbols * SAMPLES_PER_SYMBOL

    @property
    def words_at(self) -> Ints:
        """The first symbol of each marker's first word."""
        return GUARD + SPACING * np.arange(self.markers)

    @property
    def segments_at(self) -> Ints:
        """[segment, symbol], without the guards; the probe segments come first."""
        return (MARKER + GUARD + SPACING * np.arange(self.markers - 1))[:, None] + np.arange(
            SEGMENT
        )

    @property
    def data_at(self) -> Ints:
        return self.segments_at[self.probes :].ravel()[: self.slots]

    @property
    def group_codes(self) -> Samples:
        """[segment, group]: orthogonal weights that separate groups of antennas."""
        turns = np.outer(np.arange(self.probes), np.arange(-(-self.antennas // _GROUP)))
        return np.exp(2j * np.pi * turns / self.probes).astype(np.complex64)

    def taps_from(self, probes: Samples) -> Samples:
        """Least-squares taps [lag, user, antenna] from the probes as received, [user, segment, :].

        The lags are 0 to WINDOW - 1. What arrives before lag 0 is given to the antenna before.
        """
        groups = self.group_codes.conj().T @ probes / self.probes
        responses = scipy.fft.ifft(scipy.fft.fft(groups) / scipy.fft.fft(probe_sequence()))
        by_antenna = responses.reshape(len(probes), -1, WINDOW)[:, : self.antennas]
        return np.asarray(by_antenna.transpose(2, 0, 1))

    @property
    def noise_gain(self) -> float:
        """The variance of each tap of `taps_from`, for noise of variance 1."""
        return float(np.mean(np.abs(scipy.fft.fft(probe_sequence())) ** -2.0)) / self.probes


def random_beam(antennas: int, number: int) -> Complex:
    """A weight of modulus 1 for each antenna."""
    return np.asarray(known_symbols("beam", antennas, number) / np.sqrt(2))


def modulate_array(
    frame: ArrayFrame, number: int, beam: Complex, stream: Complex | None = None, first: int = 0
) -> Samples:
    """One period of burst `number`, [antenna, sample]. The markers are weighted by `beam`.

    The data are `frame.slots` slots of `stream` [slot, antenna], from slot `first`. The guards of
    a data segment repeat the slots around it, so the users receive what an unbroken stream that
    starts from silence would give.
    """
    symbols = np.zeros((frame.antennas, frame.symbols), np.complex64)
    marker = np.outer(beam, marker_word(number).take(np.arange(MARKER) - GUARD, mode="wrap"))
    for start in frame.words_at - GUARD:
        symbols[:, start : start + MARKER] = marker
    group, place = np.divmod(np.arange(frame.antennas), _GROUP)
    body = np.arange(-GUARD, SEGMENT + GUARD)
    probe = probe_sequence()[(body - WINDOW * place[:, None]) % SEGMENT]
    for index, start in enumerate(frame.segments_at[:, 0]):
        if index < frame.probes:
            codes = frame.group_codes[index, group, None]
            symbols[:, start - GUARD : start + SEGMENT + GUARD] = codes * probe
        else:
            assert stream is not None
            own = first + (index - frame.probes) * SEGMENT
            low, high = max(own - GUARD, 0), min(own + SEGMENT + GUARD, len(stream))
            symbols[:, start + low - own : start + high - own] = stream[low:high].T
    waveform = np.empty((frame.antennas, frame.samples), np.complex64)
    for antenna, row in enumerate(symbols):  # one at a time stays in the processor's cache
        waveform[antenna] = shape(row)
    return waveform
