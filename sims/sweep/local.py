"""Workers on this machine."""

import contextlib
import functools
import math
import os
import queue
import sys
import threading
import time
from collections.abc import Mapping
from pathlib import Path

from sims.sweep.pool import Answer, Pool, Task
from sims.sweep.process import WorkerProcess

MAX_WORKERS = 1024


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    cores = os.cpu_count() or 1
    if sys.platform == "linux":
        cores = len(os.sched_getaffinity(0))
        with contextlib.suppress(OSError, ValueError):
            quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
            cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


class LocalPool(Pool):
    """Worker processes, each served by one thread here."""

    def __init__(self, workers: int, functions: Mapping[str, bytes] | None = None) -> None:
        self._functions = functions or {}
        self._tasks: queue.SimpleQueue[tuple[int, Task] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[tuple[int, Answer]] = queue.SimpleQueue()
        self._wanted: set[int] = set()
        self._slow: dict[int, int] = {}
        self._workers = [WorkerProcess() for _ in range(workers)]
        self._threads = [
            threading.Thread(target=self._serve, args=[worker], daemon=True)
            for worker in self._workers
        ]
        for thread in self._threads:
            thread.start()

    def size(self) -> int:
        return len(self._workers)

    def submit(self, ticket: int, task: Task) -> None:
        self._wanted.add(ticket)
        self._tasks.put((ticket, task))

    def cancel(self, ticket: int) -> None:
        self._wanted.discard(ticket)

    def collect(self, timeout_s: float) -> list[tuple[int, Answer]]:
        try:
            return [self._answers.get(timeout=timeout_s)]
        except queue.Empty:
            return []

    def slow_blocks(self) -> dict[int, int]:
        return self._slow.copy()

    def close(self) -> None:
        self._wanted.clear()
        for worker in self._workers:
            worker.close()
            self._tasks.put(None)
        deadline = time.monotonic() + 3
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _serve(self, worker: WorkerProcess) -> None:
        while job := self._tasks.get():
            ticket, task = job
            wanted = functools.partial(self._wanted.__contains__, ticket)
            if wanted():
                report = functools.partial(self._slow.__setitem__, ticket)
                self._answers.put((ticket, worker.run(task, self._functions, wanted, report)))
            self._wanted.discard(ticket)
            self._slow.pop(ticket, None)
        worker.retire()
