"""Rounding the window's first vector to one bit: section 4 of docs/horizon.md."""

import numpy as np

from precoder.kernels.jit import device_function
from precoder.kernels.simd import (
    NATIVE,
    larger,
    least,
    shift,
    smaller,
    store,
    swap_pairs,
    tag,
    tag_of,
    total,
    where,
)
from precoder.kernels.simd import filled_native as filled
from precoder.kernels.simd import load_native as load
from precoder.methods.horizon.products import add_tile, clear
from precoder.methods.horizon.window import TILE_ROWS, Window

_FAR = 1e30
"""Stands for infinity, in a single-precision number that can still be doubled and tagged."""
_SETTLED = 0.8
"""An entry that is no candidate keeps its sign if its size is at least this."""
_TENURE = 3
"""A flipped entry is tabu for this many steps, and for up to three more."""
_GOLDEN = 0.6180339887498949
"""Its multiples vary the tenure without a period, which breaks cycles."""
_LEAST_GAIN = 1e-3
"""Smaller gains in the loss may be rounding errors."""


@device_function
def _choose_order(w: Window) -> None:
    """List the entries, and last the candidates, of which the least certain is the very last."""
    keys, inertia = w.keys, np.float32(1) / w.vector_steps[0] - w.smoothing
    for j in range(0, w.entries, NATIVE):
        weakness = load(w.weakness, j)
        key = (abs(load(w.gradient, j) + load(w.signal, j) * inertia) + 1e-10) * weakness
        key = where(weakness > 0.0, smaller(key, _FAR), 2 * _FAR)
        store(keys, j, tag(key, j, w.entry_mask))
    for i in range(w.candidates):
        lowest = filled(keys, 4 * _FAR)
        for j in range(0, w.entries, NATIVE):
            lowest = smaller(load(keys, j), lowest)
        j = tag_of(least(lowest), w.entry_mask)
        w.order[w.entries - 1 - i], keys[j] = j, 4 * _FAR
    listed = 0
    for j in range(w.entries):
        if keys[j] < 3 * _FAR:
            w.order[listed] = j
            listed += 1


@device_function
def _round_in_turn(w: Window) -> None:
    """Give each entry the sign that is best after the rounding errors of those before it."""
    for p in range(0, w.reach, NATIVE):  # the Hessian F becomes (F^-1 + c)^-1
        c, cross = load(w.later_response, p), load(w.cross, p)
        curvature = load(w.curvature, p)
        extra = c * larger(curvature * swap_pairs(curvature) - cross * cross, 0.0)
        divisor = c * (curvature + swap_pairs(curvature) + extra) + 1.0
        store(w.curvature, p, (curvature + extra) / divisor)
        store(w.cross, p, cross / divisor)

    clear(w.error, w.reach)
    first = w.entries - w.candidates
    for i in range(w.entries):
        j = int(w.order[i])
        column, weighted = (
            shift(w.columns, j * w.depth),
            shift(w.weighted, max(i - first, 0) * w.depth),
        )
        x, sums = w.signal[j], filled(column, 0.0)
        for p in range(0, w.reach, NATIVE):
            h = load(column, p)
            product = load(w.curvature, p) * h + load(w.cross, p) * swap_pairs(h)
            store(weighted, p, product)
            sums += h * load(w.descent, p) + h * product * x
        wish = x if i < first and abs(x) >= _SETTLED else total(sums)
        w.signal[j] = -1 if wish < 0 else 1
        error = w.signal[j] - x
        for p in range(0, w.reach, NATIVE):
            store(w.descent, p, load(w.descent, p) - load(weighted, p) * error)
            store(w.error, p, load(w.error, p) + load(column, p) * error)


@device_function
def _prepare_search(w: Window) -> None:
    """Work out z and J. Flipping candidate i adds 2 (s_i z_i + J_ii) to the quadratic model."""
    count, lanes = w.candidates, w.lanes
    for i in range(count):
        j = int(w.order[w.entries - count + i])
        w.signs[i] = w.best[i] = w.signal[j]
        for p in range(w.reach):
            w.gathered[p * lanes + i] = w.columns[j * w.depth + p]
    for i in range(0, count, TILE_ROWS):
        out, weighted = shift(w.coupling, i * lanes), shift(w.weighted, i * w.depth)
        clear(out, TILE_ROWS * lanes)
        add_tile(out, lanes, weighted, w.depth, w.gathered, lanes, w.reach, count)
    for i in range(0, count, NATIVE):
        pull = filled(w.pull, 0.0)
        for p in range(w.reach):
            pull += load(w.gathered, p * lanes + i) * w.descent[p]
        store(w.pull, i, pull)
    for i in range(lanes):  # a flip that changes nothing would only waste steps
        diagonal = w.coupling[i * lanes + i] if i < count else np.float32(0)
        w.diagonal[i], w.tabu_until[i] = diagonal if diagonal > 0 else np.float32(_FAR), 0


@device_function
def _higher_terms(w: Window) -> float:
    """The third and fourth terms of the first slot's loss, which the quadratic model omits."""
    sums = filled(w.error, 0.0)
    for p in range(0, 2 * w.users, NATIVE):
        error = load(w.error, p) * load(w.first_slot, p)
        for r in range(p, w.pairs * w.span, w.span):
            u = load(w.own, r) * error + load(w.other, r) * swap_pairs(error)
            sums += (load(w.multiplier, r) * u) * (u * u) * (u * (1 / 24) - 1 / 6)
    return total(sums)  # type: ignore[no-any-return]


@device_function
def _search(w: Window) -> None:
    """Make the best flip again and again, uphill too, but no recent one. Keep the best signs."""
    count, first = w.candidates, w.entries - w.candidates
    loss = lowest = np.float32(0)  # in the quadratic model
    best_loss = np.float32(_FAR)
    for step in range(w.flips):
        finer_loss = loss + _higher_terms(w)
        if finer_loss < best_loss - _LEAST_GAIN:
            best_loss = finer_loss
            for i in range(0, count, NATIVE):
                store(w.best, i, load(w.signs, i))
        lowest = min(lowest, loss)
        record, keys = lowest - loss - np.float32(_LEAST_GAIN), filled(w.pull, 2 * _FAR)
        for i in range(0, count, NATIVE):
            cost = (load(w.signs, i) * load(w.pull, i) + load(w.diagonal, i)) * 2.0
            allowed = where(load(w.tabu_until, i) > step, _FAR, cost)
            keys = smaller(tag(where(cost < record, cost, allowed), i, w.candidate_mask), keys)
        key = least(keys)
        if not key < _FAR / 2:
            continue
        chosen = tag_of(key, w.candidate_mask)
        change = np.float32(-2) * w.signs[chosen]
        loss += np.float32(2) * w.diagonal[chosen] - change * w.pull[chosen]
        w.signs[chosen] += change
        w.tabu_until[chosen] = step + _TENURE + (int(4 * _GOLDEN * step) & 3)
        row, column = chosen * w.lanes, int(w.order[first + chosen]) * w.depth
        for i in range(0, count, NATIVE):
            store(w.pull, i, load(w.pull, i) - load(w.coupling, row + i) * change)
        for p in range(0, 2 * w.users, NATIVE):
            store(w.error, p, load(w.error, p) + load(w.columns, column + p) * change)
    for i in range(count):
        w.signal[int(w.order[first + i])] = w.best[i]


@device_function
def round_first_vector(w: Window) -> None:
    """Replace the first vector by signs. `update_multipliers` has left the loss's derivatives."""
    _choose_order(w)
    _round_in_turn(w)
    _prepare_search(w)
    _search(w)
