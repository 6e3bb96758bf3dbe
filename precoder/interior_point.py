"""Mehrotra's primal-dual interior-point method for the block program.

    maximise    delta + c x
    subject to  A x - delta = s >= 0    (multipliers y)
                1 + x >= 0              (multipliers `below`)
                1 - x >= 0              (multipliers `above`)

It starts feasible and stays so: sum(y) = 1 and c + A'y = above - below. Each Newton step aims
every product of a distance and its multiplier at one target, and comes down to

    (A D A' + s / y) dy = d_delta + delta + aim / y - A (x + D h),    dx = D (A' dy + h)

with D and h as in `_newton`. The matrix is banded, so time and memory grow linearly with the block.
"""

from typing import Any

import numpy as np

from precoder import banded, simd
from precoder.arrays import Complex, Floats
from precoder.banded import Matrix
from precoder.jit import kernel, part
from precoder.simd import LANES, aligned_zeros, filled, least, load, smaller, store, total

MAX_ITERATIONS = 200
_GAP_SOUGHT, _GAP_ACCEPTED = 1e-7, 1e-4
_SMALL_BOUND = 0.1  # gaps are relative to the bound plus this, since the optimum may be zero
_TO_BOUNDARY = 0.98

# What belongs to x is kept in one array, [vector, field, lane], so that a pass reads one stream.
_X, _BELOW, _ABOVE, _DX, _D_BELOW, _D_ABOVE = range(0, 6 * LANES, LANES)
_FIELDS = 6
# What belongs to the rows is kept in another, [field, row].
_SLACK, _Y, _D_SLACK, _DY, _PER_DELTA, _AIM = range(6)


@part
def _newton(fields: Floats, at: int, target: float, correct: float) -> tuple[Any, ...]:
    """For one vector of x: D, h, the multipliers that would meet the target, and 1 / (1 ± x).

    With `correct` = 1, the second-order terms of the last direction are allowed for.
    """
    x, below, above = load(fields, at + _X), load(fields, at + _BELOW), load(fields, at + _ABOVE)
    both = (1.0 + x) * (1.0 - x)
    inverse = 1.0 / both
    per_below, per_above = (1.0 - x) * inverse, (1.0 + x) * inverse
    dx = load(fields, at + _DX) * correct
    aim_below = (target - dx * load(fields, at + _D_BELOW)) * per_below
    aim_above = (target + dx * load(fields, at + _D_ABOVE)) * per_above
    scale = both / (below * (1.0 - x) + above * (1.0 + x))
    return scale, above - below + aim_below - aim_above, aim_below, aim_above, per_below, per_above


@part
def _direct(
    fields: Floats, rows: Floats, count: int, pull: Floats, target: float, correct: float
) -> tuple[float, float, float]:
    """Complete the direction, given `pull` = A' dy.

    Returns:
        The primal and dual step lengths, and the sum of the products after those steps.
    """
    primal_fall = dual_fall = now = by_primal = by_dual = by_both = filled(fields, 0)
    for j in range(0, pull.size, LANES):
        at = j * _FIELDS
        scale, push, aim_below, aim_above, per_below, per_above = _newton(
            fields, at, target, correct
        )
        x, below, above = load(fields, at), load(fields, at + _BELOW), load(fields, at + _ABOVE)
        dx = scale * (load(pull, j) + push)
        up, down = dx * per_below, dx * per_above * -1.0
        d_below, d_above = aim_below - below * (1.0 + up), aim_above - above * (1.0 + down)
        store(fields, at + _DX, dx)
        store(fields, at + _D_BELOW, d_below)
        store(fields, at + _D_ABOVE, d_above)
        primal_fall = smaller(smaller(up, down), primal_fall)
        fall = smaller(d_below * above, d_above * below) / (below * above)
        dual_fall = smaller(fall, dual_fall)
        now += (1.0 + x) * below + (1.0 - x) * above
        by_primal += dx * (below - above)
        by_dual += (1.0 + x) * d_below + (1.0 - x) * d_above
        by_both += dx * (d_below - d_above)
    primal, dual = min(least(primal_fall), -_TO_BOUNDARY), min(least(dual_fall), -_TO_BOUNDARY)
    slack, y, d_slack, dy = rows[_SLACK], rows[_Y], rows[_D_SLACK], rows[_DY]
    for i in range(count):
        primal, dual = min(primal, d_slack[i] / slack[i]), min(dual, dy[i] / y[i])
    primal, dual = -_TO_BOUNDARY / primal, -_TO_BOUNDARY / dual
    products = total(now + by_primal * primal + (by_dual + by_both * primal) * dual)
    for i in range(count):
        products += (slack[i] + primal * d_slack[i]) * (y[i] + dual * dy[i])
    return primal, dual, products


