"""The state of one block of `horizon`, laid out in one array so that a call costs little.

A *row* is one side margin of one user in one slot of the window, in the order [slot, user, side].
A *part* is the real or imaginary part of what a user receives, in the same order. An *entry* is
one of the 2N reals of an antenna vector. Arrays are padded with zeros to whole vectors.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from precoder.arrays import Ints
from precoder.kernels.jit import device_function
from precoder.kernels.simd import LANES, WIDE, Pointer, aligned_zeros, padded, pointer
from precoder.method import Size

FAR = 1e30
"""Stands for infinity, in a float32 that can still be doubled and tagged."""

TILE = 8
"""Rows of the Hessian that are summed at once, each in a register."""

# `Window.counters`: slots whose symbols are held, slots sent, slots that fed the running means
HELD, SENT, LEARNT = range(3)
# `Window.scalars`: the usual margin and its floor, 1 / the noise's deviation (0 if not given),
# and the compliance of a row whose symbol is unknown
LEVEL, LEAST_LEVEL, NOISE_SLOPE, LEAK_COMPLIANCE = range(4)


class Shape(NamedTuple):
    """The sizes of a job."""

    taps: int
    users: int
    entries: int
    width: int  # entries, padded
    reach: int  # parts that one vector reaches, 2 K L
    depth: int  # reach, padded
    vectors: int  # in a full window: look-ahead + 1
    slots: int  # in a full window: those of the vectors, then some whose symbols are unknown
    stride: int  # from one row of a banded matrix to the next
    span: int  # rows of one slot, padded
    candidates: int  # entries that the rounding may flip
    warmup_slots: int


class Window(NamedTuple):
    """A block's arrays; all hold float32 but the first three."""

    shape: Shape
    counters: Pointer
    symbols: Pointer  # [slot, user]
    chosen: Pointer  # a list of entries
    scalars: Pointer
    ramp: Pointer  # 0, 1, 2, ...
    sides: Pointer  # [symbol, side, part]: a side margin as a sum of two parts
    channel: Pointer  # [reach, width], each user scaled to a mean power of 1 an entry
    columns: Pointer  # [width, depth]: the channel, transposed
    tails: Pointer  # [tap + 1, user, width]: an entry's power in this tap and the later ones
    weakness: Pointer  # [width]: 1 / the length of each column
    heard: Pointer  # [tap, user]: the share of a user's amplitude that comes by this tap
    gain: Pointer  # [user]: the scale taken out of `channel`; 0 without a channel
    steepness: Pointer  # [user]: beta
    usual: Pointer  # [user]: the running mean of a row's multiplier
    power: Pointer  # [user]: the running mean of |pull|^2
    echo: Pointer  # [part]: what the vectors already sent leave in the window
    same: Pointer  # [row]: the weight, times beta, of the part with the row's own index
    other: Pointer  # [row]: and of the user's other part
    target: Pointer  # [row]: beta times the margin at which a row's loss is 1
    known: Pointer  # [row]: 1 for a side margin, 0 for a row with a quadratic cost
    multiplier: Pointer  # [row]: lambda
    previous: Pointer  # [row]
    gradient: Pointer  # [row]
    step: Pointer  # [row]
    compliance: Pointer  # [row]: the Hessian's diagonal term
    pivot: Pointer  # [row]: 1 / the diagonal of the Cholesky factor
    pull: Pointer  # [part]: the multipliers, turned from rows into parts
    received: Pointer  # [part]
    sharpness: Pointer  # [vector, width]: 1 / the field at which an entry saturates
    field: Pointer  # [vector, width]: the field, times the sharpness
    signal: Pointer  # [vector, width]: the relaxed vectors
    slope: Pointer  # [width]: d signal / d field, for the entries in `chosen`
    later: Pointer  # banded [part, part]: d received / d pull through all vectors but the first
    factor: Pointer  # banded [row, row]: a Cholesky factor
    effect: Pointer  # [row, candidate]: what a flip does
    ratios: Pointer  # [row, group, (flip, flip back), lane]: what it does to the first slot's loss
    factors: Pointer  # [candidate, (flip, flip back), span]: the same, transposed
    coupling: Pointer  # [candidate, candidate]
    search: Pointer  # [5, candidate]


