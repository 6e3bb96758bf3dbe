"""Rounding the window's first vector to one bit, by a tabu search over its least certain entries.

The search lowers the loss of the slot being sent, plus a quadratic model of the loss of
later slots in which the later vectors have already made up for the change as best they can:

    sum_{r in first slot} exp(target_r - u_r)  -  lambda' d  +  d' S^-1 d / 2

Here d is the change in the later rows, and S is the plan's Hessian without the first vector.
"""

import numpy as np

from precoder.kernels.jit import device_function
from precoder.kernels.simd import (
    LANES,
    filled,
    filled_wide,
    least,
    load,
    load_wide,
    shift,
    smaller,
    store,
    tag,
    tag_of,
    where,
)
from precoder.kernels.simd_math import exp
from precoder.methods.horizon.plan import add_paths, factorise, forward, rows_of
from precoder.methods.horizon.window import FAR, Window

_SOFTENING = 0.85
"""log Q bends down where the exponential does not, so large changes are weighed a little less."""
_TENURE = 3
"""A flipped entry rests for this many steps, and for up to three more."""
_ENTRY_MASK = 2**15 - 1
_CANDIDATE_MASK = 2**10 - 1
# The arrays in `Window.search`
_LINEAR, _SIGN, _BEST, _FREE_AT, _SQUARE = range(5)


@device_function
def choose(w: Window) -> None:
    """Take the signs of the first vector, and list the entries whose fields are weakest."""
    width, count, keys = w.shape.width, w.shape.candidates, w.slope
    for j in range(0, width, LANES):
        field = load(w.field, j)
        key = smaller((abs(field) + 1e-10) * load(w.weakness, j), FAR)
        store(keys, j, tag(key, j, _ENTRY_MASK))
        signs = where(field < 0.0, -1.0, filled(keys, 1))
        store(w.field, j, signs - load(w.signal, j))
        store(w.signal, j, signs)
    for i in range(count):
        low = high = filled(keys, 2 * FAR)
        for j in range(0, width, 2 * LANES):
            low, high = smaller(low, load(keys, j)), smaller(high, load(keys, j + LANES))
        key = least(smaller(low, high))
        w.chosen[i] = j = tag_of(key, _ENTRY_MASK)
        block = j & -LANES
        store(keys, block, where(load(keys, block) > key, load(keys, block), 2 * FAR))
        w.search[_FREE_AT * count + i] = 0 if w.weakness[j] < FAR / 2 else FAR


@device_function
def model(w: Window, rows: int) -> None:
    """Set up the search from the signs: the first slot's losses in `w.previous`, and each flip.

    A flip multiplies those losses by `w.ratios` (or `w.factors`). It adds LINEAR + SQUARE to the
    later loss, and a row of `w.coupling` to the LINEAR of the others.
    """
    count, own, stride = w.shape.candidates, 2 * w.shape.users, w.shape.stride
    reached, effect = min(w.shape.reach, rows), w.effect
    for r in range(0, rows, LANES):
        store(w.pull, r, filled(w.pull, 0))
    add_paths(w, w.field, w.pull, reached)
    for r in range(0, rows, LANES):
        change = rows_of(w, w.pull, r)
        loss = exp(load(w.target, r) - rows_of(w, w.received, r) - change * _SOFTENING)
        weight = where(load(w.ramp, 0) < own - r, load(w.known, r) * (1 / _SOFTENING), 0.0)
        store(w.previous, r, loss * weight)
        store(w.step, r, change + load(w.gradient, r))
    factorise(w, w.later, own, rows)
    forward(w, w.step, own, rows)

    for i in range(count):
        column, flip = (
            shift(w.columns, w.chosen[i] * w.shape.depth),
            np.float32(-2) * w.signal[w.chosen[i]],
        )
        for r in range(reached):
            effect[r * count + i] = column[r] * flip
        for r in range(0, own, LANES):
            ratio = exp(rows_of(w, column, r) * flip * -_SOFTENING)
            store(w.factors, 2 * i * w.shape.span + r, ratio)
            store(w.factors, (2 * i + 1) * w.shape.span + r, 1 / ratio)
    for c in range(0, count, LANES):
        linear = square = filled(effect, 0)
        for r in range(0, reached, 2):
            real, imag = load(effect, r * count + c), load(effect, (r + 1) * count + c)
            store(effect, r * count + c, real * w.same[r] + imag * w.other[r])
            store(effect, (r + 1) * count + c, imag * w.same[r + 1] + real * w.other[r + 1])
        for r in range(own):
            ratio = exp(load(effect, r * count + c) * -_SOFTENING)
            store(w.ratios, 2 * (r * count + c), ratio)
            store(w.ratios, 2 * (r * count + c) + LANES, 1 / ratio)
        for r in range(own, rows):
            rest = load(effect, r * count + c) if r < reached else filled(effect, 0)
            linear = linear - rest * w.multiplier[r]
            for k in range(max(own, r - w.shape.reach + 1), r):
                rest = rest - load(effect, k * count + c) * w.factor[k * stride + r]
            rest = rest * w.pivot[r]
            store(effect, r * count + c, rest)
            linear += rest * w.step[r]
            square += rest * rest
        store(w.search, _LINEAR * count + c, linear)
        store(w.search, _SQUARE * count + c, 0.5 * square)
        store(w.search, _SIGN * count + c, filled(effect, 1))
        store(w.search, _BEST * count + c, filled(effect, 1))
    for i in range(0, count, 2):
        for c in range(0, count, 2 * LANES):
            s0 = s1 = s2 = s3 = filled(effect, 0)
            for r in range(own, rows):
                row = shift(effect, r * count)
                low, high = load(row, c), load(row, c + LANES)
                s0, s1 = s0 + low * row[i], s1 + high * row[i]
                s2, s3 = s2 + low * row[i + 1], s3 + high * row[i + 1]
            store(w.coupling, i * count + c, s0)
            store(w.coupling, i * count + c + LANES, s1)
            store(w.coupling, (i + 1) * count + c, s2)
            store(w.coupling, (i + 1) * count + c + LANES, s3)


