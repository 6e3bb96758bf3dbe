"""`block`: maximise the least margin over all users and slots of a block.

    maximise  min_i m_i + 0.03 mean_i m_i,    -1 <= x <= 1

where m_i runs over the side margins of the counted slots. The least margin alone has a vast
set of optima, because the cold first slot caps it; the mean picks one that serves the other
slots well.
"""

import functools
from typing import Any

import numpy as np

from precoder.arrays import Complex, Ints
from precoder.checks import solver_option
from precoder.method import Method, Options, Size, WholeBlock
from precoder.solvers.slot_program import side_weights, slot_program, unit_scale

TIE_BREAK = 0.03
PRODUCTS_AT_ONCE = 2**20
"""The most products of two channel entries that the native solver holds at one time."""
HIGHS_MAX_SLOTS = 64
HIGHS_MAX_ENTRIES = 400_000


def block_model(channel: Complex, weights: Complex, slots: int) -> Any:
    """The program written out in full for HiGHS; the arguments are `interior_point.solve`'s."""
    from precoder.solvers import highs

    taps, _, antennas = channel.shape
    width, silence = 2 * antennas, np.zeros(channel.shape[:2], np.complex128)
    values, columns = [], []
    for slot, weight in enumerate(weights, start=slots - len(weights)):
        # Through tap l, this slot's side margins are rows in the vector sent l slots before.
        each_tap = np.broadcast_to(weight, (taps, *weight.shape))
        rows = slot_program(channel, each_tap, silence, False).rows.reshape(taps, -1, width)
        rows[slot + 1 :] = 0
        sent = np.maximum(slot - np.arange(taps), 0)[:, None] * width + np.arange(width)
        values.append(np.hstack(list(rows)))
        columns.append(np.broadcast_to(sent.ravel(), values[-1].shape))
    value, column = np.vstack(values), np.vstack(columns)
    mean = np.bincount(column.ravel(), value.ravel(), slots * width) / len(value)
    return highs.margin_model(value, column, np.zeros(len(value)), 1, TIE_BREAK * mean)


def relaxed_block(channel: Complex, symbols: Ints, options: Options) -> Complex:
    """The optimal x before its signs are taken, [slot, antenna]."""
    slots = len(symbols)
    weights = side_weights(options.order)[symbols[options.warmup_slots :]]
    channel = unit_scale(channel[:slots])
    if not (len(weights) and channel.any()):
        return np.zeros((slots, channel.shape[2]), np.complex128)
    if options.own.get("solver") == "highs":
        from precoder.solvers import highs

        x = highs.optimum(block_model(channel, weights, slots))[:-1]
        return x.view(np.complex128).reshape(slots, -1)
    from precoder.solvers import interior_point

    x = interior_point.solve(channel, weights, slots, TIE_BREAK, PRODUCTS_AT_ONCE)
    return x.view(np.complex128)


def _memory_bytes(size: Size, options: Options) -> float:
    taps = min(size.taps, size.slots)
    reach, margins = 2.0 * size.users * taps, 2.0 * size.users * size.slots
    channel = 96.0 * size.taps * size.users * size.antennas
    if options.own["solver"] == "native":
        antennas, pairs = size.antennas + 8, reach * (reach + 2) / 8
        by_slot = 176.0 * antennas * size.slots + margins * (12 * reach + 300)
        products = min(pairs * antennas, max(pairs, PRODUCTS_AT_ONCE))
        return 2 * channel + by_slot + 176 * (products + pairs)
    entries = margins * taps * 2 * size.antennas
    if size.slots > HIGHS_MAX_SLOTS or entries > HIGHS_MAX_ENTRIES:
        raise ValueError(
            f"block with the solver 'highs' is a reference for short blocks: at most "
            f"{HIGHS_MAX_SLOTS} slots and {HIGHS_MAX_ENTRIES:,} matrix entries (4 x slots x taps "
            f"x users x antennas), not {size.slots:,} and {entries:,.0f}. "
            "Use a shorter block, or the solver 'native'"
        )
    return channel + 400 * entries


BLOCK = Method(
    memory_bytes=_memory_bytes,
    engine=functools.partial(WholeBlock, relaxed_block),
    options=solver_option("native", "highs"),
)
