"""Quantised coordinate minimisation, in the style of Nedelcu, Steiner and Kramer (2022).

It lowers J = ||s - alpha r||^2 + alpha^2 T K / SNR, with r = A x / sqrt(2N), one entry of x at
a time. The paper treats OFDM with a cyclic prefix; this form for a block without one is ours.
"""

import functools

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.bits import quantise
from precoder.constellations.psk import constellation
from precoder.kernels.jit import kernel
from precoder.method import Method, Options, WholeBlock
from precoder.methods.whole_block import block_operator, signal_bytes
from precoder.waveforms.base import received_snr

MAX_SWEEPS = 50
"""A guard only: the descent ends when a sweep changes nothing, after ten to twenty."""


@kernel(fastmath={"reassoc", "contract"})
def _sweep(columns: Floats, signal: Floats, error: Floats, first: int, rows: int) -> int:
    """Flip each real entry of `signal` [slot, entry] that lowers ||error||; count the flips.

    `columns` [entry, tap * row] is what an entry adds to the `rows` of the slots that it reaches.
    `error` [slot * row] is kept up to date from slot `first` on.
    """
    flips = 0
    for slot in range(len(signal)):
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
    wanted = block.counted(constellation(options.order)[symbols])
    snr = received_snr(options, block.gain_db, 150)
    noise_energy = 2 * antennas * (len(symbols) - block.first) * users / snr
    # An antenna's I and Q columns are orthogonal, so the best of its four values is two choices.
    by_antenna = block.taps.reshape(-1, antennas).T
    columns = np.stack([by_antenna, 1j * by_antenna], axis=1).reshape(2 * antennas, -1)
    real_columns = np.ascontiguousarray(columns).view(np.float64)
    signal = quantise(block.adjoint(wanted))
    for _ in range(sweeps):
        received = block.apply(signal)
        gain = np.vdot(received, wanted).real / (np.vdot(received, received).real + noise_energy)
        error = (wanted - gain * received).view(np.float64).ravel()
        if not _sweep(gain * real_columns, signal.view(np.float64), error, block.first, 2 * users):
            break
    return signal


QCM = Method(signal_bytes, engine=functools.partial(WholeBlock, qcm), snr="needed")
