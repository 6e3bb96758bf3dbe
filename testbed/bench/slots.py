"""What the precoder benchmarks share: seeded blocks, and clocks around the solvers."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from sdr.seeds import block_rng, complex_normal

ORDER = 8


def draw(
    block: int, antennas: int = 64, users: int = 4, taps: int = 3, slots: int = 256
) -> tuple[Complex, Ints]:
    """A Rayleigh channel and 8-PSK symbols; the defaults are the paper's setting."""
    rng = block_rng(0, block, "benchmark")
    channel = complex_normal(rng, (taps, users, antennas)) / np.sqrt(taps)
    return channel, rng.integers(0, ORDER, (slots, users))


def seconds(function: Callable[..., object], *arguments: Any) -> float:
    """The CPU time of one call, which other busy processes disturb less than the wall clock."""
    start = time.thread_time()
    function(*arguments)
    return time.thread_time() - start


class HighsClock:
    """Solves models as the `highs` solver does, and adds up the time inside `run()` alone."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def optimum(self, model: Any) -> Floats:
        """The optimal values of the model's variables."""
        from precoder.solvers import highs

        loaded = highs.load(model)
        self.seconds += seconds(loaded.run)
        return highs.solution(loaded)
