"""What an experiment's channel is like, measured on its first blocks."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from precoder.arrays import Complex, Floats
from precoder.waveforms.ofdm import Ofdm
from sdr.channels.timing import user_powers
from sims.experiment import Experiment
from sims.metrics.spectrum import Spectrum, spectrum_of

_MOST_BLOCKS = 100
_SECONDS = 1.5  # of processor time for each of the two measurements; then no block is begun
_SPECTRUM_BLOCKS = 8
_SPECTRUM_SLOTS = 1024
_SPECTRUM_VALUES = 1 << 18
_SPECTRUM_ROWS = 128  # users x taps; a precoder's time grows quickly with this
_WORST_CONDITION_DB = 200.0


@dataclass(frozen=True)
class Survey:
    """Means over `blocks` blocks.

    Attributes:
        powers: Each tap's power, averaged over antennas, [tap, user].
        timing: The tap that the receivers lock to; None if each finds its own.
        known_count: How many taps the precoder is told of, from that tap on.
        early, late: The share of a user's power that comes before and after the known taps.
        csi_error: The power of the errors in the known taps, over that of the true ones.
        conditions_db: 20 log10 of the condition number of H(f), for each block and frequency.
    """

    blocks: int
    powers: Floats
    timing: int | None
    known_count: int
    early: float
    late: float
    csi_error: float
    conditions_db: Floats

    @property
    def delay_spread_taps(self) -> float:
        """The RMS width of the mean tap powers."""
        taps, weights = np.arange(len(self.powers)), self.powers.sum(axis=1)
        mean = np.average(taps, weights=weights)
        return float(np.sqrt(np.average((taps - mean) ** 2, weights=weights)))


def _blocks(most: int) -> Iterator[int]:
    """Block 0, and then the next ones while time remains."""
    deadline = time.thread_time() + _SECONDS
    for block in range(most):
        yield block
        if time.thread_time() > deadline:
            return


def survey_channel(experiment: Experiment) -> Survey:
    """Measure the channel of up to 100 blocks; fewer if they take long."""
    simulator = experiment.simulator()
    taps, count = len(simulator.model.powers), simulator.known_count
    frequencies = max(8, taps)
    blocks = min(
        experiment.link.blocks, _MOST_BLOCKS, simulator.model.distinct_draws or _MOST_BLOCKS
    )
    powers, early, late, conditions = [], [], [], []
    error_power = known_power = 0.0
    for block in _blocks(blocks):
        true = simulator.true_taps(block)
        powers.append(user_powers(true))
        lags = np.arange(taps)[:, None] - simulator.user_timing(block)
        shares = powers[-1] / np.maximum(powers[-1].sum(axis=0), 1e-300)
        early.append(np.sum(shares * (lags < 0), axis=0))
        late.append(np.sum(shares * (lags >= count), axis=0))
        ideal = simulator.window(true, block, count)
        error_power += user_powers(simulator.known_taps(block) - ideal).sum()
        known_power += user_powers(ideal).sum()
        singular = np.linalg.svd(np.fft.fft(true, frequencies, axis=0), compute_uv=False)
        ratios = singular[:, -1] / np.maximum(singular[:, 0], 1e-300)
        conditions.append(20 * np.log10(1 / np.maximum(ratios, 10 ** (-_WORST_CONDITION_DB / 20))))
    return Survey(
        len(powers),
        np.mean(powers, axis=0),
        simulator.timing,
        count,
        float(np.mean(early)),
        float(np.mean(late)),
        error_power / max(known_power, 1e-300),
        np.concatenate(conditions),
    )


def spectrum_taps(users: int) -> int:
    """The most taps that the precoder is told of when only its spectrum is wanted."""
    return max(1, _SPECTRUM_ROWS // users)


def _strongest_run(taps: Complex, count: int) -> Complex:
    if len(taps) <= count:
        return taps
    held = np.convolve(user_powers(taps).sum(axis=1), np.ones(count), "valid")
    return taps[int(np.argmax(held)) :][:count]


def transmit_spectrum(experiment: Experiment) -> Spectrum:
    """The spectrum of the radiated signal, impairments included, over a few blocks' starts."""
    simulator, link = experiment.simulator(), experiment.link
    rows = min(link.slots_per_block, link.warmup_slots + _SPECTRUM_SLOTS)
    if isinstance(ofdm := experiment.waveform, Ofdm):
        rows = ofdm.subcarriers
    affordable = max(1, _SPECTRUM_VALUES // (rows * link.antennas))
    radiated = []
    for block in _blocks(min(link.blocks, _SPECTRUM_BLOCKS, affordable)):
        taps = _strongest_run(simulator.known_taps(block), spectrum_taps(link.users))
        lead_in = min(simulator.lead_in, len(taps) - 1)
        symbols = experiment.payload(block, lead_in)[: lead_in + rows]
        signal, _ = experiment.design(taps, symbols, lead_in)
        transmitter = simulator.transmitter(block)
        radiated.append(transmitter.send(signal) if transmitter else signal)
    return spectrum_of(radiated)
