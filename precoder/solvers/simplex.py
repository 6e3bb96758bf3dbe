"""A dense bounded dual simplex for the slot program, in single or double precision.

The caller scales each row to unit length, which gives the program the form

    maximise    sum_g mass_g t_g
    subject to  a_i x + b_i - s_i = share_i t_g,    s_i >= 0,    -1 <= x <= 1

with shares and masses in (0, 1]. Any multipliers y >= 0 with sum_{i in g} share_i y_i = mass_g
bound the objective from above by |A'y|_1 + b'y. `start` lowers that bound with a few gradient
steps, `improve` pivots to its minimum, and `certify` compares it with the objective.

Columns are numbered x first, then the slacks s. Everything is padded with zeros to whole vectors.
"""

import math
from typing import Any, NamedTuple

from precoder.kernels.jit import device_function
from precoder.kernels.simd import (
    LANES,
    WIDE,
    Pointer,
    fetch,
    filled,
    filled_wide,
    larger,
    least,
    load,
    load_wide,
    shift,
    smaller,
    store,
    tag,
    tag_of,
    total,
    where,
)

_FAR = 2.0**100
_ARTIFICIAL = -1
_COLUMN_ARRAYS, _ROW_ARRAYS = 4, 12
# The gradient steps round off |d| within _SOFTNESS of its mean, less so at each step.
_SOFTNESS, _HARDEN, _MOMENTUM, _BACK_OFF = 0.42, 0.86, 0.42, 0.6


class Work(NamedTuple):
    """One program and the state of its solution. The caller fills `matrix` to `mass`."""

    rows: int
    groups: int
    height: int  # rows, padded to LANES
    width: int  # entries of x, padded to WIDE
    tolerance: float  # how far each side margin may fall short
    overlap: float  # minus the product of the two rows of a user, cos(2 theta)
    matrix: Pointer  # A, [panel, row, WIDE]
    offset: Pointer  # b, [row]
    share: Pointer  # [row]
    mass: Pointer  # [group]
    inverse: Pointer  # [panel, row, LANES]: how a change in a row moves each basic variable
    cost: Pointer  # [column]: reduced costs; a slack's is minus its multiplier
    side: Pointer  # [column]: +1 at the upper bound, -1 at the lower, 0 if basic
    alpha: Pointer  # [column]: the pivot row
    key: Pointer  # [column]: breakpoints of the ratio test; x after `certify`
    basis: Pointer  # [row]: the column of each basic variable
    value: Pointer  # [row]: the basic variables
    lower: Pointer
    upper: Pointer
    norm: Pointer  # [row]: squared length of each edge, for steepest-edge pricing
    first: Pointer  # [row]: scratch
    second: Pointer
    third: Pointer
    fourth: Pointer


def work_values(rows: int, width: int) -> int:
    """How many numbers `lay_out` needs."""
    height = rows + LANES
    return (rows + _COLUMN_ARRAYS) * (width + height) + _ROW_ARRAYS * height


@device_function
def lay_out(
    memory: Pointer, rows: int, groups: int, width: int, tolerance: float, overlap: float
) -> Work:
    """Divide `memory` into the arrays of a `Work`."""
    h = (rows + LANES - 1) & -LANES
    columns = width + h
    by_row = shift(memory, (rows + _COLUMN_ARRAYS) * columns)
    return Work(
        *(rows, groups, h, width, tolerance, overlap),
        *(memory, by_row, shift(by_row, h), shift(by_row, 2 * h), shift(memory, rows * width)),
        *(shift(by_row, -columns), shift(by_row, -2 * columns)),
        *(shift(by_row, -3 * columns), shift(by_row, -4 * columns)),
        *(shift(by_row, 3 * h), shift(by_row, 4 * h), shift(by_row, 5 * h), shift(by_row, 6 * h)),
        *(shift(by_row, 7 * h), shift(by_row, 8 * h), shift(by_row, 9 * h)),
        *(shift(by_row, 10 * h), shift(by_row, 11 * h)),
    )


@device_function
def _combine(matrix: Pointer, rows: int, width: int, y: Pointer, out: Pointer) -> Any:
    """out = A'y. Returns |A'y|_1."""
    size = filled_wide(out, 0)
    for j in range(0, width, WIDE):
        panel, column = shift(matrix, j * rows), filled_wide(out, 0)
        for i in range(0, rows, 2):
            column += load_wide(panel, i * WIDE) * y[i]
            column += load_wide(panel, (i + 1) * WIDE) * y[i + 1]
        store(out, j, column)
        size += abs(column)
    return total(size)


