"""The `native` solver's slot loop: build the program, solve it, take signs, carry the ISI on.

Each program is tried in single precision, then in double, and last by HiGHS. All that a block
needs lies in one array, the arena, because each argument of a compiled call costs time and the
link makes one call a slot.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from precoder.arrays import Bits, Complex, Floats, Ints
from precoder.bits import slot_bytes
from precoder.kernels import simd
from precoder.kernels.jit import device_function, kernel
from precoder.kernels.simd import (
    LANES,
    WIDE,
    Pointer,
    aligned_zeros,
    filled,
    filled_wide,
    load,
    load_wide,
    padded,
    pointer,
    shift,
    store,
    swap_pairs,
    total,
    where,
)
from precoder.solvers import simplex
from precoder.solvers.slot_program import Rule, SlotProgram, side_weights, slot_program, unit_scale

PIVOTS_PER_ROW = 60
SINGLE_ROWS, SINGLE_COLUMNS = 256, 4096
"""Larger programs start in double precision: single would seldom pass the certificate."""

# Tolerances, as fractions of the most that x can add to a side margin.
_SINGLE_TOLERANCE, _DOUBLE_TOLERANCE = 2e-6, 1e-10
# A single-precision answer with an entry or a reduced cost this near zero is worked out again.
_CLOSE_ENTRY, _CLOSE_COST = 1e-4, 1e-7
_PRODUCTS_PER_CALL = 2**27
"""About 50 ms of work, after which the kernel returns so that Python can see Ctrl-C."""

# The arena's header: sizes, then the loop's state, then where each array starts.
_TAPS, _USERS, _VARIABLES, _WIDTH, _WINDOW, _SUMMED, _FIRST_STAGE, _PIVOT_LIMIT = range(8)
_TAKEN, _SENT, _HELD, _STAGE, _PIVOTS = range(8, 13)
_WAITING = 13  # int64 [slot, user]: the window's symbols, of which _HELD slots are in
_WEIGHTS = 14  # complex128 [symbol, side]
_LENGTHS = 15  # float64 [tap, user]: the length of each row of the channel
_ISI = 16  # complex128 [tap, user]
_RELAXED = 17  # float64 [width]
_SIGNS = 18  # float32 [width], then WIDE values of 1, -1, 1, -1, ...
_CHANNEL = 19  # float32 [tap, user, width]: conj(H) as real pairs
_WORK = 20
_HEADER = 24

# The stages of a slot, and why the kernel returned.
_SINGLE, _DOUBLE, _FAILED, _SOLVED = range(4)
_DONE, _PAUSED = range(2)


@device_function
def _build(w: simplex.Work, head: Pointer, base: int, slots: int) -> None:
    """Fill `w` with `slot_program`'s rows, scaled as `simplex` asks."""
    users, width = head[_USERS], w.width
    waiting = pointer(base + head[_WAITING], np.int64)
    weights = pointer(base + head[_WEIGHTS], np.float64)
    lengths = pointer(base + head[_LENGTHS], np.float64)
    isi = pointer(base + head[_ISI], np.float64)
    signs = pointer(base + head[_SIGNS], np.float32)
    channel = pointer(base + head[_CHANNEL], np.float32)
    reach = math.sqrt(head[_VARIABLES])  # the most that x can add to a row of unit length
    alternate = load_wide(signs, width)
    for i in range(0, w.height, LANES):
        store(w.share, i, filled(w.share, 0))
        store(w.first, i, filled(w.share, 0))

    size, heaviest = slots * users // w.groups, 0.0
    for g in range(w.groups):
        weakest = ceiling = math.inf
        for k in range(g * size, (g + 1) * size):
            weakest = min(weakest, lengths[k])
            for side in range(2):
                weight = shift(weights, 4 * waiting[k] + 2 * side)
                offset = weight[0] * isi[2 * k] - weight[1] * isi[2 * k + 1]
                ceiling = min(ceiling, offset + reach * lengths[k])
        # Moving a group's offsets together changes no optimum, nor does capping those of rows
        # that can never be the least. Both keep strong ISI from swamping weak rows.
        origin = ceiling - reach * weakest
        for k in range(g * size, (g + 1) * size):
            scale = 1 / lengths[k]
            for side in range(2):
                i, weight = 2 * k + side, shift(weights, 4 * waiting[k] + 2 * side)
                offset = weight[0] * isi[2 * k] - weight[1] * isi[2 * k + 1]
                w.offset[i] = min((offset - origin) * scale, 3 * reach)
                w.share[i] = weakest / lengths[k]
                real = filled_wide(w.matrix, weight[0] * scale)
                imag = filled_wide(w.matrix, weight[1] * scale) * alternate
                for j in range(0, width, WIDE):
                    gains = load_wide(channel, k * width + j)
                    store(w.matrix, j * w.rows + i * WIDE, gains * real + swap_pairs(gains) * imag)
        w.mass[g] = weakest
        heaviest = max(heaviest, weakest)
    for g in range(w.groups):
        w.mass[g] /= heaviest


