"""Timing the link: each stage's latency, and the DAC's clock."""

import math
import time
from collections.abc import Callable

import numpy as np

from testbed.transport.messages import StageTimes

_BINS_PER_OCTAVE = 16
_SHORTEST_S = 1e-7
_BINS = 36 * _BINS_PER_OCTAVE


class Stopwatch:
    """How long a stage takes from picking a slot up to having it ready, in constant memory.

    Quantiles come from a histogram and are right to about 2%.
    """

    def __init__(self) -> None:
        self._histogram = np.zeros(_BINS)
        self._worst_s = self._busy_s = 0.0
        self._seconds: list[float] = []
        self._slots: list[int] = []
        self.singles: list[float] = []
        """Appending seconds here is a quicker `add` of one slot."""

    def add(self, seconds: float, slots: int) -> None:
        """Note that `slots` slots each spent `seconds` in the stage."""
        self._seconds.append(seconds)
        self._slots.append(slots)

    def settle(self, busy_s: float) -> None:
        """Fold in what was noted, which kept the stage busy for `busy_s`."""
        seconds = np.array(self._seconds + self.singles)
        slots = np.ones(len(seconds))
        slots[: len(self._slots)] = self._slots
        octaves = np.log2(np.maximum(seconds, _SHORTEST_S) / _SHORTEST_S)
        bins = np.minimum(octaves * _BINS_PER_OCTAVE, _BINS - 1).astype(np.intp)
        self._worst_s = float(seconds.max(initial=self._worst_s))
        self._busy_s += busy_s
        self._histogram = self._histogram + np.bincount(bins, slots, _BINS)
        self._seconds, self._slots, self.singles = [], [], []

    def times(self) -> StageTimes | None:
        """The figures so far; None before the first slot. Safe to call from another thread."""
        below = np.cumsum(self._histogram)
        if not below[-1] or self._busy_s <= 0:
            return None

        def quantile_us(share: float) -> float:
            middle = int(np.searchsorted(below, share * below[-1])) + 0.5
            return 1e6 * min(_SHORTEST_S * math.exp2(middle / _BINS_PER_OCTAVE), self._worst_s)

        return StageTimes(
            median_us=quantile_us(0.5),
            p99_us=quantile_us(0.99),
            worst_us=1e6 * self._worst_s,
            max_slots_per_second=below[-1] / self._busy_s,
        )


class DacClock:
    """A DAC that takes slots at a fixed rate from a buffer of `BUFFER_S` seconds.

    Slot i may enter the buffer i / rate after the first, and is late if it is not in by the time
    the DAC reaches it, `BUFFER_S` later. The clock never waits for a late slot.
    """

    BUFFER_S = 0.05

    def __init__(self, rate_hz: float, now: Callable[[], float] = time.perf_counter) -> None:
        self._rate_hz, self._now = rate_hz, now
        self._origin: float | None = None
        self._slots = self.late = 0
        self.step = max(1, int(rate_hz * self.BUFFER_S / 10))
        """How many slots to put in at a time."""

    def wait_s(self, slots: int) -> float:
        """How long until the buffer has room for the next `slots` slots."""
        if self._origin is None:
            return 0.0
        return max(0.0, self._origin + (self._slots + slots - 1) / self._rate_hz - self._now())

    def entered(self, slots: int) -> None:
        """Note that the next `slots` slots are now in the buffer."""
        if self._origin is None:
            self._origin = self._now()
        passed = math.ceil((self._now() - self._origin - self.BUFFER_S) * self._rate_hz)
        self.late += min(slots, max(0, passed - self._slots))
        self._slots += slots
