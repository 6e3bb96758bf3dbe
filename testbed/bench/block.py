"""`block`: against HiGHS on short blocks, and how it grows with the block's length."""

import tracemalloc
from collections.abc import Iterator

import numpy as np

from precoder import precode
from precoder.method import Options
from precoder.methods.block import block_model, relaxed_block
from precoder.solvers.slot_program import side_weights, unit_scale
from testbed.bench.row import Row
from testbed.bench.slots import ORDER, HighsClock, draw, seconds

_SHORT, _PAPER, _LONG = 32, 256, 2560


def _against_highs(blocks: int) -> Iterator[Row]:
    clock, native_seconds, same = HighsClock(), 0.0, []
    for block in range(blocks):
        channel, symbols = draw(block, slots=_SHORT)
        model = block_model(unit_scale(channel), side_weights(ORDER)[symbols], _SHORT)
        ours = relaxed_block(channel, symbols, Options(ORDER)).view(np.float64).ravel()
        same.append((ours < 0) == (clock.optimum(model)[:-1] < 0))
        times = [seconds(precode, channel, symbols, "block") for _ in range(3)]
        native_seconds += float(np.median(times))
    yield Row(
        f"block, {_SHORT} slots: native over HiGHS's run()",
        clock.seconds / native_seconds,
        "x",
        at_least=20,
        detail=f"{native_seconds / blocks * 1e3:.1f} and {clock.seconds / blocks * 1e3:.0f} ms a "
        f"block; {100 * np.mean(same):.2f}% the same bits",
    )


def _cost(slots: int, blocks: int) -> tuple[float, int]:
    """Mean seconds and peak bytes for a block."""
    times = [seconds(precode, *draw(block, slots=slots), "block") for block in range(blocks)]
    tracemalloc.start()
    precode(*draw(0, slots=slots), "block")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return float(np.mean(times)), peak


def run() -> Iterator[Row]:
    """Growth is the exponent p in cost ~ slots^p: 1 is linear, and 2 quadratic."""
    yield from _against_highs(blocks=20)
    (short_seconds, short_bytes), (long_seconds, long_bytes) = _cost(_PAPER, 30), _cost(_LONG, 10)
    span = np.log(_LONG / _PAPER)
    yield Row(f"block, {_PAPER} slots: time", short_seconds * 1e3, "ms")
    yield Row(
        f"block, {_PAPER} to {_LONG:,} slots: exponent of time",
        float(np.log(long_seconds / short_seconds) / span),
        at_most=1.2,
        detail=f"{short_seconds * 1e3:.0f} to {long_seconds * 1e3:.0f} ms",
    )
    yield Row(
        f"block, {_PAPER} to {_LONG:,} slots: exponent of memory",
        float(np.log(long_bytes / short_bytes) / span),
        at_most=1.05,
        detail=f"{short_bytes / 1e6:.1f} to {long_bytes / 1e6:.1f} MB",
    )
