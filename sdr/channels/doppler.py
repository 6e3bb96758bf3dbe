"""Fading in time with Clarke's spectrum, as a short sum of fixed channels.

    H(t) = J_0(w t) G_0 + sqrt(2) sum_{m >= 1} J_m(w t) G_m,      w = 2 pi f_D

with independent draws G_m. By Neumann's addition theorem the autocorrelation is J_0(w (t - s)).
H(0) = G_0 is the draw that the block has without Doppler, so the two can be compared in pairs.
"""

import math

import numpy as np

from precoder.arrays import Complex, Floats

DIRECT_SHIFT = 0.7
"""A line of sight's Doppler shift over the greatest, as in 3GPP TR 38.901, 7.7.2."""

MAX_CYCLES = 32
_LEFT_OUT = 1e-8  # the most power that the terms dropped may have


def _bessel_weights(radians: Floats, terms: int) -> Floats:
    from scipy.special import jv

    orders = np.arange(terms)
    return np.asarray(jv(orders, radians[:, None]) * np.where(orders, np.sqrt(2), 1))


class Doppler:
    """The weights of the draws G_m at any time, for blocks of `slots` slots."""

    def __init__(self, cycles_per_slot: float, slots: int) -> None:
        if (cycles := cycles_per_slot * slots) > MAX_CYCLES:
            raise ValueError(
                f"a block lasts {cycles:,.0f} Doppler cycles, and the limit is {MAX_CYCLES}. Lower "
                "channel.doppler_hz or link.slots_per_block, or raise channel.symbol_rate_hz"
            )
        self._radians_per_slot = 2 * np.pi * cycles_per_slot
        span = np.array([self._radians_per_slot * slots])
        held = np.cumsum(_bessel_weights(span, math.ceil(span[0]) + 40)[0] ** 2)
        self.terms = 1 + int(np.argmax(held >= 1 - _LEFT_OUT))

    def scattered(self, slots: Floats) -> Floats:
        """The weights of the G_m at these times, [time, term]."""
        return _bessel_weights(self._radians_per_slot * slots, self.terms)

    def direct(self, slots: Floats) -> Complex:
        """The turn of a line of sight at these times, [time]."""
        return np.asarray(np.exp(1j * DIRECT_SHIFT * self._radians_per_slot * slots))
