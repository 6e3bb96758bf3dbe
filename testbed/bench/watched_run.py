"""A real `onebit run`, watched from outside, for benchmarks and the soak test."""

import contextlib
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import psutil

from testbed.results import Result, read_result
from testbed.roles.supervisor import spawn
from testbed.transport.messages import ROLES

_TIME_LIMIT_S = 3600.0


@dataclass(frozen=True)
class Watched:
    """A complete run, and the resident memory of each of its processes as it went."""

    result: Result
    first_slot_s: float
    memory_mb: dict[str, list[float]]

    @property
    def rate(self) -> float:
        return float(self.result["slots_per_second"])

    @property
    def peak_mb(self) -> float:
        """Of the largest process."""
        return max(max(series) for series in self.memory_mb.values())


def watched_run(
    settings: Mapping[str, object],
    *arguments: str,
    memory_cap_mb: int | None = None,
    meddle: Callable[[dict[str, psutil.Process]], None] = lambda roles: None,
) -> Watched:
    """Run the link in a scratch folder. `meddle` gets the roles' processes ten times a second."""

    def cap() -> None:
        if memory_cap_mb:
            resource.setrlimit(resource.RLIMIT_DATA, (memory_cap_mb << 20,) * 2)

    sets = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    memory: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as log:
        began, words = time.time(), ["run", *arguments, *sets, "--out", scratch]
        run = spawn("testbed", *words, stdout=log, stderr=subprocess.STDOUT, preexec_fn=cap)
        try:
            supervisor, roles = psutil.Process(run.pid), dict[str, psutil.Process]()
            while run.poll() is None and time.time() - began < _TIME_LIMIT_S:
                time.sleep(0.1)
                with contextlib.suppress(psutil.Error):
                    if len(roles) < len(ROLES):
                        children = supervisor.children()
                        roles = {r: c for c in children for r in ROLES if r in c.cmdline()}
                    for name, process in {"supervisor": supervisor, **roles}.items():
                        if resident := process.memory_info().rss:
                            memory.setdefault(name, []).append(resident / 1e6)
                    meddle(roles)
        finally:
            run.terminate()
            run.communicate(timeout=60)
        if run.returncode:
            log.seek(0, os.SEEK_SET)
            raise RuntimeError(f"onebit {' '.join(words)} failed:\n{log.read()[-2000:]}")
        result = read_result(Path(scratch))
    return Watched(result, result["first_slot_time"] - began, memory)
