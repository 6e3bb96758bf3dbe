"""Which tap the receivers lock to, and how many taps the precoder is told of."""

import numpy as np

from precoder.arrays import Complex, Floats, Ints


def main_tap(powers: Floats) -> Ints:
    """The first tap within 3 dB of the strongest. [tap, ...] -> [...].

    >>> int(main_tap(np.array([0.1, 0.6, 1.0, 0.2])))
    1
    """
    return np.asarray(np.argmax(powers >= 0.5 * powers.max(axis=0), axis=0), np.int64)


def taps_worth_knowing(powers: Floats) -> int:
    """All but a tail that has under 1% of the power and lies 10 dB under the strongest tap.

    >>> taps_worth_knowing(np.array([1.0, 0.1, 0.003, 0.003]))
    2
    """
    tail = np.cumsum(powers[::-1])[::-1]
    matters = (tail >= 0.01 * tail[0]) | (powers >= 0.1 * powers.max())
    return 1 + int(np.flatnonzero(matters)[-1])


def align(taps: Complex, timing: Ints) -> Complex:
    """Delay each user's taps [..., tap, user, antenna] so that all lock at `timing.max()`."""
    delays = timing.max() - timing
    if not delays.any():
        return taps
    count = taps.shape[-3]
    aligned = np.zeros((*taps.shape[:-3], count + delays.max(), *taps.shape[-2:]), taps.dtype)
    for user, delay in enumerate(delays):
        aligned[..., delay : delay + count, user, :] = taps[..., user, :]
    return aligned


def user_powers(taps: Complex) -> Floats:
    """Power averaged over antennas. [..., antenna] -> [...]."""
    return np.asarray(np.mean(taps.real**2 + taps.imag**2, axis=-1), np.float64)