@kernel(uses=(banded, simd), _nrt=False)
def _iterate(
    a: Matrix, fields: Floats, rows: Floats, planes: Floats, delta: float, products: float
) -> tuple[float, float]:
    """A predictor and a corrector step, with A D A' in the band. Leaves the new D in planes[0].

    Returns:
        The new delta and sum of products.
    """
    count, scales, scratch = len(a.band), planes[0], planes[1]
    slack, y, d_slack, dy = rows[_SLACK], rows[_Y], rows[_D_SLACK], rows[_DY]
    per_delta, aim = rows[_PER_DELTA], rows[_AIM]
    for i in range(count):
        aim[i], per_delta[i] = slack[i] / y[i], 1.0
    banded.factor(a, aim)

    target = primal = dual = d_delta = after = 0.0
    for stage in range(2):
        correct = float(stage)
        for j in range(0, scratch.size, LANES):
            scale, push = _newton(fields, j * _FIELDS, target, correct)[:2]
            store(scratch, j, load(fields, j * _FIELDS + _X) + scale * push)
        for i in range(count):
            aim[i] = (target - correct * d_slack[i] * dy[i]) / y[i]
        banded.times(a, scratch, dy)
        for i in range(count):
            dy[i] = delta + aim[i] - dy[i]
        banded.solve(a, rows[_DY : _PER_DELTA + 1 - stage])
        missing, per_unit = 1.0, 0.0
        for i in range(count):
            missing -= y[i] + dy[i]
            per_unit += per_delta[i]
        d_delta = missing / per_unit
        for i in range(count):
            dy[i] += d_delta * per_delta[i]
            d_slack[i] = aim[i] - slack[i] * (1 + dy[i] / y[i])
        banded.transposed(a, dy, scratch)
        primal, dual, after = _direct(fields, rows, count, scratch, target, correct)
        target = (after / products) ** 3 * products / (count + 2 * scratch.size)

    for i in range(count):
        slack[i] += primal * d_slack[i]
        y[i] += dual * dy[i]
    for j in range(0, scales.size, LANES):
        at = j * _FIELDS
        store(fields, at + _X, load(fields, at + _X) + load(fields, at + _DX) * primal)
        store(fields, at + _BELOW, load(fields, at + _BELOW) + load(fields, at + _D_BELOW) * dual)
        store(fields, at + _ABOVE, load(fields, at + _ABOVE) + load(fields, at + _D_ABOVE) * dual)
        store(scales, j, _newton(fields, at, target, target)[0])
    return delta + primal * d_delta, after


@kernel(uses=(banded, simd), _nrt=False)
def _apply(a: Matrix, x: Floats, y: Floats, margins: Floats, gradient: Floats) -> None:
    """margins = A x and gradient = A'y."""
    banded.times(a, x, margins)
    banded.transposed(a, y, gradient)


def solve(
    channel: Complex, weights: Complex, slots: int, mean_weight: float, products_at_once: int
) -> Floats:
    """The x [slot, 2 * antenna] that maximises min(A x) + mean_weight * mean(A x).

    Args:
        channel: Taps [tap, user, antenna] with entries up to 1, no more of them than `slots`.
        weights: Side weights of the block's last slots, those that count, [slot, user, side].
        slots: The length of the block.
        mean_weight: See above.
        products_at_once: Caps the memory that is spent on forming A D A'.

    Raises:
        RuntimeError: If the answer cannot be certified.
    """
    (taps, users, antennas), count = channel.shape, weights.size
    whole = np.zeros((taps, users, simd.padded(antennas, LANES // 2)), np.complex128)
    whole[..., :antennas] = channel
    matrix, tie = banded.block_matrix(whole, weights, slots), mean_weight / count
    normal = banded.Normal(matrix, whole, products_at_once)
    planes = scales, gradient = aligned_zeros(2, slots, 2 * whole.shape[2])
    fields = aligned_zeros(scales.size // LANES, _FIELDS, LANES)
    rows = np.zeros((_AIM + 1, count + matrix.band.shape[1]))
    y, margins, best = rows[_Y, :count], np.empty(count), np.zeros_like(scales)

    y[:] = 1 / count
    _apply(matrix, best, y + tie, margins, gradient)
    size = np.abs(gradient)
    spread = float(size.mean()) + 1e-3 / count
    fields[:, _ABOVE // LANES] = ((size + gradient) / 2 + spread).reshape(-1, LANES)
    fields[:, _BELOW // LANES] = ((size - gradient) / 2 + spread).reshape(-1, LANES)
    scales[:] = 1 / (size + 2 * spread)
    delta, products = -count * spread, (count + 3 * size.size) * spread
    rows[_SLACK, :count] = -delta

    objective, bound, gap = 0.0, np.inf, np.inf
    for _ in range(MAX_ITERATIONS):
        normal.form(scales)
        delta, products = _iterate(matrix, fields, rows, planes, delta, products)
        # The sum of products is the duality gap but for rounding. Once it is small, work the
        # gap out afresh: any y >= 0 that sums to 1 bounds the objective by |c + A'y|_1.
        if products > _GAP_ACCEPTED * (abs(delta) + 1) / 10:
            continue
        x = np.ascontiguousarray(fields[:, _X // LANES]).reshape(scales.shape)
        _apply(matrix, x, y / y.sum() + tie, margins, gradient)
        if (reached := margins.min() + tie * margins.sum()) > objective:
            best, objective = x.copy(), reached
        bound = min(bound, np.abs(gradient).sum())
        gap = (bound - objective) / (bound + _SMALL_BOUND)
        if gap < _GAP_SOUGHT or not products > 1e-2 * _GAP_SOUGHT * (bound + _SMALL_BOUND):
            break
    if not gap < _GAP_ACCEPTED:
        raise RuntimeError(
            f"block's solver stopped short of the optimum (relative gap {gap:.1e}). "
            "Try a shorter block, the solver 'highs', or another method"
        )
    return np.ascontiguousarray(best[:, : 2 * antennas])
