"""Bit errors averaged exactly over the noise, for a receiver with the ideal gain."""

from collections.abc import Sequence

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.constellations.registry import find_constellation


def expected_errors(
    clean: Complex, symbols: Ints, order: int, snrs_db: Sequence[float], modulation: str = "psk"
) -> Floats:
    """The expected wrong bits [snr, user], from noiseless values and their symbols, [row, user].

    >>> expected_errors(np.array([[1j, 0]]), np.array([[0, 0]]), 2, [0.0]).round(4)
    array([[0.0786, 0.5   ]])
    """
    constellation = find_constellation(modulation, order)
    gain = np.maximum(constellation.fitted_gain(clean, symbols), 1e-150)
    return constellation.expected_errors(clean, symbols, snrs_db, np.tile(gain, (len(snrs_db), 1)))