@device_function
def _margins(w: Work, x: Pointer, out: Pointer) -> None:
    """out = A x + b."""
    for i in range(0, w.rows, 2):
        one = two = filled_wide(x, 0)
        for j in range(0, w.width, WIDE):
            entries, at = load_wide(x, j), j * w.rows + i * WIDE
            one += load_wide(w.matrix, at) * entries
            two += load_wide(w.matrix, at + WIDE) * entries
        out[i] = total(one) + w.offset[i]
        out[i + 1] = total(two) + w.offset[i + 1]


@device_function
def _rescale(w: Work, y: Pointer) -> Any:
    """Scale each group's multipliers to its mass. Returns b'y."""
    size, bound = w.rows // w.groups, 0.0
    for g in range(w.groups):
        mass = 0.0
        for i in range(g * size, (g + 1) * size, 2):
            mass += w.share[i] * (y[i] + y[i + 1])
        factor = w.mass[g] / mass
        for i in range(g * size, (g + 1) * size, 2):
            y[i] *= factor
            y[i + 1] *= factor
            bound += y[i] * w.offset[i] + y[i + 1] * w.offset[i + 1]
    return bound


@device_function
def _descend(w: Work, variables: int) -> Pointer:
    """Multipliers near the best, by projected gradient steps on a smoothed |A'y|_1 + b'y.

    Six steps save over half of the pivots, and most bound flips. A poor result only costs time.
    """
    y, best, slope, move = w.first, w.second, w.third, w.fourth
    size = w.rows // w.groups
    steps = min(4 + w.rows // 12 + w.width // 256, 30)
    # Where both of a user's rows are in play, the step allows for the angle between them.
    overlap = min(max(w.overlap, 0.0), 0.9)
    boost = 1 / (1 - overlap * overlap)
    for i in range(0, w.height, LANES):
        store(y, i, load(w.share, i))
        store(best, i, load(w.share, i))
        store(move, i, filled(y, 0))
    lowest, rate, softness = _FAR, 1.0, _SOFTNESS
    for step in range(steps + 1):
        linear = _rescale(w, y)
        length = _combine(w.matrix, w.rows, w.width, y, w.alpha)
        if length + linear < lowest:
            lowest = length + linear
            for i in range(0, w.height, LANES):
                store(best, i, load(y, i))
        else:
            rate *= _BACK_OFF
        if step == steps or not length > 0:
            break
        typical = length / variables
        sharpness = 1 / (softness * typical)
        softness *= _HARDEN
        for j in range(0, w.width, WIDE):
            store(w.key, j, smaller(larger(load_wide(w.alpha, j) * sharpness, -1.0), 1.0))
        _margins(w, w.key, slope)
        for g in range(0, w.rows, size):
            # The part of the slope that would change the group's mass is taken out.
            level = weight = 0.0
            for i in range(g, g + size, 2):
                one, two = y[i] > 0, y[i + 1] > 0
                pull = w.share[i] * (1 + (one & two) * (boost * (1 + overlap) - 1))
                level += pull * (one * slope[i] + two * slope[i + 1])
                weight += pull * w.share[i] * (one + two)
            level /= weight
            for i in range(g, g + size, 2):
                both = (y[i] > 0) & (y[i + 1] > 0)
                own = rate * typical * (1 + both * (boost - 1))
                other = own * both * overlap
                a, b = slope[i] - level * w.share[i], slope[i + 1] - level * w.share[i]
                c = max(y[i] + _MOMENTUM * move[i] - own * a - other * b, 0.0)
                d = max(y[i + 1] + _MOMENTUM * move[i + 1] - own * b - other * a, 0.0)
                move[i], move[i + 1] = c - y[i], d - y[i + 1]
                y[i], y[i + 1] = c, d
    return best


@device_function
def start(w: Work, variables: int) -> None:
    """Set up a basis whose multipliers are those of `_descend`.

    One of each group's weakest rows is its leader, and is subtracted from the others to remove t_g.
    Each other row gets a basic variable: its slack if its multiplier is zero, and otherwise an
    artificial one that is fixed at zero, and so leaves the basis and never comes back.
    """
    y = _descend(w, variables)
    _combine(w.matrix, w.rows, w.width, y, w.cost)
    # Unequal nudges to the costs, too small to matter to the certificate, prevent cycling.
    nudge = w.tolerance / (16 * w.width)
    for j in range(w.width):
        w.key[j] = nudge * (1 + (j * 40503 & 65535) / 65536)
    for j in range(0, w.width, LANES):
        cost = load(w.cost, j)
        side = where(cost < 0.0, -1.0, filled(y, 1))
        store(w.side, j, side)
        store(w.cost, j, cost + side * load(w.key, j))
    margin = w.third
    _margins(w, w.side, margin)

    zero = filled(y, 0)
    for i in range(0, w.rows * w.height, LANES):
        store(w.inverse, i, zero)
    for i in range(0, w.height, LANES):
        store(w.value, i, zero)
        store(w.lower, i, zero)
        store(w.upper, i, zero)
        store(w.norm, i, zero + 2.0)
        store(w.alpha, w.width + i, zero)
        store(w.side, w.width + i, zero)
        store(w.cost, w.width + i, zero - load(y, i))
    size = w.rows // w.groups
    for g in range(0, w.rows, size):
        leader, lead = g, 0.0
        for i in range(g, g + size):
            claim = w.share[i] * (1 + (y[i] > 0))
            if claim > lead:
                leader, lead = i, claim
        for i in range(g, g + size):
            ratio = w.share[i] / w.share[leader]
            edge = shift(w.inverse, (i & -LANES) * w.rows + (i & (LANES - 1)))
            edge[i * LANES] = 1
            edge[leader * LANES] -= ratio
            w.value[i] = margin[i] - ratio * margin[leader]
            free = (y[i] == 0) & (i != leader)
            w.basis[i] = w.width + i if free else _ARTIFICIAL
            w.upper[i] = _FAR * free
            w.side[w.width + i] = free - 1


@device_function
def improve(w: Work, most: int) -> int:
    """Pivot until no basic variable is out of bounds, at most `most` times. Returns how often."""
    rows, width, columns = w.rows, w.width, w.width + w.height
    mask = LANES - 1
    while mask < columns:
        mask += mask + 1
    allowed = w.tolerance / 4
    floor = w.tolerance / (1024 * width)
    overlap = -2 * 0.999 * w.overlap  # short of 2, so that BPSK's twin rows keep a length
    far = filled(w.value, _FAR)
    edge, flipped, entering, column = w.first, w.second, w.third, w.fourth

    for pivots in range(most):
        # The leaving row: the greatest squared excess over squared edge length.
        best = far
        for i in range(0, w.height, LANES):
            value = load(w.value, i)
            excess = larger(value - load(w.upper, i), load(w.lower, i) - value)
            score = tag(load(w.norm, i) / (excess * excess), i, mask)
            best = smaller(where(excess > allowed, score, far), best)
        found = least(best)
        if not found < _FAR:
            return pivots
        r = tag_of(found, mask)
        sign = math.copysign(1.0, w.value[r] - w.upper[r])
        target = min(max(w.value[r], w.lower[r]), w.upper[r])
        excess_left = abs(w.value[r] - target) - allowed

        # The pivot row, and the step at which each column's reduced cost would change sign.
        source = shift(w.inverse, (r & -LANES) * rows + (r & (LANES - 1)))
        for i in range(0, rows, 2):
            edge[i], edge[i + 1] = fetch(source, i * LANES), fetch(source, (i + 1) * LANES)
        _combine(w.matrix, rows, width, edge, w.alpha)
        for i in range(0, w.height, LANES):
            store(w.alpha, width + i, load(edge, i) * -1.0)
            store(flipped, i, filled(edge, 0))
        # Tiny pivots are ignored, and `floor` lets the largest pivot win a tie.
        smallest = allowed * math.sqrt(w.norm[r] / width)
        best = far
        for j in range(0, columns, LANES):
            side = load(w.side, j)
            rate = load(w.alpha, j) * side * sign
            ratio = (larger(load(w.cost, j) * side, 0.0) + floor) / rate
            key = where(rate > smallest, tag(ratio, j, mask), far)
            store(w.key, j, key)
            best = smaller(key, best)

        # Walk the breakpoints, flipping each x to its other bound while the row stays infeasible.
        while True:
            found = least(best)
            if not found < _FAR:
                return pivots
            q = tag_of(found, mask)
            excess_left -= 2 * abs(w.alpha[q])
            if q >= width:
                for i in range(0, w.height, LANES):
                    store(entering, i, filled(edge, 0))
                entering[q - width] = -1
                source, stride, before = entering, 1, 0.0
                break
            source = shift(w.matrix, (q & -WIDE) * rows + (q & (WIDE - 1)))
            if excess_left <= 0:
                stride, before = WIDE, w.side[q]
                break
            best = far
            for j in range(0, columns, LANES):
                key = load(w.key, j)
                best = smaller(where(key > found, key, far), best)
            w.side[q] = turned = -w.side[q]
            for i in range(0, rows, 2):
                flipped[i] += turned * fetch(source, i * WIDE)
                flipped[i + 1] += turned * fetch(source, (i + 1) * WIDE)

        pivot = w.alpha[q]
        step = sign * max(w.cost[q] * w.side[q], 0.0) / abs(pivot)
        for j in range(0, columns, LANES):
            store(w.cost, j, load(w.cost, j) - load(w.alpha, j) * step)

        # How the flips and the entering column move the basic variables.
        for k in range(0, w.height, LANES):
            panel = shift(w.inverse, k * rows)
            moved = moved_odd = along = along_odd = filled(edge, 0)
            for i in range(0, rows, 2):
                even, odd = load(panel, i * LANES), load(panel, (i + 1) * LANES)
                moved += even * flipped[i]
                moved_odd += odd * flipped[i + 1]
                along += even * source[i * stride]
                along_odd += odd * source[(i + 1) * stride]
            store(w.value, k, load(w.value, k) + (moved + moved_odd) * 2.0)
            store(column, k, along + along_odd)

        # The rank-one update. Adding 1 to the pivot makes row r come out as -edge / pivot.
        change = w.value[r] - target
        scale = 1 / column[r]
        column[r] += 1
        for k in range(0, w.height, LANES):
            panel = shift(w.inverse, k * rows)
            factor = load(column, k) * scale
            store(w.value, k, load(w.value, k) - factor * change)
            squares = squares_odd = products = filled(edge, 0)
            for i in range(0, rows, 2):
                even = load(panel, i * LANES) - factor * edge[i]
                odd = load(panel, (i + 1) * LANES) - factor * edge[i + 1]
                store(panel, i * LANES, even)
                store(panel, (i + 1) * LANES, odd)
                squares += even * even
                squares_odd += odd * odd
                products += even * odd
            store(w.norm, k, squares + squares_odd + products * overlap)

        leaving = int(w.basis[r])
        if leaving != _ARTIFICIAL:
            w.side[leaving] = sign
        w.basis[r], w.side[q], w.cost[q] = q, 0, 0
        w.value[r] = before - change * scale
        w.lower[r] = (q >= width) - 1
        w.upper[r] = 1 + _FAR * (q >= width)
    return most


@device_function
def certify(w: Work) -> tuple[bool, float, float]:
    """Put x in `w.key`, and check it from A and b against the multipliers' bound.

    Returns:
        Whether the objective reaches the bound once each side margin is granted the tolerance;
        the least |x_j|; and the least reduced cost of an x_j at a bound. A sign may hang on
        rounding where either of the last two is tiny.
    """
    x, y, margin = w.key, w.first, w.second
    for j in range(0, w.width, LANES):
        store(x, j, load(w.side, j))
    nearest = 1.0
    for i in range(w.rows):
        j = int(w.basis[i])
        if 0 <= j < w.width:
            if not abs(w.value[i]) < _FAR:
                return False, 0.0, 0.0
            x[j] = min(max(w.value[i], -1.0), 1.0)
            nearest = min(nearest, abs(x[j]))
    for i in range(0, w.height, LANES):
        store(y, i, larger(load(w.cost, w.width + i) * -1.0, 0.0))
    bound = _rescale(w, y) + _combine(w.matrix, w.rows, w.width, y, w.alpha)

    _margins(w, x, margin)
    objective, size = 0.0, w.rows // w.groups
    for g in range(w.groups):
        level = math.inf
        for i in range(g * size, (g + 1) * size):
            level = min(level, (margin[i] + w.tolerance) / w.share[i])
        objective += w.mass[g] * level

    # A column of zeros, such as a dead antenna's, has no cost to get wrong.
    weakest = filled(x, 1)
    for j in range(0, w.width, LANES):
        cost = abs(load(w.alpha, j) * load(w.side, j))
        weakest = smaller(where(cost > 1e-13, cost, 1.0), weakest)
    return objective >= bound, nearest, least(weakest)
