"""Channels that trouble solvers, and side margins worked out by plain loops."""

import numpy as np


def rayleigh(rng, taps=3, users=4, antennas=64):
    shape = (taps, users, antennas)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2 * taps)


def _times(index, factor):
    def change(channel):
        channel = channel.copy()
        channel[index] *= factor
        return channel

    return change


KINDS = {
    "rayleigh": lambda h: h,
    "zero first tap": _times(np.s_[0], 0),
    "zero last tap": _times(np.s_[-1], 0),
    "weak first tap": _times(np.s_[0], 1e-4),
    "fading taps": lambda h: h * 0.25 ** np.arange(len(h))[:, None, None],
    "dead antenna": _times(np.s_[..., 0], 0),
    "dead user": _times(np.s_[:, 0], 0),
    "user 20 dB down": _times(np.s_[:, 0], 0.1),
    "user 60 dB down": _times(np.s_[:, -1], 1e-3),
    "user 200 dB down": _times(np.s_[:, 0], 1e-10),
    "identical users": lambda h: h[:, [0, *range(h.shape[1] - 1)]],
    "identical antennas": lambda h: h[..., np.arange(h.shape[2]) // 2],
    "collinear taps": lambda h: h[0] + 1e-3 * h,
    "square": lambda h: h[..., : h.shape[1]],
    "real": lambda h: h.real + 0j,
    "whole numbers": lambda h: np.round(2 * h),
    "all ones": np.ones_like,
    "no channel": np.zeros_like,
}


def side_margins(channel, symbols, signal, order):
    """Re(z) sin(theta) ± Im(z) cos(theta) with z = conj(s) y, [slot, user, side]."""
    received = np.zeros(symbols.shape, complex)
    for slot in range(len(symbols)):
        for tap in range(len(channel)):
            if 0 <= slot - tap < len(signal):
                received[slot] += channel[tap] @ signal[slot - tap]
    z = np.exp(-1j * np.pi * (2 * symbols + 1) / order) * received
    along, across = z.real * np.sin(np.pi / order), z.imag * np.cos(np.pi / order)
    return np.stack([along + across, along - across], axis=-1)
