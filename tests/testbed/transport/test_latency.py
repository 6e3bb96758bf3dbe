import numpy as np
import pytest

from testbed.transport.latency import DacClock, Stopwatch


def test_quantiles_weigh_each_slot():
    rng, watch = np.random.default_rng(1), Stopwatch()
    seconds, slots = rng.lognormal(-9, 1, 5000), rng.integers(1, 5, 5000)
    assert watch.times() is None
    for index, pair in enumerate(zip(seconds, slots, strict=True)):
        watch.add(*pair)
        if index % 1000 == 999:
            watch.settle(busy_s=0.4)
    times, each_us = watch.times(), 1e6 * np.repeat(seconds, slots)
    assert [times.median_us, times.p99_us] == pytest.approx(np.percentile(each_us, [50, 99]), 0.03)
    assert times.worst_us == each_us.max()
    assert times.max_slots_per_second == pytest.approx(slots.sum() / 2)


def test_slots_are_late_only_once_the_buffer_has_run_dry():
    now = [7.0]
    clock = DacClock(1000, lambda: now[0])
    clock.entered(10)
    assert clock.wait_s(10) == pytest.approx(0.019)
    now[0] += 0.0595  # the DAC reaches slot 10 after 10 ms and the buffer's 50
    clock.entered(10)
    assert (clock.late, clock.wait_s(10)) == (0, 0)
    now[0] += 0.014
    clock.entered(10)
    assert clock.late == 4
    clock.entered(10)
    assert clock.late == 4
