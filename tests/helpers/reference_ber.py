"""Reference BERs in the paper's setting, and a script that measures them without the product.

    python tests/helpers/reference_ber.py BLOCKS [TAPS [SEED]]

The setting is 64 antennas, 4 users, 8-PSK with Gray labels, 256 slots a block, taps CN(0, 1/L), and
all slots counted. The script hands the paper's programs to SciPy's HiGHS, and integrates the noise
numerically. It imports nothing of ours. A block takes about 8 s.

The tables below are older than the script. They were measured in the same way, with HiGHS and exact
noise, from 2,000 and 400 blocks whose seeds were not kept. So the script repeats them only to
within their standard errors. It has been run on only 6 blocks (3 taps, seed 1). From -5 to 10 dB
all twelve figures were within 1.3 of its own standard errors of AGAINST_SNR. Above that, rare
blocks carry the errors, and 6 say nothing. test_reference_ber.py checks that the script and the
product give the same BER for the same block.
"""

import sys

import numpy as np
from scipy.optimize import linprog
from scipy.special import ndtr

METHODS = ("passive", "max-min", "max-sum-min")
# By SNR in dB: each method's BER and its standard error, from 2,000 blocks of three taps.
AGAINST_SNR = {
    -5: [(2.662e-1, 2.0e-4), (2.170e-1, 1.4e-4), (1.456e-1, 1.0e-4)],
    0: [(1.459e-1, 2.1e-4), (1.031e-1, 1.1e-4), (4.750e-2, 6.4e-5)],
    5: [(4.991e-2, 1.5e-4), (2.775e-2, 6.4e-5), (4.594e-3, 1.4e-5)],
    10: [(6.974e-3, 5.1e-5), (2.045e-3, 1.1e-5), (2.380e-4, 2.5e-6)],
    15: [(4.383e-4, 9.0e-6), (5.495e-5, 8.6e-7), (4.873e-5, 1.4e-6)],
    20: [(4.640e-5, 3.0e-6), (7.303e-6, 4.8e-7), (1.147e-5, 7.7e-7)],
    25: [(1.566e-5, 2.2e-6), (2.459e-6, 3.8e-7), (4.793e-6, 6.0e-7)],
}
# By taps and SNR in dB: each method's BER to two digits, from 400 blocks. Below 1e-6 the
# reference gives only orders of magnitude.
AGAINST_TAPS = {
    (1, 10): [2.0e-6, 2.0e-6, 2.0e-6],
    (2, 10): [8.6e-4, 3.3e-4, 4.6e-5],
    (4, 10): [2.1e-2, 5.4e-3, 5.4e-4],
    (4, 20): [9.4e-4, 6.4e-5, 7.4e-5],
}
# AGAINST_SNR by method first.
REFERENCE = {m: {db: row[i] for db, row in AGAINST_SNR.items()} for i, m in enumerate(METHODS)}


def papers_slot(method, channel, symbols, sent, order):
    """One slot in the paper's own notation: Q v <= c, with tan(theta) and stacked Re and Im."""
    taps, users, antennas = channel.shape
    slot, theta = len(sent), np.pi / order
    window = 1 if method == "passive" else min(taps, len(symbols) - slot)
    deltas = window if method == "max-sum-min" else 1
    q, c = [], []
    for ahead in range(window):
        turn = np.exp(-1j * np.pi * (2 * symbols[slot + ahead] + 1) / order)
        w = turn[:, None] * channel[ahead]
        earlier = range(ahead + 1, min(taps, slot + ahead + 1))
        u = turn * sum((channel[tap] @ sent[slot + ahead - tap] for tap in earlier), 0)
        a, b = np.hstack([w.real, -w.imag]), np.hstack([w.imag, w.real])
        e = np.tile(np.eye(deltas)[ahead % deltas], (users, 1)) / np.cos(theta)
        q += [np.hstack([b - np.tan(theta) * a, e]), np.hstack([-b - np.tan(theta) * a, e])]
        c += [np.tan(theta) * u.real - u.imag, np.tan(theta) * u.real + u.imag]
    bounds = [(-1, 1)] * (2 * antennas) + [(None, None)] * deltas
    cost = [0] * (2 * antennas) + [-1] * deltas
    v = linprog(cost, np.vstack(q), np.concatenate(c), bounds=bounds).x
    return np.sign(v[:antennas]) + 1j * np.sign(v[antennas : 2 * antennas])


def sector_probabilities(clean, snr_db, order):
    """The probability that a sample plus noise lies in each sector, [..., sector].

    This integrates the density of the phase of a constant plus complex Gaussian noise.
    """
    nodes, weights = np.polynomial.legendre.leggauss(64)
    phases = np.pi / order * (2 * np.arange(order)[:, None] + 1 + nodes)
    off = phases - np.angle(clean)[..., None, None]
    rho = 10 ** (snr_db / 10) * np.abs(clean)[..., None, None] ** 2
    along = np.sqrt(2 * rho) * np.cos(off)
    peak = along * ndtr(along) * np.exp(-rho * np.sin(off) ** 2) / np.sqrt(2 * np.pi)
    return (np.exp(-rho) / (2 * np.pi) + peak) @ weights * np.pi / order


def block_ber(method, channel, symbols, snrs_db, order=8):
    """One block's BER at each SNR, averaged over the noise."""
    sent = []
    for _ in symbols:
        sent.append(papers_slot(method, channel, symbols, sent, order))
    stream = np.array(sent) / np.sqrt(2 * channel.shape[2])
    clean = np.zeros(symbols.shape, complex)
    for lag, tap in enumerate(channel):
        clean[lag:] += stream[: len(stream) - lag] @ tap.T
    labels = np.arange(order) ^ np.arange(order) >> 1
    wrong = np.bitwise_count(labels[symbols][..., None] ^ labels) / np.log2(order)
    return [(sector_probabilities(clean, db, order) * wrong).sum(axis=-1).mean() for db in snrs_db]


def main(blocks, taps=3, seed=1):
    """Print rows like those of AGAINST_SNR."""
    rng, bers = np.random.default_rng(seed), []
    for _ in range(blocks):
        channel = rng.standard_normal((taps, 4, 128)).view(complex) / np.sqrt(2 * taps)
        symbols = rng.integers(0, 8, (256, 4))
        bers.append([block_ber(method, channel, symbols, AGAINST_SNR) for method in METHODS])
    means, errors = np.mean(bers, axis=0), np.std(bers, axis=0, ddof=1) / np.sqrt(blocks)
    for snr_db, *columns in zip(AGAINST_SNR, means.T, errors.T, strict=True):
        cells = (f"({mean:.3e}, {error:.1e})" for mean, error in zip(*columns, strict=True))
        print(f"{snr_db}: [{', '.join(cells)}],")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:] or ["2000"]))
