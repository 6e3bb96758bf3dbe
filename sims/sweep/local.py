"""Workers on this machine.

They are plain subprocesses. `multiprocessing` would run the caller's script again in each of them,
and its pools leave their workers behind after `kill -9`.
"""

import contextlib
import json
import math
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil

from sims.processes import ONE_THREAD, child_environment
from sims.sweep.task import Answer, Task, blank_answer

MAX_WORKERS = 1024
_TRIES = 3
_FROZEN_S = 5.0


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    cores = os.cpu_count() or 1
    if sys.platform == "linux":
        cores = len(os.sched_getaffinity(0))
        with contextlib.suppress(OSError, ValueError):
            quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
            cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


class LocalPool:
    """A `Pool` of subprocesses, each started when first needed and served by one thread here."""

    def __init__(self, workers: int) -> None:
        self._tasks: queue.SimpleQueue[tuple[int, Task] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[tuple[int, Answer]] = queue.SimpleQueue()
        self._processes: set[subprocess.Popen[bytes]] = set()
        self._stopped_since: dict[int, float] = {}
        self._next_look = 0.0
        self._lock, self._closed = threading.Lock(), False
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(workers)]
        for thread in self._threads:
            thread.start()

    def size(self) -> int:
        return len(self._threads)

    def submit(self, ticket: int, task: Task) -> None:
        self._tasks.put((ticket, task))

    def collect(self, timeout_s: float) -> list[tuple[int, Answer]]:
        self._kill_frozen()
        try:
            return [self._answers.get(timeout=timeout_s)]
        except queue.Empty:
            return []

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._processes:
                _kill(process)
        for _ in self._threads:
            self._tasks.put(None)
        deadline = time.monotonic() + 3
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _serve(self) -> None:
        process = None
        while job := self._tasks.get():
            ticket, task = job
            for _ in range(_TRIES):
                try:
                    process = process or self._start()
                    answer = _ask(process, task)
                    break
                except Exception as error:  # every task must get an answer
                    cause = self._retire(process) if process else str(error)
                    answer = blank_answer(f"a worker died {_TRIES} times running ({cause})")
                    process = None
            self._answers.put((ticket, answer))
        if process:
            self._retire(process)

    def _start(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise OSError("the sweep has ended")
            process = subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", "sims.sweep.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=child_environment() | ONE_THREAD,
                start_new_session=True,  # Ctrl-C is for the sweep, which saves and then ends them
            )
            self._processes.add(process)
        return process

    def _retire(self, process: subprocess.Popen[bytes]) -> str:
        """End a worker, and say how it ended."""
        with self._lock:
            self._processes.discard(process)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0.5)  # one that is on its way out gives its own exit code
        _kill(process)
        with contextlib.suppress(OSError, ValueError, subprocess.TimeoutExpired):
            process.communicate(timeout=2)
        code = process.returncode or 0
        if code == -signal.SIGKILL:
            return "killed; if memory ran out, use fewer --workers"
        return f"exit code {code}" if code >= 0 else signal.strsignal(-code) or "a signal"

    def _kill_frozen(self) -> None:
        """Kill workers that have stayed stopped, so that their tasks are run again."""
        if (now := time.monotonic()) < self._next_look:
            return
        self._next_look = now + 1
        before, self._stopped_since = self._stopped_since, {}
        with self._lock:
            for process in self._processes:
                with contextlib.suppress(psutil.Error):
                    status = psutil.Process(process.pid).status()
                    if status == psutil.STATUS_ZOMBIE:  # a child of its own holds the pipe open
                        _kill(process)
                    elif status == psutil.STATUS_STOPPED:
                        since = self._stopped_since[process.pid] = before.get(process.pid, now)
                        if now - since > _FROZEN_S:
                            _kill(process)


def _ask(process: subprocess.Popen[bytes], task: Task) -> Answer:
    """Raises OSError or ValueError if the worker dies before it has answered in full."""
    assert process.stdin
    assert process.stdout
    process.stdin.write(json.dumps(task).encode() + b"\n")
    process.stdin.flush()
    answer: Answer = json.loads(process.stdout.readline())
    return answer


def _kill(process: subprocess.Popen[bytes]) -> None:
    """Kill a worker, with anything that a user's precoder started in it."""
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
