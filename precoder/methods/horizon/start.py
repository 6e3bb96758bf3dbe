"""Filling a `Window` for a cold start."""

import math

import numpy as np

from precoder.arrays import Floats, Ints
from precoder.kernels import simd
from precoder.kernels.jit import device_function, kernel
from precoder.kernels.simd import LANES
from precoder.methods.horizon import window
from precoder.methods.horizon.window import (
    FAR,
    LEAST_LEVEL,
    LEVEL,
    NOISE_SLOPE,
    Window,
    open_window,
)

_NO_CHANNEL = 1e-12
"""A user with less than this share of the strongest user's power is not served."""

_ONE_BIT_SHARE = 0.93
"""The usual margin, as a share of what rounded zero forcing would give to orthogonal users."""


@device_function
def _measure_users(w: Window, gains: Floats) -> float:
    """Set `w.heard` and `w.gain`, and give the amplitude that `w.gain` is relative to."""
    taps, users, entries = gains.shape
    strongest = 0.0
    for k in range(users):
        power = 0.0
        for lag in range(taps):
            for j in range(entries):
                power += 2 * gains[lag, k, j] ** 2 / entries
            w.heard[lag * users + k] = math.sqrt(power)
        w.gain[k], strongest = math.sqrt(power), max(strongest, power)
    weakest = math.inf
    for k in range(users):
        if w.gain[k] ** 2 > _NO_CHANNEL * strongest:
            weakest = min(weakest, w.gain[k])
    for k in range(users):
        gain = w.gain[k] if w.gain[k] >= weakest else math.inf
        for lag in range(taps):
            w.heard[lag * users + k] /= gain
        w.gain[k] = gain / weakest if gain < math.inf else 0
    return weakest


@kernel(uses=(simd, window), _nrt=False, no_cfunc_wrapper=True)
def start(arena: Ints, gains: Floats, sides: Floats, noise_slope: float) -> None:
    """Write the channel and the first guess of the usual margin into a zeroed arena.

    Args:
        arena: From `window.allocate`.
        gains: The taps as real pairs, at most 1 in size, [tap, user, entry].
        sides: `Window.sides`, flat.
        noise_slope: 1 / the deviation of the noise in a margin, in units of `gains`; 0 if unknown.
    """
    w = open_window(np.intp(arena.ctypes.data))
    (taps, users, entries), width, depth = gains.shape, w.shape.width, w.shape.depth
    weakest, cost = _measure_users(w, gains), 0.0
    for k in range(users):
        if w.gain[k] == 0:
            continue
        scale = 1 / (w.gain[k] * weakest)
        for lag in range(taps - 1, -1, -1):
            r, at = 2 * (lag * users + k), (lag * users + k) * width
            for j in range(entries):
                # Re(h x) = Re h Re x - Im h Im x, and Im(h x) = Im h Re x + Re h Im x.
                real, imag = (
                    gains[lag, k, j] * scale * (1 - 2 * (j & 1)),
                    gains[lag, k, j ^ 1] * scale,
                )
                w.channel[r * width + j] = w.columns[j * depth + r] = real
                w.channel[(r + 1) * width + j] = w.columns[j * depth + r + 1] = imag
                w.tails[at + j] = w.tails[at + users * width + j] + real**2 + imag**2
                w.weakness[j] += real**2 + imag**2
        in_window = w.heard[(min(w.shape.vectors, taps) - 1) * users + k]
        cost += 1 / max(w.gain[k] * in_window, 0.1) ** 2
    for j in range(width):
        w.weakness[j] = min(1 / math.sqrt(w.weakness[j]), FAR)
    for i in range(LANES):
        w.ramp[i] = i
    for i in range(len(sides)):
        w.sides[i] = sides[i]
    sine = math.hypot(sides[0] + sides[2], sides[1] + sides[3]) / 2
    w.scalars[LEVEL] = _ONE_BIT_SHARE * sine * entries / math.sqrt(math.pi * max(cost, 1.0))
    w.scalars[LEAST_LEVEL] = w.scalars[LEVEL] / 20
    w.scalars[NOISE_SLOPE] = min(max(noise_slope * weakest, 1e-6), 1e6) if noise_slope else 0
