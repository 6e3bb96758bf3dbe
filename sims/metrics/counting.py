"""Counting bit errors, as a bit error tester does."""

import functools

from precoder.arrays import Ints, Samples
from precoder.constellations.psk import bit_distance, demodulate

_distances = functools.cache(bit_distance)


def bit_errors(samples: Samples, symbols: Ints, order: int) -> Ints:
    """Wrong Gray-labelled bits for each user, from samples and symbols of shape [slot, user].

    >>> import numpy as np
    >>> bit_errors(np.array([[1 + 1j, -1 - 1j]], np.complex64), np.array([[0, 0]]), order=4)
    array([0, 2])
    """
    errors: Ints = _distances(order)[symbols, demodulate(samples, order)].sum(axis=0)
    return errors
