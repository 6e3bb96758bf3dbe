"""The link at ten times the usual antennas, block length and block count, under a memory cap."""

from collections.abc import Iterator

from testbed.bench.row import Row
from testbed.bench.watched_run import Watched, watched_run
from testbed.transport.messages import ROLES

_CAP_MB = 1024  # of each process's heap and stacks, mapped but untouched pages included
_SLACK, _ROUNDS = 1.25, 3


def _capped(settings: dict[str, int]) -> Watched:
    return watched_run(settings, memory_cap_mb=_CAP_MB)


def _slowdown(run: Watched, usual: Watched) -> float:
    ours, theirs = (float(one.result["slots"]["received"]) / one.rate for one in (run, usual))
    return ours / theirs


def _growth(run: Watched, usual: Watched) -> float:
    """Of the role that grew most."""
    return max(max(run.memory_mb[role]) / max(usual.memory_mb[role]) for role in ROLES)


def run() -> Iterator[Row]:
    """Large and usual runs take turns. The pair with the median time ratio is reported."""
    larger = {"link.antennas": 640, "link.slots_per_block": 2560, "link.blocks": 2000}
    for key, value in larger.items():
        pairs = [(_capped({key: value}), _capped({})) for _ in range(_ROUNDS)]
        large, usual = sorted(pairs, key=lambda pair: _slowdown(*pair))[_ROUNDS // 2]
        name = f"{key} = {value:,}"
        yield Row(f"{name}: time", _slowdown(large, usual), "x", at_most=10 * _SLACK)
        yield Row(
            f"{name}: memory",
            _growth(large, usual),
            "x",
            at_most=1.1 if key == "link.blocks" else 2,
            detail=f"largest process {large.peak_mb:.0f} MB",
        )
    together = _capped(larger | {"link.blocks": 20})
    yield Row("640 antennas and 2,560 slots: memory", together.peak_mb, "MB", at_most=400)
