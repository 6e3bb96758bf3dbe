"""Planning the window's relaxed vectors by Newton's method on the multipliers of its rows.

With u = B x + b the rows (beta times the side margins), the plan minimises

    sum_r exp(target_r - u_r) + sum_j price_j(x_j)

Its dual has one multiplier a row, lambda_r = exp(target_r - u_r). The field g = B' lambda sets
each entry to x = S(g * sharpness), where S(v) = (3v - v^3) / 2 on [-1, 1] and ±1 beyond. The
dual's gradient is log(lambda) - target + u, and its Hessian is diag(1 / lambda) + B diag(dx/dg) B'.

A row of a slot whose symbols are unknown has the cost u^2 / (2 compliance) instead.
Banded matrices keep their upper part, with element (i, j) at i * stride + j.
"""

import math
from typing import Any

import numpy as np

from precoder.kernels.jit import device_function
from precoder.kernels.simd import (
    LANES,
    WIDE,
    Pointer,
    filled,
    filled_wide,
    larger,
    load,
    load_wide,
    shift,
    smaller,
    store,
    swap_pairs,
    total,
    where,
)
from precoder.kernels.simd_math import log
from precoder.methods.horizon.window import LEAK_COMPLIANCE, TILE, Window

_LEAST_MULTIPLIER, _MOST_MULTIPLIER = 1e-4, 1e9
_ZERO: Any = np.int64(0)
"""As an argument, a plain 0 would have the function compiled once more for that value."""
_MAX_STEPS, _BACKTRACKS = 30, 8
_OUTGROWN = 2.0
"""Fields may grow to this many times their usual size, and that much again before prices rise."""
_TOLERANCE = 0.1
"""Of the Newton decrement, for each row of a slot. The step that meets it is still taken."""


@device_function
def add_paths(w: Window, vector: Pointer, parts: Pointer, count: int) -> None:
    """Add the first `count` parts that an antenna vector causes."""
    width = w.shape.width
    for r in range(0, count, 2):
        row = shift(w.channel, r * width)
        real = imag = filled(vector, 0)
        for j in range(0, width, 2 * LANES):
            low, high = load(vector, j), load(vector, j + LANES)
            real += load(row, j) * low + load(row, j + LANES) * high
            imag += load(row, width + j) * low + load(row, width + j + LANES) * high
        parts[r] += total(real)
        parts[r + 1] += total(imag)


@device_function
def rows_of(w: Window, parts: Pointer, r: int) -> Any:
    """The vector of rows from `r` on, given the parts."""
    values = load(parts, r)
    return load(w.same, r) * values + load(w.other, r) * swap_pairs(values)


@device_function
def _evaluate(w: Window, vectors: int, rows: int) -> float:
    """Work out the fields, signal and gradient from the multipliers; give the dual objective."""
    width, per_slot = w.shape.width, 2 * w.shape.users
    for r in range(0, rows, LANES):
        multiplier = load(w.multiplier, r)
        store(w.pull, r, multiplier * load(w.same, r) + swap_pairs(multiplier * load(w.other, r)))
        store(w.received, r, load(w.echo, r))
    prices = filled_wide(w.field, 0)
    for v in range(vectors):
        pull, count = shift(w.pull, v * per_slot), min(w.shape.reach, rows - v * per_slot)
        for j in range(0, width, WIDE):
            even = odd = filled_wide(w.field, 0)
            for r in range(0, count, 2):
                even += load_wide(w.channel, r * width + j) * pull[r]
                odd += load_wide(w.channel, (r + 1) * width + j) * pull[r + 1]
            sharpness = load_wide(w.sharpness, v * width + j)
            field = (even + odd) * sharpness
            held = smaller(larger(field, -1.0), 1.0)
            square = held * held
            store(w.field, v * width + j, field)
            store(w.signal, v * width + j, held * (1.5 - 0.5 * square))
            prices += square * (0.75 - 0.375 * square) / sharpness
        add_paths(w, shift(w.signal, v * width), shift(w.received, v * per_slot), count)
    objective = filled(w.field, 0)
    leak = w.scalars[LEAK_COMPLIANCE]
    for r in range(0, rows, LANES):
        multiplier, known = load(w.multiplier, r), load(w.known, r) > 0.0
        positive = larger(multiplier, _LEAST_MULTIPLIER)
        own = where(known, log(positive) - load(w.target, r), multiplier * leak)
        gradient = own + rows_of(w, w.received, r)
        objective += multiplier * (gradient - where(known, 1.0, 0.5 * own))
        # A multiplier at its floor stays there for as long as its row has margin to spare.
        free = where(multiplier > _LEAST_MULTIPLIER, gradient, smaller(gradient, 0.0))
        store(w.gradient, r, where(known, free, gradient))
        store(w.compliance, r, where(known, 1 / positive, leak))
    return float(total(objective) - total(prices))


