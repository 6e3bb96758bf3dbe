"""The slot loop of `horizon`: pose the window's problem, plan, round, send and learn."""

import math

import numpy as np

from precoder.arrays import Bits, Ints
from precoder.kernels import simd, simd_math
from precoder.kernels.jit import device_function, kernel
from precoder.kernels.simd import LANES, Pointer, filled, load, pointer, shift, store
from precoder.methods.horizon import plan, rounding, window
from precoder.methods.horizon.window import (
    HELD,
    LEAK_COMPLIANCE,
    LEARNT,
    LEAST_LEVEL,
    LEVEL,
    NOISE_SLOPE,
    SENT,
    Window,
    open_window,
)

# All were chosen once, on the channels of docs/horizon.md; none is sharp.
_EXPONENT = 9.0
"""beta times the usual margin, before the effort is added."""
_GRAIN = 0.6
"""1 / beta is at least this many root-mean-square gains of one entry to the weakest user."""
_MAX_STEEPNESS = 4.0
"""The most that beta times any user's gain can be: one bit cannot place a margin more finely."""
_COLD_RELIEF = 0.35
"""Of the amplitude that a slot at the block's start lacks, this share is not asked of it."""
_LEAK = 0.15
"""The compliance of a row with an unknown symbol, as a share of what one vector could give it."""
_SATURATION = 1.9
"""In deviations of the unknown field: where the cubic that stands for erf reaches ±1."""
_SMOOTHING = 0.28
"""In deviations of the whole field: the least width of that cubic."""
_RATE, _PRIOR_SLOTS = 0.03, 4
"""The running means' least rate, and the weight of their first guesses."""
_FLIPS = 1.6
"""Steps of the search for each candidate, at an effort of 1."""


@device_function
def _set_steepness(w: Window, effort: float) -> float:
    """Choose each user's beta, and give that of the weakest, whose gain is 1."""
    level = max(w.scalars[LEVEL], w.scalars[LEAST_LEVEL])
    beta = 1 / math.sqrt((level / (_EXPONENT + effort)) ** 2 + _GRAIN**2)
    slope = w.scalars[NOISE_SLOPE]
    if slope > 0:  # no steeper than log Q itself, whose slope this is to within 6%
        deviations = slope * level
        beta = min(beta, slope * (deviations + math.sqrt(deviations**2 + 8 / math.pi)) / 2)
    for k in range(w.shape.users):
        w.steepness[k] = min(beta * w.gain[k], _MAX_STEEPNESS)
    return beta


@device_function
def _guess(w: Window, beta: float) -> None:
    """Start the running means: under zero forcing, a multiplier goes as 1 / steepness^2."""
    served, shares = 0, 1e-9
    for k in range(w.shape.users):
        if w.gain[k] > 0:
            w.usual[k] = (beta / w.steepness[k]) ** 2
            served, shares = served + 1, shares + w.usual[k]
    both_sides = (w.sides[0] + w.sides[2]) ** 2 + (w.sides[1] + w.sides[3]) ** 2
    for k in range(w.shape.users):
        w.usual[k] *= served / shares
        w.power[k] = (w.usual[k] * w.steepness[k]) ** 2 * (both_sides + 0.1)


@device_function
def _set_rows(w: Window, beta: float, vectors: int, slots: int) -> None:
    """Write the rows of the window's slots, and start the multipliers of new ones."""
    users, target = w.shape.users, beta * w.scalars[LEVEL]
    for v in range(slots):
        slot = w.counters[SENT] + v
        for k in range(users):
            r, steepness = 2 * (v * users + k), w.steepness[k]
            heard = w.heard[min(slot, w.shape.taps - 1) * users + k]
            counted = heard > 0 and slot >= w.shape.warmup_slots
            for side in range(2):
                if counted and v < vectors:
                    weights = shift(w.sides, 4 * w.symbols[v * users + k] + 2 * side)
                    w.same[r + side] = steepness * weights[side]
                    w.other[r + side] = steepness * weights[1 - side]
                    w.target[r + side] = target * (1 - _COLD_RELIEF * (1 - heard))
                    if not w.known[r + side]:
                        w.known[r + side], w.multiplier[r + side] = 1, max(w.usual[k], 1e-3)
                else:
                    w.same[r + side], w.other[r + side] = counted, 0


