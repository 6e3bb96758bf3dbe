"""Scoring received samples against the payload. The link and the sweeps both do it here."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from precoder.arrays import Ints, Samples
from precoder.constellations.psk import bit_distance, demodulate
from sdr.simulation.simulator import Simulator, add_noise
from sims.experiment import Experiment

_distances = functools.cache(bit_distance)


def bit_errors(samples: Samples, symbols: Ints, order: int) -> Ints:
    """Wrong Gray-labelled bits for each user, from samples and symbols of shape [slot, user].

    >>> bit_errors(np.array([[1 + 1j, -1 - 1j]], np.complex64), np.array([[0, 0]]), order=4)
    array([0, 2])
    """
    errors: Ints = _distances(order)[symbols, demodulate(samples, order)].sum(axis=0)
    return errors


def score_block(
    experiment: Experiment, simulator: Simulator, block: int, scores: Sequence[tuple[float, bool]]
) -> tuple[list[list[Any]], int]:
    """Precode a block once, and score it for each SNR in dB, exactly (True) or by counting.

    Returns:
        The wrong bits, [score, user], and how many programs fell back to HiGHS.
    """
    from sims.metrics.exact_ber import expected_errors  # SciPy is slow to import

    link, symbols = experiment.link, experiment.payload(block)
    signal, fallbacks = experiment.design(simulator.known_taps(block), symbols)
    counted = slice(link.warmup_slots, None)
    clean, symbols = simulator.open(block).push(signal)[counted], symbols[counted]
    if not np.isfinite(clean).all():
        raise RuntimeError("the received samples are not finite; check the channel's scale")
    exact_snrs = [snr_db for snr_db, exact in scores if exact]
    expected = iter(expected_errors(clean, symbols, link.order, exact_snrs))
    noise = simulator.noise(block)[counted] if len(exact_snrs) < len(scores) else clean[:0]
    errors = [
        next(expected)
        if exact
        else bit_errors(add_noise(clean, noise, snr_db), symbols, link.order)
        for snr_db, exact in scores
    ]
    return [row.tolist() for row in errors], fallbacks
