"""How the time a slot grows with antennas, users and taps, one at a time from the paper's."""

import time
from collections.abc import Iterator

import numpy as np

from precoder import SlotPrecoder
from precoder.arrays import Floats
from testbed.bench.row import Row
from testbed.bench.slots import draw

METHODS = ("max-sum-min", "horizon")
SIZES = {
    "antennas": (16, 32, 64, 128, 256, 512, 1024),
    "users": (2, 4, 8, 16, 32),
    "taps": (1, 2, 4, 8, 16),
}
_BLOCKS = 4


def _slot_microseconds(method: str, sizes: dict[str, int]) -> Floats:
    """The time of each one-slot `feed` that designs a slot with its window full."""
    times = []
    for block in range(_BLOCKS):
        channel, symbols = draw(block, **sizes)
        sender = SlotPrecoder(channel, method)
        for row in symbols:
            start = time.thread_time()
            designed = sender.feed(row)
            end = time.thread_time()
            if len(designed):
                times.append(1e6 * (end - start))
    return np.array(times)


def run() -> Iterator[Row]:
    """The median and 99th percentile of `SlotPrecoder.feed`, in CPU time."""
    for method in METHODS:
        _slot_microseconds(method, {"slots": 4})  # compiles
        for axis, values in SIZES.items():
            for value in values:
                times = _slot_microseconds(method, {axis: value})
                yield Row(
                    f"{method}, {axis} = {value:,}: median time a slot",
                    float(np.median(times)),
                    "µs",
                    detail=f"99th percentile {np.percentile(times, 99):,.0f} µs",
                )
