"""Seeded blocks, and the BER of a signal, for the tests that rank methods."""

import numpy as np
from awkward import rayleigh, side_margins
from scipy.special import ndtr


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
