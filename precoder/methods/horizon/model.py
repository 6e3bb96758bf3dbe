"""What `horizon` works out from the channel before the first slot, in NumPy.

The sections and symbols are those of docs/horizon.md.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from precoder.arrays import Complex, Floats
from precoder.constellations.base import Constellation, Margins

# These were chosen once, on the channels of docs/horizon.md. The BER is flat around each of them.
_NO_CHANNEL = 1e-12
"""A user with less than this share of the strongest user's power is not served."""
_RIDGE = 0.01
"""Keeps the zero-forcing power finite where users' channels are dependent."""
_PSK_SHARE, _QAM_SHARE = 0.95, 1.02
"""The usual margin, as a share of what zero forcing would give at the one-bit power."""
_COST_EXPONENT = 7.0
"""With QAM, the log of the BER falls by about this much when a user's power doubles."""
_LEAST_LEVEL = 2.0
"""A QAM margin must stand clear of the rounding, in root-mean-square gains of one antenna."""
_OUTER_SLACK = 2.0
"""QAM's outer points get a margin on their far side too, which is wider by this over beta."""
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
    margins: Margins  # the constellation's, and those on the far side of QAM's outer points
    beta: Floats  # [user]; 0 for a user who is not served
    gains: Floats  # [user]: what multiplies the offsets of the margins
    targets: Floats  # [slot, user]: beta times the usual margin, for the block's first slots
    multipliers: Floats  # [user]: the usual multiplier
    deviation: float  # of the first vector's gradient, at the usual multipliers
    least_scale: float  # the floor of the logarithm of the loss's scale, which keeps QAM smooth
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


def _qam_levels(lone_margin: float, costs: Floats, strengths: Floats) -> Floats:
    """Each user's margin at the one-bit power. One whose symbols need less power gets more."""
    needs = costs / strengths**2
    levels = np.sqrt(1 + np.log(needs.max() / needs) / _COST_EXPONENT) / strengths
    levels *= lone_margin / math.sqrt(costs @ levels**2)
    levels = np.maximum(levels, min(_LEAST_LEVEL, 0.6 * lone_margin / math.sqrt(costs.sum())))
    return np.asarray(levels * (lone_margin / math.sqrt(costs @ levels**2)))


def _qam_share(needs: Floats, powers: Floats, vectors: int, load: float, bits: int) -> float:
    """The share of those margins that leaves enough power for a run of large symbols.

    Args:
        needs: The power that each user takes.
        powers: Of the taps within the look-ahead, [tap, user].
        vectors: In the window.
        load: Users for each antenna.
        bits: In a symbol.
    """
    users = needs.sum() ** 2 / (needs @ needs)
    taps = max(needs @ (powers.sum(0) ** 2 / ((powers**2).sum(0) + 1e-30)) / needs.sum(), 1.0)
    symbols = users * min(3 * taps - 2, vectors + taps - 1)  # over which the power is averaged
    backoff = min((0.3 + 0.2 * bits) / symbols, 0.1 * bits) + 0.02 * (bits - 4)
    return float(_QAM_SHARE / ((1 + load) * (1 + backoff)))


def _beta(level: Floats, noise_slope: Floats | float) -> Floats:
    """With a known SNR, the loss is no steeper than log Q at the usual margin `level`."""
    beta, z = 1 / np.hypot(level / _EXPONENT, _RESOLUTION), noise_slope * level
    slope_of_q = noise_slope * (z + np.sqrt(z * z + 8 / math.pi)) / 2
    return np.where(slope_of_q > 0, np.minimum(beta, slope_of_q), beta)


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
    projections = (weights * constellation.points[:, None]).real
    distance = (projections - offsets)[used].min()  # a point's own margin, at unit gain

    powers = np.square(channel.view(np.float64)).sum(axis=2) / antennas
    amplitudes = np.sqrt(powers.sum(axis=0))
    served = amplitudes**2 > _NO_CHANNEL * amplitudes.max() ** 2
    scales = np.divide(1, amplitudes, out=np.zeros(users), where=served)
    if not served.any():  # any signal will do, and the taps stay zero
        served, amplitudes = ~served, np.ones(users)
    weakest = amplitudes[served].min()
    taps, powers = channel * scales[:, None], powers * scales**2
    strengths = np.where(served, amplitudes / weakest, 1.0)

    # 1. The loss
    costs = np.where(served, _zero_forcing_costs(taps[:vectors]), 1e-12)
    lone_margin = distance * 2 * antennas / math.sqrt(math.pi)  # of one user on a flat channel
    slope = min(max(noise_slope * weakest, 1e-6), 1e6) if noise_slope else 0.0
    if has_gain := constellation.has_gain:
        levels = _qam_levels(lone_margin, costs, strengths)
        load = served.sum() / antennas
        levels *= _qam_share(costs * levels**2, powers[:vectors], vectors, load, constellation.bits)
        beta = _beta(levels, slope * strengths)
        # Outer points that drifted outward would raise the gain that the receiver finds.
        outer = projections - distance * (1 + _OUTER_SLACK / (beta * levels)[served].mean())
        offsets, used = np.where(used, offsets, outer), np.ones_like(used)
    else:
        level = _PSK_SHARE * lone_margin / np.sqrt(max((costs / strengths**2).sum(), 1.0))
        least_beta = _beta(level, slope)
        beta = np.minimum(least_beta * strengths, _MAX_BETA)
        levels = least_beta * level / beta
    arrived = np.sqrt(powers.cumsum(axis=0))
    targets = beta * levels * (1 - _COLD_RELIEF * (1 - arrived)) * (arrived > 0)
    multipliers = levels / beta  # as under zero forcing
    multipliers /= multipliers[served].mean()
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
        margins=Margins(weights, offsets, used),
        beta=beta * served,
        gains=levels / distance,
        targets=targets,
        multipliers=multipliers,
        deviation=float(deviations[0]),
        least_scale=-1.5 if has_gain else -30.0,
        isi_weight=isi_weight,
        smoothing=_SMOOTHING * math.sqrt(whole),
        regularisers=regularisers,
        slopes=slopes,
        vector_steps=1 / (regularisers + _INERTIA / slopes),
        user_steps=user_steps,
        later_response=later,
        inverse=np.asarray(np.linalg.inv(response)),
    )
