"""What `horizon` works out from the channel before the first slot, in NumPy.

The sections and symbols are those of docs/horizon.md.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from precoder.arrays import Complex, Floats
from precoder.constellations.base import Constellation

# These were chosen once, on the channels of docs/horizon.md. The BER is flat around each of them.
_NO_CHANNEL = 1e-12
"""A user with less than this share of the strongest user's power is not served."""
_RIDGE = 0.01
"""Keeps the zero-forcing power finite where users' channels are dependent."""
_PSK_SHARE = 0.95
"""The usual margin, as a share of what zero forcing would give at the one-bit power."""
_EXPONENT = 10.5
"""beta times the usual margin."""
_RESOLUTION = 0.6
"""1 / beta is at least this many root-mean-square gains from one antenna to the weakest user."""
_MAX_BETA = 4.0
"""The limit of a strong user's beta: one bit cannot place a margin more finely."""
_COLD_RELIEF = 0.35
"""Of the amplitude that a slot at the block's start lacks, this share is not asked of it."""
_SMOOTHING = 0.18
"""The least weight of the regulariser, in standard deviations of the whole gradient."""
_RESERVE = 1.6
"""Its weight for each standard deviation of the gradient that unknown symbols will add."""
_ISI_VARIANCE = 0.08
"""The ISI left in a slot with unknown symbols costs |y|^2 / (2 this 2N / sigma)."""
_ISI_SLOTS = 2
"""So many slots after the last known symbols have that cost."""
_INERTIA = 0.6
"""The weight that holds a vector near its last iterate, times the vector's mean slope."""
_USER_STEP = 0.5
"""The share of a user's response through the vectors that goes into its step size."""


class Model(NamedTuple):
    """The constants of one block. Each user's taps are scaled to a mean power of 1 an antenna."""

    taps: Complex  # [tap, user, antenna]
    beta: Floats  # [user]; 0 for a user who is not served
    gains: Floats  # [user]: what multiplies the offsets of the margins
    targets: Floats  # [slot, user]: beta times the usual margin, for the block's first slots
    multipliers: Floats  # [user]: the usual multiplier
    deviation: float  # of the first vector's gradient, at the usual multipliers
    least_scale: float  # the floor of the logarithm of the loss's scale
    isi_weight: float
    smoothing: float  # the regulariser's weight where no unknown symbol follows
    regularisers: Floats  # [vector]: w
    slopes: Floats  # [vector]: D, the mean of dx / dg
    vector_steps: Floats  # [vector]
    user_steps: Floats  # [slot, user]: E
    later_response: Floats  # [slot, user]: c, the diagonal of A D A^H without the first vector
    inverse: Complex  # [slot and user, slot and user]: (A D A^H + E)^-1


def window_size(taps: int, lookahead: int) -> tuple[int, int]:
    """The vectors and slots of the window. Look-ahead beyond this limit would gain nothing."""
    vectors = min(lookahead, max(4 * taps, 24)) + 1
    return vectors, max(vectors + min(taps - 1, _ISI_SLOTS), taps)


def _zero_forcing_costs(taps: Complex) -> Floats:
    """The power that each user's symbols need, relative to a user alone on a flat channel."""
    count, users, antennas = taps.shape
    spectrum = np.fft.fft(taps, 4 * count, axis=0)
    gram = spectrum @ spectrum.conj().transpose(0, 2, 1) / antennas
    inverses = np.linalg.inv(gram + _RIDGE * np.eye(users))
    return np.asarray(np.einsum("fkk->k", inverses).real * (1 + _RIDGE) / len(gram))


def _beta(level: float, noise_slope: float) -> float:
    """The weakest user's beta. With a known SNR, the loss is no steeper than log Q at `level`."""
    beta = 1 / math.hypot(level / _EXPONENT, _RESOLUTION)
    if noise_slope:
        z = noise_slope * level
        beta = min(beta, noise_slope * (z + math.sqrt(z * z + 8 / math.pi)) / 2)
    return beta


