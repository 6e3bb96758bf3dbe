"""Points that differ only in their uncounted slots share a signal, if the method allows."""

import pytest
from sweep_rig import ShuffledPool, swept

SMALL = {"link.antennas": 8, "link.users": 2, "link.slots_per_block": 12, "link.blocks": 3}


@pytest.mark.parametrize(("method", "passes"), [("max-min", 1), ("block", 2)])
def test_each_warmup_counts_as_it_does_alone(method, passes):
    settings = SMALL | {"precoder.method": method, "sweep.measure.errors": ["exact", "counted"]}
    both = swept(settings | {"sweep.link.warmup_slots": [2, 0]}, pool=(pool := ShuffledPool()))
    assert sum(task["count"] for task in pool.done) == 3 * passes
    for warmup in (2, 0):
        alone = swept(settings | {"link.warmup_slots": warmup}).points
        shared = [p for p in both.points if p.values["link.warmup_slots"] == warmup]
        assert [p.tally.state() for p in shared] == [p.tally.state() for p in alone]
