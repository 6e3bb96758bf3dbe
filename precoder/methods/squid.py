"""SQUID (Jacobsson, Durisi, Coldrey, Goldstein and Studer, 2017). With OFDM it is SQUID-OFDM.

It sends the signs of the b that minimises ||s - A b||^2 + lambda ||b||_inf^2, where
lambda = 2 N K T / SNR for T counted rows of symbols, found by Douglas-Rachford splitting.
"""

import functools

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.bits import quantise
from precoder.kernels.jit import kernel
from precoder.method import Method, Options, WholeBlock
from precoder.methods.whole_block import ANY, block_operator, inverse_bytes, wanted_points
from precoder.waveforms.base import Operator, Signal, received_snr

ITERATIONS = 50
"""More do not lower the BER, up to 16-QAM; see docs/baselines.md."""
FINE_ITERATIONS = 300
"""For 64-QAM and above, where 50 leave an error floor."""

_CLIP_WEIGHT = 0.8
"""The least step x penalty for each real entry. Below it, clipping is too gentle to finish its
work within the iterations, and the signal gets worse as the design SNR rises."""

_PLAIN_STEP_SNR = 10**1.2
"""Up to this SNR, single-carrier PSK keeps the step sqrt(SNR / K), so stored results repeat."""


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


def relaxed(
    block: Operator,
    wanted: Signal,
    snr: float,
    iterations: int,
    least_weight: float = _CLIP_WEIGHT,
) -> Complex:
    """The minimiser b [slot, antenna] for the points `wanted` [slot, user]."""
    _, users, antennas = block.taps.shape
    penalty = 2 * antennas * users * (block.rows - block.first) / snr
    step = max(float(np.sqrt(snr / users)), least_weight * 2 * antennas * block.samples / penalty)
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
    channel: Complex, symbols: Ints, options: Options, iterations: int | None = None
) -> Complex:
    """The one-bit signal Q(b) [slot, antenna], negated if the users would need a negative gain."""
    block = block_operator(channel, symbols, options)
    wanted = wanted_points(block, symbols, options)
    snr = received_snr(options, block.gain_db, 150)
    qam = options.constellation.has_gain
    if iterations is None:
        iterations = FINE_ITERATIONS if qam and options.constellation.order > 16 else ITERATIONS
    plain = snr <= _PLAIN_STEP_SNR and not (block.cyclic or qam)
    signal = quantise(relaxed(block, wanted, snr, iterations, 0.0 if plain else _CLIP_WEIGHT))
    return block.transmit(-signal if np.vdot(block.apply(signal), wanted).real < 0 else signal)


SQUID = Method(inverse_bytes, engine=functools.partial(WholeBlock, squid), snr="needed", **ANY)
