"""Planning the window's relaxed vectors: section 3 of docs/horizon.md."""

import math

from precoder.kernels.jit import device_function
from precoder.kernels.simd import (
    NATIVE,
    Pointer,
    larger,
    shift,
    smaller,
    store,
    swap_pairs,
    total,
    where,
)
from precoder.kernels.simd import filled_native as filled
from precoder.kernels.simd import load_native as load
from precoder.kernels.simd_math import log
from precoder.methods.horizon.products import add_complex_product, add_tile, clear, multiply
from precoder.methods.horizon.window import MEAN_SCALE, SCALE, TILE_ROWS, Window

_LEAST_MULTIPLIER, _MOST_MULTIPLIER = 1e-3, 1e4
_USER_RELAXATION, _VECTOR_RELAXATION = 1.7, 1.36
_LEAST_ITERATIONS, _MOST_ITERATIONS = 3, 40
_TOLERANCE = 0.004
"""Of the step times the residual, for each part."""
_HEADROOM = math.log(2)
"""Gradients may grow to twice their usual size before the loss is scaled down."""


@device_function
def update_multipliers(w: Window, steps: Pointer) -> None:
    """One Newton step towards the y that minimises loss + mu'y + |y - received|^2 / (2 steps).

    It leaves the loss's negative gradient and Hessian in `descent`, `curvature` and `cross`.
    """
    scale = w.state[SCALE]
    for p in range(0, w.parts, NATIVE):
        curvature = quadratic = load(w.quadratic, p)
        cross = descent = filled(steps, 0.0)
        for r in range(p, w.pairs * w.span, w.span):
            own, other = load(w.own, r), load(w.other, r)
            multiplier = larger(load(w.multiplier, r), _LEAST_MULTIPLIER)
            exponent = load(w.target, r) - scale - log(multiplier)
            store(w.exponent, r, exponent)
            at_zero = multiplier * (exponent + 1.0)
            descent += at_zero * own + swap_pairs(at_zero * other)
            curvature += multiplier * own * own + swap_pairs(multiplier * other * other)
            cross += multiplier * own * other
        cross += swap_pairs(cross)
        store(w.curvature, p, curvature)
        store(w.cross, p, cross)

        step = load(steps, p)
        right = load(w.received, p) + step * (descent - load(w.dual, p))
        opposite, off = step * swap_pairs(curvature) + 1.0, step * cross
        # The bound holds in exact arithmetic, and keeps rounding errors from reaching zero.
        determinant = larger(opposite * swap_pairs(opposite) - off * off, 1.0)
        y = (opposite * right - off * swap_pairs(right)) / determinant

        descent = 0.0 - quadratic * y
        for r in range(p, w.pairs * w.span, w.span):
            own, other = load(w.own, r), load(w.other, r)
            change = load(w.exponent, r) - own * y - other * swap_pairs(y)
            factor = where(change > -0.5, change + 1.0, -0.25 / change)  # stays positive
            multiplier = larger(load(w.multiplier, r), _LEAST_MULTIPLIER) * factor
            multiplier = smaller(multiplier, _MOST_MULTIPLIER) * load(w.used, r)
            store(w.multiplier, r, multiplier)
            descent += multiplier * own + swap_pairs(multiplier * other)
        store(w.descent, p, descent)


@device_function
def needed_scale(w: Window) -> float:
    """The logarithm of the scale at which the first vector's gradient has its usual size."""
    squares = filled(w.gradient, 0.0)
    for j in range(0, w.entries, NATIVE):
        squares += load(w.gradient, j) * load(w.gradient, j)
    ratio = total(squares) / (w.entries * w.deviation * w.deviation)
    return float(w.state[SCALE] + 0.5 * math.log(ratio + 1e-20))


@device_function
def plan(w: Window, ended: bool) -> None:
    """Iterate from the last slot's plan until the residual is small."""
    per_slot, width = 2 * w.users, w.width
    for iteration in range(1, _MOST_ITERATIONS + 1):
        scale = max(needed_scale(w) - _HEADROOM, w.state[MEAN_SCALE], w.state[SCALE] - 3.0)
        if scale != w.state[SCALE]:
            factor = math.exp(w.state[SCALE] - scale)
            multiply(w.multiplier, w.pairs * w.span, factor)
            multiply(w.dual, w.parts, factor)
            multiply(w.gradient, w.vectors * width, factor)
            w.state[SCALE] = scale

        update_multipliers(w, w.user_steps)
        for p in range(0, w.parts, NATIVE):
            change = load(w.user_steps, p) * (load(w.descent, p) - load(w.dual, p))
            received = load(w.received, p) + change * _USER_RELAXATION
            store(w.received, p, received)
            store(w.residual, p, load(w.isi, p) - received)

        for v in range(w.vectors):
            regulariser = w.smoothing if ended else w.regularisers[v]
            for j in range(v * width, v * width + w.entries, NATIVE):
                x = load(w.signal, j)
                moved = x + (load(w.gradient, j) - x * regulariser) * w.vector_steps[v]
                moved = smaller(larger(moved, -1.0), 1.0)
                store(w.signal, j, x + (moved - x) * _VECTOR_RELAXATION)

        for v in range(0, w.vectors, TILE_ROWS):
            out, reached = shift(w.residual, v * per_slot), min(w.reach, w.parts - v * per_slot)
            signal = shift(w.signal, v * width)
            add_tile(out, per_slot, signal, width, w.columns, w.depth, w.entries, reached)
        clear(w.step, w.span)
        add_complex_product(w.step, w.residual, w.inverse, w.span, w.parts, w.parts)
        error = filled(w.step, 0.0)
        for p in range(0, w.parts, NATIVE):
            step = load(w.step, p)
            error += step * load(w.residual, p)
            store(w.dual, p, load(w.dual, p) - step)
            store(w.received, p, load(w.received, p) + step * load(w.user_steps, p))

        for v in range(0, w.vectors, TILE_ROWS):
            dual, reached = shift(w.dual, v * per_slot), min(w.reach, w.parts - v * per_slot)
            out = shift(w.product, v * width)
            add_tile(out, width, dual, per_slot, w.rows, width, reached, w.entries)
        for v in range(w.vectors):
            for j in range(v * width, v * width + w.entries, NATIVE):
                gradient = load(w.product, j)
                change = (gradient - load(w.gradient, j)) * w.slopes[v]
                store(w.signal, j, load(w.signal, j) + change)
                store(w.gradient, j, gradient)
                store(w.product, j, filled(w.product, 0.0))

        if iteration >= _LEAST_ITERATIONS and total(error) < _TOLERANCE * w.parts:
            return
