"""Quantised coordinate minimisation, in the style of Nedelcu, Steiner and Kramer (2022).

It lowers J = ||s - alpha r||^2 + alpha^2 T K / SNR, with r = A x / sqrt(2N), one entry of x at
a time. The paper treats OFDM; the form for a single-carrier block without a prefix is ours.
"""

import functools

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.bits import quantise
from precoder.kernels.jit import kernel
from precoder.method import Method, Options, WholeBlock
from precoder.methods.whole_block import ANY, block_operator, signal_bytes, wanted_points
from precoder.waveforms.base import received_snr

MAX_SWEEPS = 50
"""A guard only: the descent ends when a sweep changes nothing, after ten to twenty."""


@kernel(fastmath={"reassoc", "contract"})
def _sweep(columns: Floats, signal: Floats, error: Floats, first: int, rows: int) -> int:
    """Flip each real entry of `signal` [slot, entry] that lowers ||error||; count the flips.

    `columns` [entry, tap * row] is what an entry adds to the `rows` of the slots that it reaches.
    `error` [slot * row] is kept up to date from slot `first` on. If it is longer than the signal,
    the convolution is cyclic, and the extra slots stand for the first ones.
    """
    flips, length = 0, len(signal) * rows
    for slot in range(len(signal)):
        end = slot * rows + columns.shape[1]
        if length < end <= len(error):
            for row in range(end - rows, end):
                error[row] = error[row - length]
        skipped = max(first - slot, 0) * rows
        reached = error[slot * rows + skipped : slot * rows + columns.shape[1]]
        for entry in range(len(columns)):
            column, level = columns[entry, skipped:], signal[slot, entry]
            change = 0.0
            for row in range(len(reached)):
                change += column[row] * (level * reached[row] + column[row])
            if change < 0:
                for row in range(len(reached)):
                    reached[row] += 2 * level * column[row]
                signal[slot, entry] = -level
                flips += 1
    return flips


def qcm(channel: Complex, symbols: Ints, options: Options, sweeps: int = MAX_SWEEPS) -> Complex:
    """The one-bit signal [slot, antenna] that the descent reaches from the matched filter."""
    block = block_operator(channel, symbols, options)
    _, users, antennas = channel.shape
    wanted = wanted_points(block, symbols, options)
    snr = received_snr(options, block.gain_db, 150)
    noise_energy = 2 * antennas * (len(symbols) - block.first) * users / snr
    # An antenna's I and Q columns are orthogonal, so the best of its four values is two choices.
    taps = block.time_taps()
    by_antenna = taps.reshape(-1, antennas).T
    columns = np.stack([by_antenna, 1j * by_antenna], axis=1).reshape(2 * antennas, -1)
    real_columns = np.ascontiguousarray(columns).view(np.float64)
    signal = quantise(np.asarray(block.adjoint(wanted), np.complex128))
    for _ in range(sweeps):
        received = block.apply(signal)
        gain = np.vdot(received, wanted).real / (np.vdot(received, received).real + noise_energy)
        errors = block.time_errors(wanted - gain * received)
        if block.cyclic:
            errors = np.pad(errors, ((0, 0), (0, len(taps) - 1), (0, 0)))
        scaled, parts = gain * real_columns, signal.view(np.float64)
        segments = parts.reshape(len(errors), -1, 2 * antennas)
        if not sum(
            _sweep(scaled, segment, error.view(np.float64).ravel(), block.first, 2 * users)
            for segment, error in zip(segments, errors, strict=True)
        ):
            break
    return block.transmit(signal)


QCM = Method(signal_bytes, engine=functools.partial(WholeBlock, qcm), snr="needed", **ANY)