@device_function
def _set_prices(w: Window, vectors: int, ended: bool, smoothing: float) -> None:
    """Soften each entry by the spread of the field that symbols still unknown will add to it."""
    users, width, taps = w.shape.users, w.shape.width, w.shape.taps
    variance = 1e-24
    for k in range(users):
        variance += w.power[k] / 2
    w.scalars[LEAK_COMPLIANCE] = _LEAK * w.shape.entries / math.sqrt(variance)
    for v in range(vectors):
        sharpness = shift(w.sharpness, v * width)
        unknown = min(vectors - v, taps) if v and not ended else taps
        for j in range(0, width, LANES):
            spread = filled(sharpness, variance * smoothing**2)
            for k in range(users if unknown < taps else 0):
                tail = load(w.tails, (unknown * users + k) * width + j)
                spread += tail * (_SATURATION**2 * w.power[k] / 2)
            store(sharpness, j, spread)
        for j in range(width):
            sharpness[j] = np.float32(1) / np.sqrt(sharpness[j])


@device_function
def _learn(w: Window, beta: float) -> None:
    """Move the level so that multipliers stay near 1, and note how the users share them."""
    users, mean, count = w.shape.users, 0.0, 0.0
    for r in range(2 * users):
        mean += w.multiplier[r]
        count += w.known[r]
    if not count or w.counters[SENT] < w.shape.taps - 1:
        return
    w.counters[LEARNT] += 1
    mean, rate = mean / count, max(_RATE, 1 / (w.counters[LEARNT] + _PRIOR_SLOTS))
    w.scalars[LEVEL] -= rate * min(max(math.log(mean), -3.0), 5.0) / beta
    for k in range(users):
        left, right = w.multiplier[2 * k] / mean, w.multiplier[2 * k + 1] / mean
        real = left * w.same[2 * k] + right * w.other[2 * k + 1]
        imag = left * w.other[2 * k] + right * w.same[2 * k + 1]
        w.usual[k] += rate * ((left + right) / 2 - w.usual[k])
        w.power[k] += rate * (real**2 + imag**2 - w.power[k])


@device_function
def _slide(values: Pointer, count: int, by: int) -> None:
    for i in range(count - by):
        values[i] = values[i + by]
    for i in range(count - by, count):
        values[i] = 0


@device_function
def _send(w: Window, slots: int, bits: Pointer) -> None:
    """Write the first vector's bits, add its echo, and move the window on by a slot."""
    per_slot = 2 * w.shape.users
    for j in range(w.shape.entries):
        bits[j] = w.signal[j] < 0
    plan.add_paths(w, w.signal, w.echo, w.shape.reach)
    _slide(w.echo, w.shape.reach, per_slot)
    for rows in (w.multiplier, w.known, w.same, w.other):
        _slide(rows, slots * per_slot, per_slot)
    w.counters[HELD] -= 1
    w.counters[SENT] += 1
    for k in range(w.counters[HELD] * w.shape.users):
        w.symbols[k] = w.symbols[k + w.shape.users]


@kernel(uses=(simd, simd_math, plan, rounding, window), _nrt=False, no_cfunc_wrapper=True)
def advance(arena: Ints, symbols: Ints, bits: Bits) -> int:
    """Fill `bits` [slot, entry], taking from `symbols` what the window holds; count those taken."""
    w = open_window(np.intp(arena.ctypes.data))
    taken, users = 0, w.shape.users
    # A window longer than the channel plans well enough to repay finer work.
    effort = min(max(w.shape.vectors / w.shape.taps, 1.0), 3.0)
    smoothing = _SMOOTHING / math.sqrt(effort)
    for slot in range(len(bits) + 1):
        while w.counters[HELD] < w.shape.vectors and taken < len(symbols):
            for k in range(users):
                w.symbols[w.counters[HELD] * users + k] = symbols[taken, k]
            w.counters[HELD] += 1
            taken += 1
        if slot == len(bits):
            break
        vectors = w.counters[HELD]
        ended = vectors < w.shape.vectors  # only the block's end leaves the window short
        slots = vectors if ended else w.shape.slots
        rows = 2 * users * slots
        for r in range(rows, 2 * users * w.shape.slots):
            w.same[r] = w.multiplier[r] = 0
        beta = _set_steepness(w, effort)
        if w.counters[SENT] == 0:
            _guess(w, beta)
        _set_rows(w, beta, vectors, slots)
        _set_prices(w, vectors, ended, smoothing)
        plan.plan(w, vectors, rows, smoothing)
        rounding.choose(w)
        rounding.model(w, rows)
        rounding.search(w, _FLIPS * effort**2.5)
        _learn(w, beta)
        _send(w, slots, pointer(np.intp(bits.ctypes.data) + slot * w.shape.entries, np.uint8))
    return taken
