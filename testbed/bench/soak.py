"""Ten million slots with random pauses in each role, against the same run undisturbed."""

import random
import statistics
import time
from collections import Counter
from collections.abc import Iterator

import psutil

from testbed.bench.row import Row
from testbed.bench.watched_run import watched_run
from testbed.transport.messages import ROLES

_BLOCKS = 39_063  # of 256 slots
_MEAN_GAP_S = 2.0
_LONGEST_PAUSE_S = 2.0


class _Pauses:
    """Freezes a random role now and then."""

    def __init__(self) -> None:
        self._random = random.Random(1)
        self._next = time.monotonic() + 5
        self.count = Counter[str]()

    def __call__(self, roles: dict[str, psutil.Process]) -> None:
        if len(roles) < len(ROLES) or time.monotonic() < self._next:
            return
        role = self._random.choice(ROLES)
        roles[role].suspend()
        try:
            time.sleep(_LONGEST_PAUSE_S * self._random.random() ** 2)
        finally:
            roles[role].resume()
        self.count[role] += 1
        self._next = time.monotonic() + self._random.expovariate(1 / _MEAN_GAP_S)


def run() -> Iterator[Row]:
    settings, pauses = {"link.blocks": _BLOCKS}, _Pauses()
    calm = watched_run(settings)
    yield Row("undisturbed run", calm.rate, "slots/s")
    shaken = watched_run(settings, meddle=pauses)
    slots = shaken.result["slots"]
    for role in ROLES:
        yield Row(f"pauses of the {role}", pauses.count[role], at_least=1)
    yield Row("slots received with pauses", slots["received"], at_least=10_000_000)
    yield Row("slots lost", slots["lost"], at_most=0)
    pairs = zip(calm.result["users"], shaken.result["users"], strict=True)
    yield Row(
        "users whose counts differ from the undisturbed run's",
        sum(one != other for one, other in pairs),
        at_most=0,
        detail=f"{shaken.result['total']['bit_errors']:,} bit errors in all",
    )
    for name, series in shaken.memory_mb.items():
        fifth = len(series) // 5
        early, late = (
            statistics.median(series[fifth : 2 * fifth]),
            statistics.median(series[-fifth:]),
        )
        detail = f"{early:.1f} to {late:.1f} MB"
        yield Row(
            f"{name}'s memory, late over early", late / early, "x", at_most=1.05, detail=detail
        )
