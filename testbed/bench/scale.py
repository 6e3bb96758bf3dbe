"""The link at ten times the usual antennas, block length and block count, under a memory cap."""

from collections.abc import Iterator

from testbed.bench.row import Row
from testbed.bench.watched_run import Watched, watched_run
from testbed.transport.messages import ROLES

_CAP_MB = 1024  # of each process's heap and stacks, mapped but untouched pages included
_SLACK = 1.25


def _seconds(run: Watched) -> float:
    return float(run.result["slots"]["received"]) / run.rate


def _growth(run: Watched, usual: Watched) -> float:
    """Of the role that grew most."""
    return max(max(run.memory_mb[role]) / max(usual.memory_mb[role]) for role in ROLES)


def run() -> Iterator[Row]:
    usual = watched_run({}, memory_cap_mb=_CAP_MB)
    larger = {"link.antennas": 640, "link.slots_per_block": 2560, "link.blocks": 2000}
    for key, value in larger.items():
        large = watched_run({key: value}, memory_cap_mb=_CAP_MB)
        name = f"{key} = {value:,}"
        yield Row(f"{name}: time", _seconds(large) / _seconds(usual), "x", at_most=10 * _SLACK)
        yield Row(
            f"{name}: memory",
            _growth(large, usual),
            "x",
            at_most=1.1 if key == "link.blocks" else 2,
            detail=f"largest process {large.peak_mb:.0f} MB",
        )
    together = watched_run(larger | {"link.blocks": 20}, memory_cap_mb=_CAP_MB)
    yield Row("640 antennas and 2,560 slots: memory", together.peak_mb, "MB", at_most=400)