def _responses(taps: Complex, slopes: Floats, slots: int) -> tuple[Complex, Floats]:
    """A D A^H over the window, and its diagonal without the first vector."""
    users, stacked = taps.shape[1], taps.reshape(-1, taps.shape[2])
    gram = stacked @ stacked.conj().T
    response = np.zeros((slots * users, slots * users), np.complex128)
    for vector in reversed(range(len(slopes))):
        later = response.diagonal().real.copy()
        block = response[vector * users :, vector * users :][: len(gram), : len(gram)]
        block += slopes[vector] * gram[: len(block), : len(block)]
    return response, later.reshape(slots, users)


def build(
    channel: Complex, constellation: Constellation, lookahead: int, noise_slope: float
) -> Model:
    """The model of a block.

    Args:
        channel: [tap, user, antenna], with entries of size 1 at most.
        constellation: Its margins define the loss.
        lookahead: In slots.
        noise_slope: 1 / the noise's deviation in a margin, in units of `channel`; 0 if unknown.
    """
    count, users, antennas = channel.shape
    vectors, slots = window_size(count, lookahead)
    weights, offsets, used = constellation.margins
    distance = ((weights * constellation.points[:, None]).real - offsets)[used].min()

    powers = np.square(channel.view(np.float64)).sum(axis=2) / antennas
    amplitudes = np.sqrt(powers.sum(axis=0))
    served = amplitudes**2 > _NO_CHANNEL * amplitudes.max() ** 2
    weakest = amplitudes[served].min() if served.any() else 1.0
    scales = np.divide(1, amplitudes, out=np.zeros(users), where=served)
    taps, powers = channel * scales[:, None], powers * scales**2
    strengths = np.where(served, amplitudes / weakest, 1.0)

    # 1. The loss
    has_gain = constellation.has_gain
    cost = max(float((_zero_forcing_costs(taps[:vectors]) * served / strengths**2).sum()), 1.0)
    level = _PSK_SHARE * distance * 2 * antennas / math.sqrt(math.pi * cost)
    slope = min(max(noise_slope * weakest, 1e-6), 1e6) if noise_slope else 0.0
    least_beta = _beta(level, slope)
    beta = np.minimum(least_beta * strengths, _MAX_BETA)
    arrived = np.sqrt(powers.cumsum(axis=0))
    targets = least_beta * level * (1 - _COLD_RELIEF * (1 - arrived)) * (arrived > 0)
    multipliers = served / beta**2  # as under zero forcing
    multipliers = np.where(served, multipliers * served.sum() / (multipliers.sum() or 1), 1.0)
    curvatures = multipliers * beta**2

    # 2. The regulariser
    variances = (multipliers * beta) ** 2 * (1.0 if has_gain else 2 * distance**2 + 0.05)
    tails = np.append((powers @ variances)[::-1].cumsum()[::-1], 0.0)
    whole = tails[0] or 1.0
    unknown = tails[np.minimum(np.arange(vectors, 0, -1), count)]
    deviations = np.sqrt(np.maximum(whole - unknown, 1e-6 * whole))
    unknown[0] = 0
    regularisers = np.sqrt(_SMOOTHING**2 * whole + _RESERVE**2 * unknown)
    isi_weight = math.sqrt(whole) / (_ISI_VARIANCE * 2 * antennas)

    # 3. The plan
    slopes = erf(regularisers / (math.sqrt(2) * deviations)) / regularisers
    response, later = _responses(taps, slopes, slots)
    user_steps = _USER_STEP * response.diagonal().real.reshape(slots, users) + 1 / curvatures
    user_steps[vectors:] = 1 / isi_weight
    response.flat[:: len(response) + 1] += user_steps.ravel()
    return Model(
        taps=taps,
        beta=beta * served,
        gains=level / distance / strengths,
        targets=targets,
        multipliers=multipliers,
        deviation=float(deviations[0]),
        least_scale=-3.0 if has_gain else -30.0,
        isi_weight=isi_weight,
        smoothing=_SMOOTHING * math.sqrt(whole),
        regularisers=regularisers,
        slopes=slopes,
        vector_steps=1 / (regularisers + _INERTIA / slopes),
        user_steps=user_steps,
        later_response=later,
        inverse=np.asarray(np.linalg.inv(response)),
    )
