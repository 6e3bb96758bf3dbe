"""`horizon`'s time a slot against native `max-sum-min`, on the same blocks in turn."""

import statistics
from collections.abc import Callable, Iterator

from precoder import SlotPrecoder, precode
from precoder.api import packed_slots
from precoder.arrays import Complex, Ints
from testbed.bench.row import Row
from testbed.bench.slots import draw, seconds

_BLOCKS = 100


def _slot_by_slot(channel: Complex, symbols: Ints, method: str) -> object:
    return list(packed_slots(SlotPrecoder(channel, method), symbols, 1))


def _rows(design: Callable[[Complex, Ints, str], object], how: str) -> Iterator[Row]:
    ours, theirs = [], []
    for block in range(_BLOCKS):
        channel, symbols = draw(block)
        ours.append(seconds(design, channel, symbols, "horizon") / len(symbols))
        theirs.append(seconds(design, channel, symbols, "max-sum-min") / len(symbols))
    yield Row(
        f"horizon's time over max-sum-min's, {how}",
        statistics.median(a / b for a, b in zip(ours, theirs, strict=True)),
        "x",
        at_most=2,
        detail=f"{1e6 * statistics.median(ours):.1f} against "
        f"{1e6 * statistics.median(theirs):.1f} µs a slot",
    )


def run() -> Iterator[Row]:
    """Medians of CPU time over blocks in the paper's setting, each block's set-up included."""
    yield from _rows(precode, "a block a call")
    yield from _rows(_slot_by_slot, "a slot a call")
