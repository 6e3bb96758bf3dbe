"""The paper's slot-by-slot methods: `precode` with `native` against HiGHS, on the same slots."""

from collections.abc import Iterator

import numpy as np

from precoder import SlotPrecoder, precode
from precoder.arrays import Floats
from precoder.bits import to_bits
from precoder.methods.slot_margin import RULES
from precoder.solvers import highs
from precoder.solvers.slot_program import PlainEngine, SlotProgram
from testbed.bench.row import Row
from testbed.bench.slots import ORDER, HighsClock, draw, seconds

_REPEATS = 3


def _compare(
    method: str, antennas: int, users: int, blocks: int, slots: int, target: float
) -> Iterator[Row]:
    clock, native_seconds, same, fallbacks = HighsClock(), 0.0, [], 0

    def solve(program: SlotProgram) -> Floats:
        return clock.optimum(highs.slot_model(program))[: -program.groups]

    for block in range(blocks):
        channel, symbols = draw(block, antennas, users, slots=slots)
        sender = SlotPrecoder(channel, method)
        bits = to_bits(np.concatenate([sender.feed(symbols), sender.finish()]))
        fallbacks += sender.fallbacks
        same.append(bits == PlainEngine(solve, RULES[method], channel, ORDER).push(symbols, True))
        times = [seconds(precode, channel, symbols, method) for _ in range(_REPEATS)]
        native_seconds += float(np.median(times))

    name, count = f"{method}, {antennas} x {users}", blocks * slots
    per_slot = 1e6 / count
    yield Row(
        f"{name}: native over HiGHS's run()",
        clock.seconds / native_seconds,
        "x",
        at_least=target,
        detail=f"{native_seconds * per_slot:,.1f} and {clock.seconds * per_slot:,.0f} µs a slot",
    )
    yield Row(
        f"{name}: same bits as HiGHS",
        100 * float(np.mean(same)),
        "%",
        at_least=99.9,
        detail=f"{fallbacks} fallbacks in {count:,} slots",
    )


def run() -> Iterator[Row]:
    """Speed, bit agreement and fallbacks, in the paper's setting and at 256 x 16."""
    for method in RULES:
        yield from _compare(method, 64, 4, blocks=10, slots=256, target=35)
    for method in RULES:
        yield from _compare(method, 256, 16, blocks=2, slots=32, target=10)
