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

from typing import Any, NamedTuple

import numpy as np

from precoder.arrays import Complex, Floats
from precoder.kernels import simd
from precoder.kernels.jit import device_function, kernel
from precoder.kernels.simd import (
    LANES,
    aligned_zeros,
    filled,
    least,
    load,
    prefetch,
    smaller,
    store,
    total,
)
from precoder.solvers import banded
from precoder.solvers.banded import Matrix

MAX_ITERATIONS = 200
_GAP_SOUGHT, _GAP_ACCEPTED = 1e-7, 1e-4
_SMALL_BOUND = 0.1  # gaps are relative to the bound plus this, since the optimum may be zero
_TO_BOUNDARY = 0.98
_AHEAD = 16 * LANES

# What belongs to x is one array, [plane, slot, 2 * antenna]. Long blocks wait on memory, so the
# planes are few: each step's holds x + D h, then A' dy, then dx, and the rest is worked out anew.
_X, _BELOW, _ABOVE, _SCALE, _PREDICTOR, _CORRECTOR = range(6)
# What belongs to the rows is another, [field, row].
_SLACK, _Y, _D_SLACK, _DY, _PER_DELTA, _AIM = range(6)


class _Newton(NamedTuple):
    """The terms of a Newton step for one vector of x."""

    x: Any
    below: Any
    above: Any
    scale: Any  # D
    push: Any  # h
    aim_below: Any  # the multipliers that would meet the target
    aim_above: Any
    per_below: Any  # 1 / (1 + x)
    per_above: Any  # 1 / (1 - x)


@device_function
def _newton(planes: Floats, j: int, target: float, correct: float) -> _Newton:
    """The terms at entry j. With `correct` = 1 they allow for the predictor's second order."""
    x, below, above = load(planes[_X], j), load(planes[_BELOW], j), load(planes[_ABOVE], j)
    for plane in (_X, _BELOW, _ABOVE, _PREDICTOR):
        prefetch(planes[plane], j + _AHEAD)
    both = (1.0 + x) * (1.0 - x)
    inverse = 1.0 / both
    per_below, per_above = (1.0 - x) * inverse, (1.0 + x) * inverse
    dx = load(planes[_PREDICTOR], j) * correct
    aim_below = (target + below * dx * (1.0 + dx * per_below)) * per_below
    aim_above = (target - above * dx * (1.0 - dx * per_above)) * per_above
    scale = both / (below * (1.0 - x) + above * (1.0 + x))
    push = above - below + aim_below - aim_above
    return _Newton(x, below, above, scale, push, aim_below, aim_above, per_below, per_above)


@device_function
def _follow(n: _Newton, dx: Any) -> tuple[Any, Any]:
    """How `below` and `above` change when x changes by dx."""
    d_below = n.aim_below - n.below * (1.0 + dx * n.per_below)
    return d_below, n.aim_above - n.above * (1.0 - dx * n.per_above)


@device_function
def _direct(
    planes: Floats, rows: Floats, count: int, step: Floats, target: float, correct: float
) -> tuple[float, float, float]:
    """Turn `step` from A' dy into dx.

    Returns:
        The primal and dual step lengths, and the sum of the products after those steps.
    """
    primal_fall = dual_fall = now = by_primal = by_dual = by_both = filled(step, 0)
    for j in range(0, step.size, LANES):
        n = _newton(planes, j, target, correct)
        dx = n.scale * (load(step, j) + n.push)
        store(step, j, dx)
        prefetch(step, j + _AHEAD)
        d_below, d_above = _follow(n, dx)
        primal_fall = smaller(smaller(dx * n.per_below, dx * n.per_above * -1.0), primal_fall)
        fall = smaller(d_below * n.above, d_above * n.below) / (n.below * n.above)
        dual_fall = smaller(fall, dual_fall)
        now += (1.0 + n.x) * n.below + (1.0 - n.x) * n.above
        by_primal += dx * (n.below - n.above)
        by_dual += (1.0 + n.x) * d_below + (1.0 - n.x) * d_above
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
    a: Matrix, planes: Floats, rows: Floats, delta: float, products: float
) -> tuple[float, float]:
    """A predictor and a corrector step, given A D A' in the band and the predictor's x + D h.

    Returns:
        The new delta and sum of products.
    """
    count, size = len(a.band), planes[_X].size
    slack, y, d_slack, dy = rows[_SLACK], rows[_Y], rows[_D_SLACK], rows[_DY]
    per_delta, aim = rows[_PER_DELTA], rows[_AIM]
    for i in range(count):
        aim[i], per_delta[i] = slack[i] / y[i], 1.0
    banded.factor(a, aim)

    target = primal = dual = d_delta = after = 0.0
    for stage in range(2):
        correct, step = float(stage), planes[_PREDICTOR + stage]
        if stage:
            target = (after / products) ** 3 * products / (count + 2 * size)
            for j in range(0, size, LANES):
                n = _newton(planes, j, target, correct)
                store(step, j, n.x + n.scale * n.push)
        for i in range(count):
            aim[i] = (target - correct * d_slack[i] * dy[i]) / y[i]
        banded.times(a, step, dy)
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
        banded.transposed(a, dy, step)
        primal, dual, after = _direct(planes, rows, count, step, target, correct)

    for i in range(count):
        slack[i] += primal * d_slack[i]
        y[i] += dual * dy[i]
    for j in range(0, size, LANES):
        n, dx = _newton(planes, j, target, correct), load(planes[_CORRECTOR], j)
        prefetch(planes[_CORRECTOR], j + _AHEAD)
        prefetch(planes[_SCALE], j + _AHEAD)
        d_below, d_above = _follow(n, dx)
        x, below, above = n.x + dx * primal, n.below + d_below * dual, n.above + d_above * dual
        scale = (1.0 + x) * (1.0 - x) / (below * (1.0 - x) + above * (1.0 + x))
        store(planes[_X], j, x)
        store(planes[_BELOW], j, below)
        store(planes[_ABOVE], j, above)
        store(planes[_SCALE], j, scale)
        store(planes[_PREDICTOR], j, x + scale * (above - below))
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
    planes = aligned_zeros(_CORRECTOR + 1, slots, 2 * whole.shape[2])
    x, below, above, scales, ahead, gradient = planes
    rows = np.zeros((_AIM + 1, count + matrix.band.shape[1]))
    y, margins, best = rows[_Y, :count], np.empty(count), np.zeros_like(x)

    y[:] = 1 / count
    _apply(matrix, x, y + tie, margins, gradient)
    spread = float(np.abs(gradient).mean()) + 1e-3 / count
    above[:] = np.maximum(gradient, 0) + spread
    below[:] = above - gradient
    scales[:] = 1 / (above + below)
    ahead[:] = scales * gradient
    delta, products = -count * spread, (count + 3 * x.size) * spread
    rows[_SLACK, :count] = -delta

    objective, bound, gap = 0.0, np.inf, np.inf
    for _ in range(MAX_ITERATIONS):
        normal.form(scales)
        delta, products = _iterate(matrix, planes, rows, delta, products)
        # The sum of products is the duality gap but for rounding. Once it is small, work the
        # gap out again: any y >= 0 that sums to 1 bounds the objective by |c + A'y|_1.
        if products > _GAP_ACCEPTED * (abs(delta) + 1) / 10:
            continue
        _apply(matrix, x, y / y.sum() + tie, margins, gradient)
        if (reached := margins.min() + tie * margins.sum()) > objective:
            best[:], objective = x, reached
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
