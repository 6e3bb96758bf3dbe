"""`horizon`'s CPU time against `max-sum-min` and `squid`, on the same blocks in turn."""

import statistics
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from precoder import SlotPrecoder, precode
from precoder.api import packed_slots
from precoder.arrays import Complex, Ints
from sdr.seeds import block_rng
from sims.experiment import Experiment
from testbed.bench.row import Row
from testbed.bench.slots import draw, seconds

Design = Callable[[Complex, Ints], object]

_BLOCKS, _LARGE_BLOCKS = 100, 5
_SIZES = {  # (antennas, users, taps, slots): the most time, over squid's
    (64, 4, 20, 256): 1.5,
    (128, 16, 10, 128): 1.5,
    (256, 32, 3, 64): 1.5,
    (64, 8, 14, 256): 1.5,
    (64, 4, 64, 320): 3,
}


def _slot_by_slot(channel: Complex, symbols: Ints, method: str) -> object:
    return list(packed_slots(SlotPrecoder(channel, method), symbols, 1))


def _ratio(
    name: str, ours: Design, theirs: Design, blocks: Iterable[tuple[Complex, Ints]], at_most: float
) -> Row:
    times: list[list[float]] = []
    for channel, symbols in blocks:
        if not times:  # compiles
            ours(channel, symbols[:2]), theirs(channel, symbols[:2])
        times.append([seconds(one, channel, symbols) / len(symbols) for one in (ours, theirs)])
    first, second = (1e6 * statistics.median(column) for column in zip(*times, strict=True))
    return Row(
        name,
        statistics.median(a / b for a, b in times),
        "x",
        at_most=at_most,
        detail=f"{first:,.0f} against {second:,.0f} µs a slot",
    )


def _against_squid(
    name: str, blocks: Iterable[tuple[Complex, Ints]], at_most: float, warmup_slots: int = 0
) -> Row:
    ours = partial(precode, method="horizon", warmup_slots=warmup_slots)
    theirs = partial(precode, method="squid", snr_db=10, warmup_slots=warmup_slots)
    return _ratio(f"horizon's time over squid's, {name}", ours, theirs, blocks, at_most)


def run() -> Iterator[Row]:
    """Medians of CPU time over blocks, each block's set-up included."""
    for design, how in ((precode, "a block a call"), (_slot_by_slot, "a slot a call")):
        ours, theirs = (partial(design, method=name) for name in ("horizon", "max-sum-min"))
        name = f"horizon's time over max-sum-min's, {how}"
        yield _ratio(name, ours, theirs, map(draw, range(_BLOCKS)), 2)
    psk = partial(precode, method="horizon", warmup_slots=2)
    blocks = [draw(block) for block in range(_BLOCKS)]
    fourth_bits = block_rng(0, 0, "payload").integers(0, 2, blocks[0][1].shape)
    yield _ratio(
        "horizon's time with 16-QAM over its time with 8-PSK",
        lambda h, s: psk(h, s + 8 * fourth_bits[: len(s)], order=16, modulation="qam"),
        psk,
        blocks,
        2,
    )
    for size, at_most in _SIZES.items():
        blocks = [draw(block, *size) for block in range(_LARGE_BLOCKS)]
        yield _against_squid("{} x {} x {}, {} slots".format(*size), blocks, at_most)
    experiment = Experiment.model_validate(
        {"channel": {"model": "tdl-c"}, "precoder": {"method": "horizon"}}
    )
    simulator = experiment.simulator()
    blocks = [
        (simulator.known_taps(block), draw(block, slots=simulator.slots)[1])
        for block in range(_LARGE_BLOCKS)
    ]
    name = f"tdl-c with its defaults, {len(blocks[0][0])} taps"
    yield _against_squid(name, blocks, 1.5, simulator.lead_in)
