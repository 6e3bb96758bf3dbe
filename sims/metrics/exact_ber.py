"""Bit errors averaged exactly over the noise, given the noiseless samples.

Each Gray bit of M-PSK changes only across straight lines through the origin: the first across the
real axis, the second across the imaginary axis, and bit j > 2 across m = 2^(j-2) lines at angles
(2i + 1) pi / 2m. So a bit's error chance needs only the sample's distance from those lines. No
chance is found as one minus a number near one, so the far tail keeps its relative accuracy.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, owens_t

from precoder.arrays import Complex, Floats, Ints
from precoder.constellations.psk import constellation

# The normal of each line that the first three bits change across.
_NORMALS = np.exp(1j * np.pi * np.array([2, 0, 1, 3]) / 4)
# A line whose squared distance, in noise deviations, exceeds the nearest one's by this much adds
# less than exp(-40) of the sum.
_TOO_FAR = 80.0


def expected_errors(clean: Complex, symbols: Ints, order: int, snrs_db: Sequence[float]) -> Floats:
    """The mean of `bit_errors` over y = r + n / sqrt(SNR), n ~ CN(0, 1).

    Args:
        clean: Noiseless samples r at unit transmit power, [slot, user].
        symbols: The symbols meant, [slot, user].
        order: PSK order D.
        snrs_db: Transmit power over noise power, [snr].

    Returns:
        Expected wrong bits, summed over the slots, [snr, user].

    >>> expected_errors(np.array([[1j, 0]]), np.array([[0, 0]]), 2, [0.0]).round(4)
    array([[0.0786, 0.5   ]])
    """
    meant = constellation(order)[symbols]
    normals = _NORMALS[: min(order // 2, 4), None, None].conj()
    # How far each sample lies on the wrong side of each line, [line, slot, user].
    overshoot = -(normals * clean).real * np.sign((normals * meant).real)
    fine_bits = [_FineBit(clean, meant, lines) for lines in (4, 8, 16) if 4 * lines <= order]
    errors = np.empty((len(snrs_db), clean.shape[1]))
    for row, snr_db in enumerate(snrs_db):
        per_deviation = np.sqrt(2) * 10 ** (snr_db / 20)
        crossed = ndtr(overshoot * per_deviation)
        wrong = crossed[:2].sum(axis=0)
        if order >= 8:
            # The third bit's lines are at right angles, so their crossings are independent.
            wrong += crossed[2] * (1 - crossed[3]) + crossed[3] * (1 - crossed[2])
        for bit in fine_bits:
            wrong += bit.error_chance(per_deviation)
        errors[row] = wrong.sum(axis=0)
    return errors


class _FineBit:
    """A bit that changes across m >= 4 lines, at angles psi_0 < psi_1 < ... from the sample.

    Noise flips it with chance sum_i (-1)^i 2 T(h_i, cot psi_i), where T is Owen's function and
    h_i is the distance to line i in noise deviations.
    """

    def __init__(self, clean: Complex, meant: Complex, lines: int) -> None:
        angle, step = np.angle(clean), np.pi / lines
        psi = (step / 2 - angle) % step + step * np.arange(lines)[:, None, None]
        self._distance = np.abs(clean) * np.abs(np.sin(psi))
        self._excess = self._distance**2 - self._distance.min(axis=0) ** 2
        with np.errstate(divide="ignore"):
            self._cotangent = 1 / np.tan(psi)
        self._right = np.cos(lines * angle) * np.cos(lines * np.angle(meant)) > 0

    def error_chance(self, per_deviation: float) -> Floats:
        near = self._excess * per_deviation**2 < _TOO_FAR
        terms = np.zeros(near.shape)
        terms[near] = owens_t(self._distance[near] * per_deviation, self._cotangent[near])
        flipped = 2 * (terms[::2].sum(axis=0) - terms[1::2].sum(axis=0))
        return np.asarray(np.where(self._right, flipped, 1 - flipped))