@device_function
def search(w: Window, steps_per_candidate: float) -> None:
    """Make the best flip again and again, uphill too, but no recent one; keep the best signs.

    Every store is a whole vector, since a load of several earlier stores would stall.
    """
    count, own, losses = w.shape.candidates, 2 * w.shape.users, w.previous
    linear, signs = shift(w.search, _LINEAR * count), shift(w.search, _SIGN * count)
    best, free_at = shift(w.search, _BEST * count), shift(w.search, _FREE_AT * count)
    square, ramp = shift(w.search, _SQUARE * count), load(w.ramp, 0)
    later, lowest, dice = np.float32(0), np.float32(0), 1
    for r in range(own):
        lowest += losses[r]
    for step in range(1, int(steps_per_candidate * count)):
        record = lowest - later - np.float32(3e-3)
        keys = filled(linear, 2 * FAR)
        for c in range(0, count, 2 * LANES):
            even = odd = filled_wide(linear, 0)
            for r in range(0, own, 2):
                even += load_wide(w.ratios, 2 * (r * count + c)) * losses[r]
                odd += load_wide(w.ratios, 2 * ((r + 1) * count + c)) * losses[r + 1]
            store(w.slope, 0, even + odd)
            for half in (0, LANES):
                j, sign = c + half, load(signs, c + half)
                first = where(sign > 0.0, load(w.slope, 2 * half), load(w.slope, 2 * half + LANES))
                cost = first + (sign * load(linear, j) + load(square, j))
                barred = where(load(free_at, j) > step, FAR, cost)
                keys = smaller(tag(where(cost < record, cost, barred), j, _CANDIDATE_MASK), keys)
        key = least(keys)
        if not key < FAR / 2:
            continue
        i = tag_of(key, _CANDIDATE_MASK)
        flip, loss = signs[i], key + later
        later += flip * linear[i] + square[i]
        factors = shift(w.factors, (2 * i + (flip < 0)) * w.shape.span)
        for r in range(0, own, LANES):
            store(losses, r, load(losses, r) * load(factors, r))
        for c in range(0, count, LANES):
            store(linear, c, load(linear, c) + load(w.coupling, i * count + c) * flip)
        dice = (dice * 1103515245 + 12345) & 0x7FFFFFFF  # varied rests break cycles
        c, picked = i & -LANES, abs(ramp - i % LANES) < 0.5
        store(signs, c, where(picked, -flip, load(signs, c)))
        store(free_at, c, where(picked, step + _TENURE + (dice >> 16 & 3), load(free_at, c)))
        if loss < lowest:
            lowest = loss
            for c in range(0, count, LANES):
                store(best, c, load(signs, c))
    for i in range(count):
        w.signal[w.chosen[i]] *= best[i]
