"""`anneal`: its time against `squid`'s, and how time and memory grow with the FFT size."""

import functools
import math
import statistics
import tracemalloc
from collections.abc import Callable, Iterator

from precoder import Ofdm, precode
from sdr.seeds import block_rng
from testbed.bench.row import Row
from testbed.bench.slots import draw, seconds

_SMALL_FFT, _USUAL_FFT, _LARGE_FFT = 512, 1024, 4096


def _job(method: str, block: int, fft_size: int | None) -> Callable[[], object]:
    """16-QAM: OFDM on 600 of each 1,024 subcarriers, or the paper's single-carrier setting."""
    if fft_size is None:
        ofdm, (channel, shaped) = None, draw(block)
    else:
        ofdm = Ofdm(fft_size, 600 * fft_size // _USUAL_FFT)
        channel, shaped = draw(block, antennas=128, users=16, taps=10, slots=ofdm.subcarriers)
    symbols = block_rng(0, block, "payload").integers(0, 16, shaped.shape)
    return functools.partial(
        precode,
        *(channel, symbols, method, 16),
        snr_db=9,
        warmup_slots=2,
        modulation="qam",
        waveform=ofdm,
    )


def _mean_seconds(cases: list[tuple[str, int | None]], blocks: int) -> list[float]:
    """The cases (method, FFT size) take turns, so that the machine's drift affects all alike."""
    times = [[seconds(_job(name, block, size)) for name, size in cases] for block in range(blocks)]
    return [statistics.fmean(column) for column in zip(*times, strict=True)]


def _peak_bytes(fft_size: int) -> int:
    job = _job("anneal", 0, fft_size)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run() -> Iterator[Row]:
    """OFDM has 128 antennas, 16 users and 10 taps."""
    for method in ("anneal", "squid"):
        _job(method, 0, None)()  # compiles
    for name, fft_size, blocks in (("OFDM", _USUAL_FFT, 3), ("single carrier", None, 20)):
        ours, theirs = _mean_seconds([("anneal", fft_size), ("squid", fft_size)], blocks)
        yield Row(
            f"anneal, 16-QAM, {name}: time over squid's",
            ours / theirs,
            "x",
            at_most=2,
            detail=f"{ours * 1e3:.0f} and {theirs * 1e3:.0f} ms a block",
        )
    sizes, ratio = f"FFT {_SMALL_FFT} to {_LARGE_FFT:,}", _LARGE_FFT / _SMALL_FFT
    small, large = _mean_seconds([("anneal", _SMALL_FFT), ("anneal", _LARGE_FFT)], 3)
    yield Row(
        f"anneal, {sizes}: time over F log F",
        large / small / (ratio * math.log(_LARGE_FFT) / math.log(_SMALL_FFT)),
        "x",
        at_most=1,
        detail=f"{small:.2f} to {large:.2f} s",
    )
    small, large = _peak_bytes(_SMALL_FFT), _peak_bytes(_LARGE_FFT)
    yield Row(
        f"anneal, {sizes}: memory over F",
        large / small / ratio,
        "x",
        at_most=1,
        detail=f"{small / 1e6:.0f} to {large / 1e6:.0f} MB",
    )
