"""`onebit bench`: each benchmark is a module here whose `run()` gives ratios within one run."""

import importlib
import os
import platform
from collections.abc import Sequence

from precoder.names import choose
from testbed.bench.row import Row
from testbed.system.terminal import info

USUAL = (
    *("solvers", "horizon", "anneal", "growth", "block", "link", "scale", "sweeps", "channels"),
    *("modem", "soapy", "compiling"),
)
ALL = (*USUAL, "soak", "coverage", "anneal-tables")


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def describe(row: Row) -> str:
    """A row as a line.

    >>> describe(Row("speed-up", 19.5, "x", at_least=20)).split()
    ['speed-up', '19.5', 'x', 'MISSED', '(at', 'least', '20)']
    """
    bounds = {"at least": row.at_least, "at most": row.at_most}
    target = ", ".join(f"{key} {_number(at)}" for key, at in bounds.items() if at is not None)
    verdict = f"{'met' if row.met else 'MISSED'} ({target})" if target else ""
    line = f"  {row.name:<60} {_number(row.value):>9} {row.unit:<9} {verdict:<24} {row.detail}"
    return line.rstrip()


def run_benchmarks(names: Sequence[str]) -> int:
    """Print the figures of these benchmarks, or of the usual ones. Gives the targets missed."""
    chosen = [choose(name, ALL, "benchmark") for name in names] or list(USUAL)
    info(f"{os.cpu_count()} cores, {platform.machine()}. All is simulated; keep the machine idle.")
    verdicts = []
    for name in chosen:
        info(f"\n{name}")
        for row in importlib.import_module(f"testbed.bench.{name.replace('-', '_')}").run():
            info(describe(row))
            verdicts.append(row.met)
    info(f"\n{verdicts.count(True)} targets met, {verdicts.count(False)} missed.")
    return verdicts.count(False)