@device_function
def _attempt(head: Pointer, base: int, memory: Pointer, tolerance: float, budget: int) -> int:
    """Work on the slot in the precision of `memory`; on to the next stage if that ends.

    Returns:
        What is left of the `budget` of products.
    """
    slots, width, variables = head[_HELD], head[_WIDTH], head[_VARIABLES]
    rows, groups = 2 * slots * head[_USERS], slots if head[_SUMMED] else 1
    weights = pointer(base + head[_WEIGHTS], np.float64)
    overlap = -(weights[0] * weights[2] + weights[1] * weights[3])
    w = simplex.lay_out(memory, rows, groups, width, tolerance * math.sqrt(variables), overlap)
    products: int = rows * (width + 3 * rows) + 2000
    if head[_PIVOTS] == 0:
        _build(w, head, base, slots)
        simplex.start(w, variables)
    left = head[_PIVOT_LIMIT] * rows - head[_PIVOTS]
    most = min(left, budget // products + 1)
    pivots = simplex.improve(w, most)
    head[_PIVOTS] += pivots
    if pivots < most or most == left:
        proven, entry, cost = simplex.certify(w)
        if proven and (head[_STAGE] == _DOUBLE or (entry > _CLOSE_ENTRY and cost > _CLOSE_COST)):
            relaxed = pointer(base + head[_RELAXED], np.float64)
            for j in range(0, width, WIDE):
                store(relaxed, j, load_wide(w.key, j))
            head[_STAGE] = _SOLVED
        else:
            head[_STAGE] += 1
        head[_PIVOTS] = 0
    return budget - (pivots + 8) * products


@device_function
def _send(head: Pointer, base: int, packed: Pointer) -> None:
    """Pack the signs of the relaxed x, add their ISI, and move the window on by a slot."""
    users, width = head[_USERS], head[_WIDTH]
    waiting = pointer(base + head[_WAITING], np.int64)
    isi = pointer(base + head[_ISI], np.float64)
    relaxed = pointer(base + head[_RELAXED], np.float64)
    signs = pointer(base + head[_SIGNS], np.float32)
    channel = pointer(base + head[_CHANNEL], np.float32)
    variables = head[_VARIABLES]
    for j in range(0, variables, 8):  # the width is padded, so whole bytes can be read
        byte = 0
        for bit in range(8):
            byte |= (relaxed[j + bit] < 0) << (7 - bit)
        packed[j >> 3] = byte & (0xFF00 >> min(variables - j, 8))
    for j in range(0, width, WIDE):
        store(signs, j, where(load_wide(relaxed, j) < 0.0, -1.0, filled_wide(signs, 1)))
    alternate = load(signs, width)
    for k in range(users, head[_TAPS] * users):
        real = imag = filled(isi, 0)
        for j in range(0, width, LANES):
            gains, x = load(channel, k * width + j), load(signs, j)
            real += gains * x
            imag += gains * swap_pairs(x)
        isi[2 * (k - users)] = isi[2 * k] + total(real)
        isi[2 * (k - users) + 1] = isi[2 * k + 1] + total(imag * alternate)
    head[_HELD] -= 1
    for k in range(head[_HELD] * users):
        waiting[k] = waiting[k + users]


@kernel(uses=(simd, simplex), _nrt=False)
def _advance(arena: Ints, symbols: Ints, packed: NDArray[np.uint8]) -> int:
    """Take in `symbols` and fill `packed`. Unless it returns _DONE, call it again the same way."""
    base: Pointer = np.intp(arena.ctypes.data)
    head = pointer(base, np.int64)
    waiting, users = pointer(base + head[_WAITING], np.int64), head[_USERS]
    budget = _PRODUCTS_PER_CALL
    while budget > 0:
        while head[_HELD] < head[_WINDOW] and head[_TAKEN] < len(symbols):
            for k in range(users):
                waiting[head[_HELD] * users + k] = symbols[head[_TAKEN], k]
            head[_HELD] += 1
            head[_TAKEN] += 1
        if head[_SENT] >= len(packed) or head[_HELD] == 0:
            head[_TAKEN] = head[_SENT] = 0
            return _DONE
        stage, work = head[_STAGE], base + head[_WORK]
        if stage == _FAILED:
            return _FAILED
        if stage == _SOLVED:
            row = np.intp(packed.ctypes.data) + head[_SENT] * packed.shape[1]
            _send(head, base, pointer(row, np.uint8))
            head[_SENT] += 1
            head[_STAGE] = head[_FIRST_STAGE]
            budget -= head[_TAPS] * users * head[_WIDTH]
        elif stage == _SINGLE:
            single = pointer(work, np.float32)
            budget = _attempt(head, base, single, _SINGLE_TOLERANCE, budget)
        else:
            double = pointer(work, np.float64)
            budget = _attempt(head, base, double, _DOUBLE_TOLERANCE, budget)
    return _PAUSED


_side_weights = functools.cache(side_weights)


class NativeEngine:
    """One block of `passive`, `max-min` or `max-sum-min` on the compiled simplex.

    Attributes:
        relaxed: The last slot's x before its signs were taken, [2 * antenna].
    """

    def __init__(self, rule: Rule, channel: Complex, order: int) -> None:
        self.fallbacks = 0
        self._rule, self._channel, self._order = rule, unit_scale(channel), order
        taps, users, antennas = channel.shape
        self._window = window = rule.window(taps)
        self._variables = variables = 2 * antennas
        self._held = 0
        rows, width = 2 * users * window, padded(variables, WIDE)

        words = (  # of 8 bytes, for the arrays from _WAITING to _WORK
            *(window * users, 4 * order, taps * users, 2 * taps * users, width),
            *((width + WIDE) // 2, taps * users * width // 2, simplex.work_values(rows, width)),
        )
        starts = [_HEADER]
        for count in words:
            starts.append(starts[-1] + padded(count, 8))
        self._arena = arena = aligned_zeros(starts[-1]).view(np.int64)
        waiting, weights, lengths, isi, relaxed, signs, gains, _ = (
            arena[start : start + count] for start, count in zip(starts, words, strict=False)
        )
        stage = _SINGLE if rows <= SINGLE_ROWS and width <= SINGLE_COLUMNS else _DOUBLE
        arena[:_TAKEN] = taps, users, variables, width, window, rule.summed, stage, PIVOTS_PER_ROW
        arena[_STAGE] = stage
        arena[_WAITING : _WORK + 1] = [8 * start for start in starts[:-1]]

        parts = np.conj(self._channel).view(np.float64).reshape(-1, variables)
        gains.view(np.float32).reshape(-1, width)[:, :variables] = parts
        length = np.sqrt(np.einsum("kj,kj->k", parts, parts))
        # A row of zeros has no scale of its own, and any will do.
        lengths.view(np.float64)[:] = np.where(length, length, length[length > 0].min(initial=1))
        weights.view(np.complex128)[:] = _side_weights(order).ravel()
        signs.view(np.float32)[width:].view(np.complex64)[:] = 1 - 1j
        self._waiting = waiting.reshape(window, users)
        self._isi = isi.view(np.complex128).reshape(taps, users)
        self.relaxed: Floats = relaxed.view(np.float64)[:variables]

    def push(self, symbols: Ints, final: bool) -> Bits:
        waiting = self._held + len(symbols)
        self._held = 0 if final else waiting if waiting < self._window else self._window - 1
        packed = np.empty((waiting - self._held, slot_bytes(self._variables // 2)), np.uint8)
        if not symbols.flags.carray:  # any other kind of array would be compiled for anew
            symbols = symbols.copy()
        while status := _advance(self._arena, symbols, packed):
            if status == _FAILED:
                self._fall_back()
        return np.unpackbits(packed, axis=1, count=self._variables).view(np.bool_)

    def each_packed(self, symbols: Ints) -> Iterator[bytes]:
        """A `push` for each slot in turn, packed, with as little Python as there can be."""
        filling = self._window - 1 - self._held
        self.push(symbols[:filling], False)
        arena, packed = self._arena, np.empty((1, slot_bytes(self._variables // 2)), np.uint8)
        for slot in symbols[filling:, None].copy():
            while status := _advance(arena, slot, packed):
                if status == _FAILED:
                    self._fall_back()
            yield packed.tobytes()

    def _program(self) -> SlotProgram:
        weights = _side_weights(self._order)[self._waiting[: self._arena[_HELD]]]
        return slot_program(self._channel, weights, self._isi, self._rule.summed)

    def _fall_back(self) -> None:
        from precoder.solvers import highs

        self.relaxed[:] = highs.solve(self._program())
        self.fallbacks += 1
        self._arena[_STAGE] = _SOLVED
