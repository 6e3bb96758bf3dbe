"""Seeded blocks, and the BER of a signal, for the tests that rank methods."""

import numpy as np
from awkward import rayleigh, side_margins
from scipy.special import ndtr

from sims.metrics.exact_ber import expected_errors


def block(seed, slots=64, order=8, **sizes):
    rng = np.random.default_rng([2000, seed])
    channel = rayleigh(rng, **sizes)
    return channel, rng.integers(order, size=(slots, channel.shape[1]))


def margins(channel, symbols, signal, order=8):
    """Side margins at unit transmit power, [slot, user, side]."""
    return side_margins(channel, symbols, signal, order) / np.sqrt(2 * channel.shape[2])


def ber(side_margins, snr_db, order=8):
    """One wrong bit for each decision edge crossed; BPSK's two edges are the same one."""
    crossings = ndtr(-side_margins * np.sqrt(2 * 10 ** (snr_db / 10))).mean()
    return crossings * (2 / np.log2(order) if order > 2 else 1)


def dense(channel, slots):
    """The matrix A whose block (t, t - l) is H_l."""
    return sum(np.kron(np.eye(slots, k=-lag), tap) for lag, tap in enumerate(channel))


def received(channel, signal, options):
    """The counted noiseless values [row, user] at unit transmit power, through the taps in time."""
    samples = np.zeros((len(signal), channel.shape[1]), complex)
    for lag, tap in enumerate(channel[: len(signal)]):
        samples[lag:] += signal[: len(signal) - lag] @ tap.T
    values = options.waveform.demodulate(samples / np.sqrt(2 * channel.shape[2]))
    return values[options.warmup_slots :]


def exact_ber(channel, symbols, signal, options, snr_db):
    """For any constellation and waveform, with the ideal gain."""
    values, sent = received(channel, signal, options), symbols[options.warmup_slots :]
    errors = expected_errors(values, sent, options.order, [snr_db], options.modulation)
    return errors.sum() / (sent.size * options.constellation.bits)