@device_function
def _add_response(w: Window, v: int, rows: int, band: Pointer) -> None:
    """Add H diag(dx/dg) H' of vector `v` to `band`. Saturated entries add nothing."""
    width, depth, stride = w.shape.width, w.shape.depth, w.shape.stride
    for j in range(0, width, WIDE):
        field = load_wide(w.field, v * width + j)
        store(w.slope, j, (1.5 - 1.5 * field * field) * load_wide(w.sharpness, v * width + j))
    moving = 0
    for j in range(w.shape.entries):
        w.chosen[moving] = j
        moving += w.slope[j] > 0
    start = 2 * w.shape.users * v
    count = min(w.shape.reach, rows - start)
    for r in range(0, count, TILE):
        for c in range(r, count, LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = filled(band, 0)
            for i in range(moving):
                column = shift(w.columns, w.chosen[i] * depth)
                scaled, left = load(column, c) * w.slope[w.chosen[i]], shift(column, r)
                s0, s1 = s0 + scaled * left[0], s1 + scaled * left[1]
                s2, s3 = s2 + scaled * left[2], s3 + scaled * left[3]
                s4, s5 = s4 + scaled * left[4], s5 + scaled * left[5]
                s6, s7 = s6 + scaled * left[6], s7 + scaled * left[7]
            at = (start + r) * stride + start + c
            for sums in (s0, s1, s2, s3, s4, s5, s6, s7):
                store(band, at, load(band, at) + sums)
                at += stride


@device_function
def _reset(w: Window, rows: int, band: Pointer, to_later: np.bool_) -> None:
    """Set `band` to `w.later`, or to zero."""
    for i in range(rows):
        for c in range(i & -LANES, min(rows, i + w.shape.reach) + 1, LANES):
            at = i * w.shape.stride + c
            store(band, at, load(w.later, at) if to_later else filled(band, 0))


@device_function
def factorise(w: Window, responses: Pointer, first: int, rows: int) -> None:
    """The Cholesky factor of the Hessian's rows from `first` on, given the parts' `responses`."""
    stride, reach, factor = w.shape.stride, w.shape.reach, w.factor
    ramp = load(w.ramp, 0)
    for i in range(first, rows, 2):
        for c in range(i & -LANES, min(rows, i + 1 + reach), LANES):
            real = rows_of(w, shift(responses, i * stride), c)
            imag = rows_of(w, shift(responses, (i + 1) * stride), c)
            store(factor, i * stride + c, real * w.same[i] + imag * w.other[i])
            store(factor, (i + 1) * stride + c, imag * w.same[i + 1] + real * w.other[i + 1])
    for i in range(first, rows):
        row, scale = shift(factor, i * stride), np.float32(0)
        least = row[i] * np.float32(1e-5)  # rounding errors must not make a pivot negative
        for c in range(i & -LANES, min(rows, i + reach), LANES):
            rest = load(row, c)
            for k in range(max(first, max(c, i) - reach + 1), i):
                rest = rest - load(factor, k * stride + c) * factor[k * stride + i]
            if c <= i:
                store(row, c, rest)
                scale = np.float32(1) / np.sqrt(max(row[i], least) + w.compliance[i])
                rest = where(ramp > i - c, rest, 0.0)
            store(row, c, rest * scale)
        w.pivot[i] = scale


@device_function
def forward(w: Window, values: Pointer, first: int, rows: int) -> None:
    """Solve U' z = values in place, with U from `factorise`."""
    for i in range(first, rows):
        row, z = shift(w.factor, i * w.shape.stride), values[i] * w.pivot[i]
        for c in range(i & -LANES, min(rows, i + w.shape.reach), LANES):
            store(values, c, load(values, c) - load(row, c) * z)
    for r in range(0, rows, LANES):
        store(values, r, load(values, r) * load(w.pivot, r))


@device_function
def _backward(w: Window, values: Pointer, rows: int) -> None:
    """Solve U z = values in place."""
    for i in range(rows - 1, -1, -1):
        row, rest = shift(w.factor, i * w.shape.stride), values[i]
        for c in range(min(rows, i + w.shape.reach) - 1, i, -1):
            rest -= row[c] * values[c]
        values[i] = rest * w.pivot[i]


@device_function
def _move(w: Window, rows: int, length: float) -> None:
    """Take `length` of the step. A side margin's multiplier bends away from zero."""
    for r in range(0, rows, LANES):
        old, fall = load(w.previous, r), load(w.step, r) * length
        bent = where(fall < 0.5 * old, old - fall, 0.25 * old * old / fall)
        bent = smaller(larger(bent, _LEAST_MULTIPLIER), _MOST_MULTIPLIER)
        store(w.multiplier, r, where(load(w.known, r) > 0.0, bent, old - fall))


@device_function
def _soften(w: Window, vectors: int, smoothing: float) -> float:
    """Raise all prices if the fields have outgrown them, and give the factor.

    In a hard slot the multipliers grow until hardly an entry is unsaturated, and Newton's method
    would lose its way among the corners.
    """
    squares = filled(w.field, 0)
    for j in range(0, w.shape.width, LANES):
        squares += load(w.field, j) * load(w.field, j)
    excess = smoothing * math.sqrt(total(squares) / w.shape.entries) / _OUTGROWN
    if excess < _OUTGROWN:
        return 1.0
    for j in range(0, vectors * w.shape.width, LANES):
        store(w.sharpness, j, load(w.sharpness, j) / excess)
    w.scalars[LEAK_COMPLIANCE] /= excess
    return excess


@device_function
def plan(w: Window, vectors: int, rows: int, smoothing: float) -> None:
    """Bring the multipliers near their optimum, and leave `w.later` for the rounding.

    `smoothing` is the width meant for the first vector's cubic, in deviations of its field.
    """
    objective, length, tries, steps, gain = math.inf, 1.0, 0, 0, math.inf
    enough = _TOLERANCE * 2 * w.shape.users
    while True:
        reached = _evaluate(w, vectors, rows)
        if tries < _BACKTRACKS and not reached < objective + 1e-3 + 1e-5 * abs(objective):
            length, tries = 0.4 * length, tries + 1
        elif steps == _MAX_STEPS or gain < enough:
            return
        else:
            softened = _soften(w, vectors, smoothing)
            if softened > 1:
                enough, reached = enough * softened, _evaluate(w, vectors, rows)
            objective, length, tries, steps = reached, 1.0, 0, steps + 1
            # The later vectors are soft, so their share changes slowly unless the slot is hard.
            if steps == 1 or steps > 4 or softened > 1:
                _reset(w, rows, w.later, np.bool_(False))
                for v in range(1, vectors):
                    _add_response(w, v, rows, w.later)
            _reset(w, rows, w.factor, np.bool_(True))
            _add_response(w, _ZERO, rows, w.factor)
            factorise(w, w.factor, _ZERO, rows)
            for r in range(0, rows, LANES):
                store(w.previous, r, load(w.multiplier, r))
                store(w.step, r, load(w.gradient, r))
            forward(w, w.step, _ZERO, rows)
            gain = 0.0
            for r in range(rows):
                gain += w.step[r] ** 2
            _backward(w, w.step, rows)
        _move(w, rows, length)