def shape_for(size: Size, lookahead: int, warmup_slots: int, crowded: bool) -> Shape:
    """The sizes for a job. The window takes in every slot that its first vector reaches, and on a
    `crowded` channel every slot that any of them reaches."""
    entries, reach = 2 * size.antennas, 2 * size.users * size.taps
    return Shape(
        taps=size.taps,
        users=size.users,
        entries=entries,
        width=padded(entries, WIDE),
        reach=reach,
        depth=padded(reach, LANES) + LANES,
        vectors=lookahead + 1,
        slots=lookahead + size.taps if crowded else max(lookahead + 1, size.taps),
        stride=padded(reach, LANES) + 3 * LANES,
        span=padded(2 * size.users, LANES),
        candidates=padded(min(max(32, 8 * size.users), entries, 1024), 2 * LANES),
        warmup_slots=warmup_slots,
    )


def lengths(shape: Shape, order: int) -> dict[str, int]:
    """The 4-byte words in each array of a `Window`."""
    rows = 2 * shape.users * shape.slots + 2 * LANES
    sized = {
        "counters": 2 * 3,
        "symbols": 2 * shape.vectors * shape.users,
        "chosen": 2 * shape.width,
        "scalars": 4,
        "ramp": LANES,
        "sides": 4 * order,
        "channel": shape.reach * shape.width,
        "columns": shape.width * shape.depth,
        "tails": (shape.taps + 1) * shape.users * shape.width,
        "heard": shape.taps * shape.users,
        "effect": rows * shape.candidates,
        **dict.fromkeys(("ratios", "factors"), 2 * shape.span * shape.candidates),
        "coupling": shape.candidates**2,
        "search": 5 * shape.candidates,
        **dict.fromkeys(("weakness", "slope"), shape.width),
        **dict.fromkeys(("gain", "steepness", "usual", "power"), shape.users),
        **dict.fromkeys(("sharpness", "field", "signal"), shape.vectors * shape.width),
        **dict.fromkeys(("later", "factor"), rows * (shape.stride + 1)),
    }
    return {name: padded(sized.get(name, rows), LANES) for name in Window._fields[1:]}


_SIZES = len(Shape._fields)
_HEADER = padded(_SIZES + len(Window._fields), LANES)


@functools.lru_cache(maxsize=16)
def _header(shape: Shape, order: int) -> Ints:
    """The sizes, then the word at which each array starts, then the end."""
    return np.array([*shape, *np.cumsum([2 * _HEADER, *lengths(shape, order).values()])])


def allocate(shape: Shape, order: int) -> Ints:
    """A zeroed arena for `open_window`."""
    header = _header(shape, order)
    arena = aligned_zeros(header[-1] // 2).view(np.int64)
    arena[: len(header)] = header
    return arena


@device_function
def open_window(address: Any) -> Window:
    """The window in the arena at `address`."""
    h = pointer(address, np.int64)

    def ints(index: int) -> Pointer:
        return pointer(address + 4 * h[_SIZES + index], np.int64)

    def at(index: int) -> Pointer:
        return pointer(address + 4 * h[_SIZES + index], np.float32)

    # Numba cannot build a tuple in a loop.
    return Window(
        Shape(h[0], h[1], h[2], h[3], h[4], h[5], h[6], h[7], h[8], h[9], h[10], h[11]),
        ints(0), ints(1), ints(2), at(3), at(4), at(5), at(6), at(7), at(8), at(9), at(10), at(11),
        at(12), at(13), at(14), at(15), at(16), at(17), at(18), at(19), at(20), at(21), at(22),
        at(23), at(24), at(25), at(26), at(27), at(28), at(29), at(30), at(31), at(32), at(33),
        at(34), at(35), at(36), at(37), at(38),
    )  # fmt: skip
