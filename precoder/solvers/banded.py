"""The block program's matrix A, never formed, and its banded normal equations.

A maps x [slot, 2 * antenna] to the side margins Re(w y) of the counted slots. A slot's rows touch
only the last L vectors, so A D A' is banded, 2KL wide, for any diagonal D. Rows come in pairs, the
two sides of a user, and the band keeps both from the pair's first column on: [row, column - pair].
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from precoder.arrays import Complex, Floats
from precoder.kernels import simd
from precoder.kernels.jit import device_function, kernel
from precoder.kernels.simd import (
    LANES,
    aligned_zeros,
    filled,
    load,
    padded,
    prefetch,
    store,
    swap_pairs,
    total,
    where,
)

_DEPENDENT = 1e-13


class Matrix(NamedTuple):
    """A, and room to work with it. A path is one (tap, user) of the channel."""

    users: int
    paths: int
    weights: Complex  # w, [counted slot * user, side]
    forward: Floats  # x -> Re and Im of each path's output, as panels
    backward: Floats  # its transpose, as panels
    heard: Floats  # [slot, 2 * path]: scratch
    band: Floats
    pivots: Floats  # [pair, 3]: 1 / P of both rows, and the entry of L between them
    pair: Floats  # [2, band width + LANES]: scratch


def _panels(matrix: Floats) -> Floats:
    """[row, column] as [panel, row, LANES], the order in which `_multiply` reads it."""
    rows, columns = matrix.shape
    whole, rest = divmod(columns, LANES)
    panels = aligned_zeros(padded(columns) // LANES, rows, LANES)
    panels[:whole] = matrix[:, : columns - rest].reshape(rows, whole, LANES).swapaxes(0, 1)
    panels[whole:, :, :rest] = matrix[:, columns - rest :]
    return panels


def block_matrix(channel: Complex, weights: Complex, slots: int) -> Matrix:
    """A for taps [tap, user, antenna] and the last slots' side weights [slot, user, side]."""
    taps, users, antennas = channel.shape
    parts = np.conj(channel).reshape(-1, 1, antennas) * np.array([[1], [1j]])
    gains, width = parts.reshape(-1, antennas).view(np.float64), padded(2 * taps * users)
    return Matrix(
        *(users, taps * users, weights.reshape(-1, 2), _panels(gains.T), _panels(gains)),
        *(aligned_zeros(slots, width), aligned_zeros(weights.size, width)),
        *(np.zeros((weights.size // 2, 3)), aligned_zeros(2, width + LANES)),
    )


@device_function
def _expect(array: Floats, row: int, rows: int) -> None:
    """Start to fetch some rows: a long block's arrays outgrow the cache."""
    for j in range(row * array.shape[1], (row + rows) * array.shape[1], LANES):
        prefetch(array, j)


@device_function
def _multiply(left: Floats, panels: Floats, out: Floats) -> None:
    """out = left @ panels, four rows at a time.

    BLAS is slower on matrices this thin, and its rounding would vary with its thread count.
    """
    last, inner, width = len(left) - 1, panels.shape[1], out.shape[1]
    for t in range(0, len(left), 4):
        t1, t2, t3 = min(t + 1, last), min(t + 2, last), min(t + 3, last)
        left0, left1, left2, left3 = left[t], left[t1], left[t2], left[t3]
        _expect(left, t + 4, 4)
        for p in range(len(panels)):
            for row in range(t + 4, t + 8):
                prefetch(out, row * width + p * LANES)
            out0 = out1 = out2 = out3 = filled(out, 0)
            for j in range(inner):
                right = load(panels, (p * inner + j) * LANES)
                out0 += right * left0[j]
                out1 += right * left1[j]
                out2 += right * left2[j]
                out3 += right * left3[j]
            store(out, t * width + p * LANES, out0)
            store(out, t1 * width + p * LANES, out1)
            store(out, t2 * width + p * LANES, out2)
            store(out, t3 * width + p * LANES, out3)


@device_function
def times(a: Matrix, x: Floats, out: Floats) -> None:
    """out = A x."""
    _multiply(x, a.forward, a.heard)
    warmup, taps = len(x) - len(a.weights) // a.users, a.paths // a.users
    for slot in range(warmup, len(x)):
        for k in range(a.users):
            real = imag = 0.0
            for tap in range(min(taps, slot + 1)):
                real += a.heard[slot - tap, 2 * (tap * a.users + k)]
                imag += a.heard[slot - tap, 2 * (tap * a.users + k) + 1]
            pair = (slot - warmup) * a.users + k
            out[2 * pair] = a.weights[pair, 0].real * real - a.weights[pair, 0].imag * imag
            out[2 * pair + 1] = a.weights[pair, 1].real * real - a.weights[pair, 1].imag * imag


@device_function
def transposed(a: Matrix, y: Floats, out: Floats) -> None:
    """out = A'y."""
    for i in range(0, a.heard.size, LANES):
        store(a.heard, i, filled(y, 0))
    warmup, taps = len(out) - len(a.weights) // a.users, a.paths // a.users
    for slot in range(warmup, len(out)):
        for k in range(a.users):
            pair = (slot - warmup) * a.users + k
            real = a.weights[pair, 0].real * y[2 * pair] + a.weights[pair, 1].real * y[2 * pair + 1]
            imag = a.weights[pair, 0].imag * y[2 * pair] + a.weights[pair, 1].imag * y[2 * pair + 1]
            for tap in range(min(taps, slot + 1)):
                a.heard[slot - tap, 2 * (tap * a.users + k)] = real
                a.heard[slot - tap, 2 * (tap * a.users + k) + 1] = -imag
    _multiply(a.heard, a.backward, out)


@kernel(uses=(simd,), _nrt=False)
def _add_to_band(
    a: Matrix, sides: Floats, scales: Floats, first: int, products: Floats, room: tuple[Floats, ...]
) -> None:
    """Add the part of A D A' that comes from the antennas of `products`, `first` onwards."""
    mixes, grams, lanes = room
    band, conjugate, lane = a.band, load(lanes, 0), load(lanes, LANES)
    warmup, length, width = len(scales) - len(a.weights) // a.users, grams.shape[2], band.shape[1]
    for start in range(0, len(scales), 4):
        count = min(4, len(scales) - start)
        for t in range(count):
            scale, sums, differences = scales[start + t, 2 * first :], mixes[0, t], mixes[1, t]
            for n in range(products.shape[2]):
                sums[n] = scale[2 * n] + scale[2 * n + 1]
                differences[n] = scale[2 * n] - scale[2 * n + 1]
        for kind in range(2):
            _multiply(mixes[kind], products[kind], grams[kind])
        for t in range(count):
            top, at = 2 * (start + t - warmup) * a.users, t * length
            _expect(scales, start + t + 4, 1)
            _expect(band, top + 2 * a.paths + 4 * a.users, 2 * a.users)
            for row in range(top, min(top + 2 * a.paths, len(band)), 2):
                left = top + 2 * a.paths - row
                for j in range(0, left if row >= 0 else 0, LANES):
                    even, odd = load(grams, at + j), load(grams, 4 * length + at + j)
                    by_real = where(lane < left - j, even * conjugate + odd, 0.0)
                    by_imag = where(lane < left - j, swap_pairs(odd * conjugate - even), 0.0)
                    straight, crossed = load(sides[0], row + j), load(sides[1], row + j)
                    for side in range(2):
                        v, i = a.weights[row // 2, side], (row + side) * width + j
                        f = by_real * v.real + by_imag * v.imag
                        store(band, i, load(band, i) + f * straight + swap_pairs(f) * crossed)
                at += left


class Normal:
    """Forms A D A'. The entry for side weights v and w of paths a and b is Re(w f), where

        f       = conj(v even_ab) + v odd_ab
        even_ab = sum_n (D_In + D_Qn) h_an conj(h_bn) / 2
        odd_ab  = sum_n (D_In - D_Qn) h_an h_bn / 2

    In this complex form an antenna's I and Q share their products, which halves the work.
    """

    def __init__(self, matrix: Matrix, channel: Complex, products_at_once: int) -> None:
        self._matrix, self._paths = matrix, channel.reshape(matrix.paths, -1)
        self._pairs = np.triu_indices(matrix.paths)
        pairs, antennas = len(self._pairs[0]), channel.shape[2]
        self._at_once = min(max(products_at_once // pairs, 1), antennas)
        self._kept = list(self._products()) if self._at_once == antennas else None
        # With these, Re(w f) for both sides is f * straight + swap_pairs(f) * crossed.
        (one, two), rows = matrix.weights.T, matrix.weights.size
        self._sides = straight, crossed = np.zeros((2, rows + matrix.band.shape[1]))
        straight[:rows:2], straight[1:rows:2] = one.real, -two.imag
        crossed[:rows:2], crossed[1:rows:2] = -one.imag, two.real
        lanes = np.array([[1.0, -1.0] * (LANES // 2), range(LANES)])
        grams = aligned_zeros(2, 4, padded(2 * pairs) + LANES)
        self._room = np.zeros((2, 4, self._at_once)), grams, lanes

    def _products(self) -> Iterator[tuple[int, Floats]]:
        """Pieces of the array: the first antenna, and even's and odd's products as panels."""
        for first in range(0, self._paths.shape[1], self._at_once):
            piece = self._paths.T[first : first + self._at_once] * np.sqrt(0.5)
            a, b = (piece.take(index, axis=1) for index in self._pairs)
            both = [_panels((a * other).view(np.float64)) for other in (np.conj(b), b)]
            yield first, np.stack(both, out=aligned_zeros(2, *both[0].shape))

    def form(self, scales: Floats) -> None:
        """Put A diag(scales) A' in the matrix's band."""
        self._matrix.band.fill(0.0)
        for first, products in self._kept or self._products():
            _add_to_band(self._matrix, self._sides, scales, first, products, self._room)


@device_function
def _invert(pivot: float, diagonal: float) -> float:
    # At the optimum some rows depend on others, and their pivots are pure rounding error.
    return 1 / max(abs(pivot), _DEPENDENT * diagonal)


@device_function
def factor(a: Matrix, extra: Floats) -> None:
    """Turn the band plus diag(extra) into L P L', a pair of rows at a time."""
    band, pivots, one, two = a.band, a.pivots, a.pair[0], a.pair[1]
    rows, width = band.shape
    for c in range(0, rows, 2):
        _expect(band, c + 2 * a.paths + 8, 2)
        # Note each diagonal entry just before it is first changed.
        for k in range(c + 2 * a.paths - 2 if c else 0, min(c + 2 * a.paths, rows), 2):
            pivots[k // 2, 0], pivots[k // 2, 1] = band[k, 0], band[k + 1, 1]
        first = _invert(band[c, 0] + extra[c], pivots[c // 2, 0])
        between = band[c, 1] * first
        second = _invert(band[c + 1, 1] + extra[c + 1] - between * band[c, 1], pivots[c // 2, 1])
        pivots[c // 2, 0], pivots[c // 2, 1], pivots[c // 2, 2] = first, second, between
        for j in range(0, width, LANES):
            u = load(band, c * width + j)
            v = load(band, (c + 1) * width + j) - u * between
            store(one, j, u)
            store(two, j, v)
            store(band, c * width + j, u * first)
            store(band, (c + 1) * width + j, v * second)
        for k in range(2, min(2 * a.paths, rows - c), 2):
            u0, u1, v0, v1 = band[c, k], band[c, k + 1], band[c + 1, k], band[c + 1, k + 1]
            for j in range(0, 2 * a.paths - k, LANES):
                u, v, at = load(one, k + j), load(two, k + j), (c + k) * width + j
                store(band, at, load(band, at) - u * u0 - v * v0)
                store(band, at + width, load(band, at + width) - u * u1 - v * v1)
        band[c, 0] = band[c, 1] = band[c + 1, 0] = band[c + 1, 1] = 0.0


@device_function
def solve(a: Matrix, both: Floats) -> None:
    """Solve L P L' v = b in place for each b of `both`, [b, row + band width], zero-padded."""
    band, pivots = a.band, a.pivots
    rows, width = band.shape
    for c in range(0, rows, 2):
        _expect(band, c + 16, 2)
        for b in range(len(both)):
            v = both[b]
            one, two = v[c], v[c + 1] - pivots[c // 2, 2] * v[c]
            for j in range(0, width, LANES):
                at = c * width + j
                store(
                    v, c + j, load(v, c + j) - load(band, at) * one - load(band, at + width) * two
                )
            v[c], v[c + 1] = one * pivots[c // 2, 0], two * pivots[c // 2, 1]
    for c in range(rows - 2, -1, -2):
        _expect(band, c - 16, 2)
        for b in range(len(both)):
            v = both[b]
            later_one = later_two = filled(v, 0)
            for j in range(0, width, LANES):
                later_one += load(band, c * width + j) * load(v, c + j)
                later_two += load(band, (c + 1) * width + j) * load(v, c + j)
            v[c + 1] -= total(later_two)
            v[c] -= total(later_one) + pivots[c // 2, 2] * v[c + 1]
