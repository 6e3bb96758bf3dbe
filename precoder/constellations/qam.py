"""Square QAM, with a Gray code on each rail (the real and the imaginary part)."""

import math
from collections.abc import Sequence

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.constellations.base import Constellation, Margins

_SEARCHED_VALUES = 1024
_POWER_BIAS = 0.04
"""How far, as a share of the gain, noise and outward-pushed points may move the power's guess."""
_REFINEMENTS = 6


class Qam(Constellation):
    """Symbols run row by row from the top right corner, turning back at the end of each row.

    That order makes d xor (d >> 1) a Gray label on both rails, and 4-QAM the same as QPSK. Inside
    this class, values are in units where the levels are the odd integers.
    """

    name, orders, default_order = "qam", (4, 16, 64, 256, 1024), 16

    def __init__(self, order: int) -> None:
        super().__init__(order)
        self._side = side = math.isqrt(order)
        self._unit = math.sqrt(1.5 / (order - 1))
        self.has_gain, self.rows_for_gain = side > 2, 8 * side * (side > 2)
        row, column = np.divmod(np.arange(order), side)
        # Each symbol's place on each rail, counted from the most negative level, [symbol, rail].
        self._places = np.stack([np.where(row % 2, column, side - 1 - column), side - 1 - row], 1)
        self._symbols = np.empty((side, side), np.int64)
        self._symbols[tuple(self._places.T)] = np.arange(order)
        self._edges = 2.0 * np.arange(1, side) - side
        levels = 2.0 * self._places - (side - 1)
        self.points = self._unit * (levels[:, 0] + 1j * levels[:, 1])
        inward = np.repeat(levels, 2, axis=1) * [1, -1, 1, -1]
        weights = np.tile(np.array([1, -1, -1j, 1j]), (order, 1))
        self.margins = Margins(weights, self._unit * (inward - 1), inward > 1 - side)

    def _place(self, rails: Floats) -> Ints:
        places = np.floor((rails + self._side) / 2).clip(0, self._side - 1)
        return np.asarray(np.nan_to_num(places), np.int64)

    def decide(self, received: Complex) -> Ints:
        scaled = received / self._unit
        return np.asarray(self._symbols[self._place(scaled.real), self._place(scaled.imag)])

    def boundaries(self, reach: float) -> Complex:
        upright = self._unit * self._edges[:, None] + 1j * reach * np.array([-1, 1])
        return np.concatenate([upright, 1j * upright])

    def expected_errors(
        self, clean: Complex, symbols: Ints, snrs_db: Sequence[float], gains: Floats
    ) -> Floats:
        """The noiseless decision's errors, plus what noise changes by crossing each boundary.

        Every term is a Gaussian tail, so very low error rates keep their relative accuracy.
        """
        from scipy.special import ndtr

        distance = self.bit_distance[: self._side, : self._side]
        rails = np.concatenate([clean.real, clean.imag])
        sent = np.concatenate(self._places[symbols].transpose(2, 0, 1))
        errors = np.empty(gains.shape)
        for row, (snr_db, gain) in enumerate(zip(snrs_db, gains * self._unit, strict=True)):
            values, per_deviation = rails / gain, np.sqrt(2) * 10 ** (snr_db / 20) * gain
            wrong = distance[sent, self._place(values)].astype(np.float64)
            for edge, change in zip(self._edges, np.diff(distance).T, strict=True):
                crossed = ndtr(-np.abs(values - edge) * per_deviation)
                wrong += change[sent] * np.where(values < edge, crossed, -crossed)
            errors[row] = wrong.sum(axis=0)
        return errors

    def blind_gain(self, received: Complex) -> Floats:
        """Start from the mean power, search for the spacing of the levels, then refine it."""
        from_power = super().blind_gain(received)
        rails = np.concatenate([received.real, received.imag])
        rails = np.abs(rails) / np.maximum(from_power * self._unit, 1e-300)
        return from_power * self._refined(rails, self._searched(rails))

    def _searched(self, rails: Floats) -> Floats:
        """The most likely gain on a grid. Values near odd multiples of it make -cos large."""
        rails = rails[:: -(-len(rails) // _SEARCHED_VALUES)]
        logs = np.arange(-0.35, 0.25, 0.2 / self._side)
        phases = rails.astype(np.float32) * (np.pi * np.exp(-logs, dtype=np.float32))[:, None, None]
        evidence = len(rails) * np.maximum(-np.cos(phases).mean(axis=1), 0) ** 2
        prior = logs**2 / (2 * (_POWER_BIAS**2 + 0.2 / len(rails)))
        return np.asarray(np.exp(logs[np.argmax(evidence - prior[:, None], axis=0)]))

    def _refined(self, rails: Floats, gain: Floats) -> Floats:
        """Expectation-maximisation for equally likely levels in Gaussian noise.

        A precoder may push the outermost points outward. So the fit to all levels is trusted only
        as far as the inner levels, whose own fit is noisier, agree with it.
        """
        top, variance = self._side - 1, None
        for _ in range(_REFINEMENTS):
            nearest = np.minimum(2 * np.floor(rails / gain / 2) + 1, top)
            levels = nearest + np.array([0.0, -2.0, 2.0])[:, None, None]
            squares = (rails - gain * levels) ** 2
            variance = np.maximum(squares[0].mean(axis=0) if variance is None else variance, 1e-12)
            weights = np.exp((squares[0] - squares) / (2 * variance)) * (levels <= top)
            weights /= weights.sum(axis=0)
            variance = (weights * squares).sum(axis=0).mean(axis=0)
            weights *= levels
            gain = np.maximum((weights * rails).sum((0, 1)) / (weights * levels).sum((0, 1)), 1e-3)
        weights *= levels < top
        energy = np.maximum((weights * levels).sum((0, 1)), 1e-12)
        inner, doubt = (weights * rails).sum((0, 1)) / energy, 3 * np.sqrt(variance / energy)
        return np.asarray(np.where(energy < 1, gain, np.minimum(gain, inner + doubt)))
