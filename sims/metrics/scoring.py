"""Scoring received samples against the payload. The link and the sweeps both do it here."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from precoder.arrays import Complex, Floats, Ints, Samples
from precoder.waveforms.ofdm import Ofdm
from sdr.simulation.simulator import Simulator, add_noise
from sims.experiment import Experiment
from sims.metrics.subcarriers import error_by_subcarrier, out_of_band

_LEAST_GAIN = 1e-30  # for a user who receives nothing


class Detected(NamedTuple):
    """The counted values that arrived, divided by the gain, and their symbols, [row, user]."""

    values: Complex
    symbols: Ints
    errors: Ints
    """Wrong bits, [user]."""
    lost_rows: int


class Scored(NamedTuple):
    """One block of a sweep."""

    errors: list[list[Any]]
    """Wrong bits, [score, user]."""
    fallbacks: int
    extras: dict[str, list[float]]
    """Other figures, to be averaged over blocks. OFDM has `out_of_band` and `subcarrier_error`."""


def needs_whole_block(experiment: Experiment) -> bool:
    """Whether the receiver must wait for a block's last slot before it decides."""
    return experiment.link.constellation.has_gain or isinstance(experiment.waveform, Ofdm)


def _gain(experiment: Experiment, values: Complex, symbols: Ints) -> Floats:
    constellation = experiment.link.constellation
    if not (constellation.has_gain and len(values)):
        return np.ones(values.shape[1])
    if experiment.receiver.gain == "ideal":
        return np.maximum(constellation.fitted_gain(values, symbols), _LEAST_GAIN)
    return np.maximum(constellation.blind_gain(values), _LEAST_GAIN)


def detect(experiment: Experiment, samples: Samples, payload: Ints, first: int = 0) -> Detected:
    """Demodulate and decide a block's samples [slot, user]. A slot with NaN was lost.

    Unless `needs_whole_block`, they may be only some of its slots, from slot `first` on.
    """
    values = experiment.waveform.demodulate(samples.astype(np.complex128))
    skipped = max(0, experiment.link.warmup_slots - first)
    values, symbols = values[skipped:], payload[first + skipped : first + len(values)]
    rows = len(values)
    if not (finite := np.isfinite(values)).all():
        arrived = finite.all(axis=1)
        values, symbols = values[arrived], symbols[arrived]
    values = values / _gain(experiment, values, symbols)
    errors = experiment.link.constellation.bit_errors(values, symbols).sum(axis=0)
    return Detected(values, symbols, errors, rows - len(values))


def _exact(
    experiment: Experiment, clean: Complex, noise: Complex, payload: Ints, snrs_db: list[float]
) -> Floats:
    """Expected wrong bits [snr, user]. A blind gain comes from the block's own noise."""
    link, waveform = experiment.link, experiment.waveform
    values, symbols = waveform.demodulate(clean)[link.warmup_slots :], payload[link.warmup_slots :]
    if link.constellation.has_gain and experiment.receiver.gain == "blind":
        noise = waveform.demodulate(noise)[link.warmup_slots :]
        gains = [_gain(experiment, values + noise * 10 ** (-db / 20), symbols) for db in snrs_db]
    else:
        gains = [_gain(experiment, values, symbols)] * len(snrs_db)
    table = np.reshape(gains, (len(snrs_db), link.users))
    return link.constellation.expected_errors(values, symbols, snrs_db, table)


def _exact_by_row(
    experiment: Experiment, clean: Complex, payload: Ints, snrs_db: set[float]
) -> dict[float, Floats]:
    """Expected wrong bits [row, user] by SNR, where each sample is decided alone."""
    found = experiment.link.constellation.expected_errors(
        clean.reshape(1, -1), payload.reshape(1, -1), [*snrs_db], np.ones((len(snrs_db), 1))
    )
    return dict(zip(snrs_db, found.reshape(-1, *payload.shape), strict=True))


def measure_block(
    experiment: Experiment,
    simulator: Simulator,
    block: int,
    scores: Sequence[tuple[float, bool]],
    warmups: Sequence[int] = (),
) -> Scored:
    """Precode a block once, and score it for each SNR in dB, exactly (True) or by counting.

    `warmups` gives each score its own `link.warmup_slots`.
    """
    signal, fallbacks = experiment.transmit(simulator, block)
    clean = simulator.open(block).push(signal)[simulator.lead_in :]
    if not np.isfinite(clean).all():
        raise RuntimeError("the received samples are not finite; check the channel's scale")
    payload, noise = experiment.payload(block), simulator.noise(block)[simulator.lead_in :]
    jobs = list(zip(scores, warmups or [experiment.link.warmup_slots] * len(scores), strict=True))
    scorers = {warmup: experiment.with_warmup(warmup) for warmup in {w for _, w in jobs}}
    expected, by_row = {}, {}
    if len(scorers) > 1 and not needs_whole_block(experiment):  # they differ only in their sums
        by_row = _exact_by_row(experiment, clean, payload, {db for db, exact in scores if exact})
    for warmup, scorer in scorers.items():
        snrs_db = [db for (db, exact), own in jobs if exact and own == warmup]
        expected[warmup] = iter(
            [by_row[db][warmup:].sum(axis=0) for db in snrs_db]
            if by_row
            else _exact(scorer, clean, noise, payload, snrs_db)
        )
    errors = [
        next(expected[warmup])
        if exact
        else detect(scorers[warmup], add_noise(clean, noise, db), payload).errors
        for (db, exact), warmup in jobs
    ]
    extras = {}
    if isinstance(ofdm := experiment.waveform, Ofdm):
        spread = error_by_subcarrier(ofdm, experiment.link.constellation, clean, payload)
        extras = {"out_of_band": [out_of_band(ofdm, signal)], "subcarrier_error": spread.tolist()}
    return Scored([row.tolist() for row in errors], fallbacks, extras)
