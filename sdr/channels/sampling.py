"""Sampling paths, which have any delays, into taps one symbol apart."""

import math

import numpy as np

from precoder.arrays import Floats
from precoder.limits import MAX_TAPS


def tap_count(longest_symbols: float, guard: int, remedy: str) -> int:
    """How many taps hold paths up to this long after the first, and `guard` more on each side."""
    if not longest_symbols <= MAX_TAPS - 2 * guard - 1:
        raise ValueError(
            f"the paths span {longest_symbols:,.0f} symbols, and the limit is {MAX_TAPS} taps. "
            f"{remedy}"
        )
    return math.ceil(round(longest_symbols, 9)) + 2 * guard + 1


def pulse(delays_symbols: Floats, first: int, taps: int) -> Floats:
    """sinc(l - first - delay): what each path gives to tap l. [..., path] -> [..., tap, path].

    >>> pulse(np.array([0.0, 0.5]), first=2, taps=4).round(2).T + 0.0
    array([[ 0.  ,  0.  ,  1.  ,  0.  ],
           [ 0.13, -0.21,  0.64,  0.64]])
    """
    return np.sinc(np.arange(taps)[:, None] - first - delays_symbols[..., None, :])
