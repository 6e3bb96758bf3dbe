"""Try it: onebit run --set precoder.method=examples/my_precoder.py:first_tap_zf"""

import numpy as np


def first_tap_zf(channel, symbols, order):
    """Invert the first tap alone. channel: [tap, user, antenna]; symbols: [slot, user]."""
    points = np.exp(1j * np.pi * (2 * symbols + 1) / order)
    signal = points @ np.linalg.pinv(channel[0]).T  # [slot, antenna]
    return np.where(signal.real < 0, -1, 1) + 1j * np.where(signal.imag < 0, -1, 1)
