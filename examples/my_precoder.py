"""Try it: onebit run --set precoder.method=examples/my_precoder.py:regularised_zf"""

import numpy as np

import precoder


def one_bit(signal):
    return np.where(signal.real < 0, -1, 1) + 1j * np.where(signal.imag < 0, -1, 1)


def first_tap_zf(channel, symbols, order):
    """Invert the first tap alone. channel: [tap, user, antenna]; symbols: [slot, user]."""
    points = np.exp(1j * np.pi * (2 * symbols + 1) / order)
    return one_bit(points @ np.linalg.pinv(channel[0]).T)  # [slot, antenna]


def regularised_zf(channel, symbols, order, modulation, reg=0.01):
    """Invert all taps, one frequency at a time. `reg` is the key `precoder.options.reg`."""
    size, users = 2 * (len(symbols) + len(channel)), channel.shape[1]
    h = np.fft.fft(channel, size, axis=0)  # [frequency, user, antenna]
    wanted = np.fft.fft(precoder.modulate(symbols, order, modulation=modulation), size, axis=0)
    gram = h @ h.conj().mT
    ridge = reg * np.mean(np.abs(h) ** 2) * h.shape[2] * np.eye(users)
    spectrum = h.conj().mT @ np.linalg.solve(gram + ridge, wanted[..., None])
    return one_bit(np.fft.ifft(spectrum[..., 0], axis=0)[: len(symbols)])
