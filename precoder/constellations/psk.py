"""M-PSK: symbol d is exp(j pi (2d + 1) / M), and its decision region is a sector."""

from collections.abc import Sequence

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.constellations.base import Constellation, Margins

ORDERS = (2, 4, 8, 16, 32, 64)

# The normal of each line that the first three bits change across.
_NORMALS = np.exp(1j * np.pi * np.array([2, 0, 1, 3]) / 4)
# A line whose squared distance, in noise deviations, exceeds the nearest one's by this much adds
# less than exp(-40) of the sum.
_TOO_FAR = 80.0


def constellation(order: int) -> Complex:
    """The points, [symbol]."""
    return np.exp(1j * np.pi * (2 * np.arange(order) + 1) / order)


class Psk(Constellation):
    """Phase-shift keying. The receiver needs only the angle of each sample."""

    name, orders, default_order = "psk", ORDERS, 8

    def __init__(self, order: int) -> None:
        super().__init__(order)
        self.points = constellation(order)
        sides = np.sin(np.pi / order) + np.array([1j, -1j]) * np.cos(np.pi / order)
        weights = np.conj(self.points)[:, None] * sides
        self.margins = Margins(weights, np.zeros(weights.shape), np.ones(weights.shape, bool))

    def decide(self, received: Complex) -> Ints:
        sectors = np.floor(np.angle(received) * (self.order / (2 * np.pi)))
        return np.asarray(sectors, np.int64) % self.order

    def boundaries(self, reach: float) -> Complex:
        ends = np.exp(2j * np.pi * np.arange(self.order) / self.order)
        return np.outer(reach * ends / np.maximum(abs(ends.real), abs(ends.imag)), [0, 1])

    def expected_errors(
        self, clean: Complex, symbols: Ints, snrs_db: Sequence[float], gains: Floats
    ) -> Floats:
        """Each Gray bit changes only across straight lines through the origin.

        The first changes across the real axis, the second across the imaginary axis, and bit
        j > 2 across m = 2^(j-2) lines at angles (2i + 1) pi / 2m. So a bit's error probability
        needs only the sample's distance from those lines. No probability is found as one minus a
        number near one, so the far tail keeps its relative accuracy.
        """
        from scipy.special import ndtr

        order = self.order
        meant = self.points[symbols]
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
        from scipy.special import owens_t

        near = self._excess * per_deviation**2 < _TOO_FAR
        terms = np.zeros(near.shape)
        terms[near] = owens_t(self._distance[near] * per_deviation, self._cotangent[near])
        flipped = 2 * (terms[::2].sum(axis=0) - terms[1::2].sum(axis=0))
        return np.asarray(np.where(self._right, flipped, 1 - flipped))
