"""The whole link in the paper's setting: its rate, its start-up and its memory."""

import statistics
import subprocess
import time
from collections.abc import Iterator

from precoder import precode
from sims.experiment import Experiment
from testbed.bench.row import Row
from testbed.bench.watched_run import Watched, watched_run
from testbed.roles.supervisor import spawn

_BLOCKS = 400
_ROUNDS = 5


def _bare_rate(method: str = "max-sum-min") -> float:
    """Slots a second of `precode` alone, on the link's own channels."""
    experiment = Experiment()
    simulator = experiment.simulator()
    blocks = [(simulator.known_taps(b), experiment.payload(b)) for b in range(_BLOCKS // 3)]
    precode(*blocks[0], method)
    since = time.perf_counter()
    slots = sum(len(precode(taps, symbols, method)) for taps, symbols in blocks)
    return slots / (time.perf_counter() - since)


def _help_s() -> float:
    since = time.perf_counter()
    spawn("testbed", "--help", stdout=subprocess.DEVNULL).communicate(timeout=60)
    return time.perf_counter() - since


def _rate(runs: list[Watched]) -> float:
    return statistics.median(run.rate for run in runs)


def run() -> Iterator[Row]:
    usual = {"link.blocks": _BLOCKS}
    bare, plain, batched, recorded, plotted, horizon = [], [], [], [], [], []
    for _ in range(_ROUNDS):
        bare.append(_bare_rate())
        plain.append(watched_run(usual))
        batched.append(watched_run(usual | {"wire.batch": 64}))
        recorded.append(watched_run(usual, "--record"))
        plotted.append(watched_run(usual, "--plot"))
        carried = watched_run(usual | {"precoder.method": "horizon"}).rate
        horizon.append(carried / _bare_rate("horizon"))
    bare_rate, rate = statistics.median(bare), _rate(plain)
    yield Row("bare precode, max-sum-min", bare_rate, "slots/s")
    yield Row("link, one slot a message", rate, "slots/s")
    yield Row("link over bare precode", rate / bare_rate, "x", at_least=0.6)
    yield Row("link over bare precode, horizon", statistics.median(horizon), "x", at_least=0.6)
    yield Row("link over bare precode, 64 slots a message", _rate(batched) / bare_rate, "x")
    yield Row("rate with --record over rate without", _rate(recorded) / rate, "x", at_least=0.8)
    yield Row("rate with --plot over rate without", _rate(plotted) / rate, "x")

    stages = watched_run(usual | {"precoder.method": "max-sum-min"}, "tdl-c").result["timing"]
    holds = {role: times["max_slots_per_second"] for role, times in stages["stages"].items()}
    ratio = holds["driver"] / holds["precoder"]
    yield Row("driver's rate over precoder's, preset tdl-c", ratio, "x", at_least=1)

    first_slot_s = statistics.median(run.first_slot_s for run in plain)
    yield Row("onebit run to its first counted slot", first_slot_s, "s", at_most=3)
    yield Row("onebit --help", statistics.median(_help_s() for _ in range(5)), "s", at_most=0.5)
    peaks = {name: max(series) for name, series in plain[0].memory_mb.items()}
    detail = ", ".join(f"{name} {peak:.0f}" for name, peak in peaks.items())
    yield Row("memory of the largest process", plain[0].peak_mb, "MB", at_most=400, detail=detail)
