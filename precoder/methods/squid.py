"""SQUID (Jacobsson, Durisi, Coldrey, Goldstein and Studer, 2017), on a block without a prefix.

It sends the signs of the b that minimises ||s - A b||^2 + lambda ||b||_inf^2, where
lambda = 2 N K T / SNR, found by Douglas-Rachford splitting.
"""

import functools

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.bits import quantise
from precoder.constellations.psk import constellation
from precoder.kernels.jit import kernel
from precoder.method import Method, Options, WholeBlock
from precoder.methods.whole_block import block_operator, inverse_bytes
from precoder.waveforms.base import Operator, received_snr

ITERATIONS = 50
"""More do not lower the BER; see docs/choosing.md."""


@kernel(fastmath={"reassoc"})
def clip_level(values: Floats, weight: float, guess: float) -> float:
    """The tau at which clipping minimises weight ||b||_inf^2 + ||b - values||^2 / 2.

    It is the root of sum max(|value| - tau, 0) = 2 weight tau. Newton's method reaches it exactly
    from any `guess`, in a few passes and without a sort.

    >>> clip_level(np.array([3.0, -5.0, 1.0]), 1.0, 0.0)
    2.0
    """
    level, most = guess, len(values) + 1
    for step in range(len(values) + 2):
        total, count = 0.0, 0
        for index in range(len(values)):
            size = abs(values[index])
            total += size if size > level else 0.0
            count += size > level
        level = total / (count + 2 * weight)
        if count >= most:  # after the first step, the level only rises
            break
        if step:
            most = count
    return level


def relaxed(block: Operator, wanted: Complex, snr: float, iterations: int) -> Complex:
    """The minimiser b [slot, antenna] for the points `wanted` [slot, user]."""
    _, users, antennas = block.taps.shape
    penalty = 2 * antennas * users * (block.rows - block.first) / snr
    step = float(np.sqrt(snr / users))  # a fixed step of 1 stalls above about 12 dB
    inverse = block.inverse(ridge=1 / (2 * step))
    clipped = np.zeros((block.samples, antennas), np.complex128)
    unclipped = clipped.copy()
    level = 0.0
    for _ in range(iterations):
        # a = fit(2b - c) and c <- c + a - b, which leaves c = b + the fit's correction.
        unclipped = clipped + inverse(wanted - block.apply(2 * clipped - unclipped))
        parts = unclipped.view(np.float64)
        level = clip_level(parts.ravel(), step * penalty, level)
        clipped = parts.clip(-level, level).view(np.complex128)
    return clipped


def squid(
    channel: Complex, symbols: Ints, options: Options, iterations: int = ITERATIONS
) -> Complex:
    """The one-bit signal Q(b) [slot, antenna], negated if the users would need a negative gain."""
    block = block_operator(channel, symbols, options)
    wanted = block.counted(constellation(options.order)[symbols])
    snr = received_snr(options, block.gain_db, 150)
    signal = quantise(relaxed(block, wanted, snr, iterations))
    return -signal if np.vdot(block.apply(signal), wanted).real < 0 else signal


SQUID = Method(inverse_bytes, engine=functools.partial(WholeBlock, squid), snr="needed")
