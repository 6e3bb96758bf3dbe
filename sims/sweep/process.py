"""One worker process, seen from outside: starting it, giving it tasks, and ending it.

It is a plain subprocess. `multiprocessing` would run the caller's script again in it, and its pools
leave their workers behind after `kill -9`.
"""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping

import psutil

from sims.processes import ONE_THREAD, child_environment
from sims.sweep.pool import COMPILING, Answer, Task, blank_answer

_TRIES = 3
_POLL_S = 0.25
_FROZEN_S = 5.0
_SLOW_S = 10.0
_UNWANTED_S = 2.0  # a task that ends within this time costs less than a new process
_START_S = 300.0  # the least time allowed for importing, loading and compiling


class _UnwantedError(Exception):
    """The task was cancelled."""


class _OverdueError(Exception):
    """A block passed its time limit."""

    def __init__(self, blocks_done: int, limit_s: float) -> None:
        self.blocks_done, self.limit_s = blocks_done, limit_s


class WorkerProcess:
    """A process that is started when first needed, and again if it dies. One thread uses it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._marks = -1
        self._methods: set[str] = set()
        self._closed = False

    def run(
        self,
        task: Task,
        functions: Mapping[str, bytes],
        wanted: Callable[[], bool],
        report: Callable[[int], None],
    ) -> Answer:
        """Do a task. Whatever goes wrong is part of the answer.

        Args:
            task: What to do.
            functions: The packed functions given from Python, by name.
            wanted: Tells whether the answer is still needed.
            report: Is given the number of a block that takes long, or COMPILING.
        """
        for _ in range(_TRIES):
            try:
                return self._ask(task, functions.get(task["method"], b""), wanted, report)
            except _UnwantedError:
                self.retire()
                return blank_answer("the task was cancelled")
            except _OverdueError as overdue:
                self.retire()
                answer = blank_answer()
                if overdue.blocks_done:  # they were lost with the process
                    shorter: Task = {**task, "count": overdue.blocks_done}
                    answer = self.run(shorter, functions, wanted, report)
                if answer["failure"] is None:
                    answer["timed_out"] = True
                    answer["failure"] = (
                        f"the precoder gave no answer within {overdue.limit_s:g} s. If it is only "
                        "slow, raise wire.stall_timeout_s"
                    )
                return answer
            except Exception as error:
                cause = self.retire(wait_s=0.5) or str(error)
        return blank_answer(f"a worker died {_TRIES} times running ({cause})")

    def close(self) -> None:
        """Kill the process for good. Any thread may call this."""
        self._closed = True
        self._kill()

    def retire(self, wait_s: float = 0.0) -> str | None:
        """End the process if there is one, and say how it ended."""
        if not (process := self._process):
            return None
        deadline = time.monotonic() + wait_s  # one that is on its way out gives its own exit code
        while self._status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
            time.sleep(0.01)
        self._kill()
        self._process = None
        os.close(self._marks)
        with contextlib.suppress(OSError, ValueError, subprocess.TimeoutExpired):
            process.communicate(timeout=2)
        code = process.returncode or 0
        if code == -signal.SIGKILL:
            return "killed; if memory ran out, use fewer --workers"
        return f"exit code {code}" if code >= 0 else signal.strsignal(-code) or "a signal"

    def _kill(self) -> None:
        """Kill the process, with anything that a user's precoder started in it."""
        if process := self._process:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)

    def _status(self) -> str:
        with contextlib.suppress(psutil.Error):
            if self._process:
                return psutil.Process(self._process.pid).status()
        return psutil.STATUS_ZOMBIE

    def _start(self) -> subprocess.Popen[bytes]:
        marks, theirs = os.pipe()
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", "sims.sweep.worker", str(theirs)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[theirs],
                env=child_environment() | ONE_THREAD,
                start_new_session=True,  # Ctrl-C is for the sweep, which saves and then ends them
            )
        except OSError:
            os.close(marks)
            raise
        finally:
            os.close(theirs)
        self._marks, self._methods = marks, set()
        os.set_blocking(marks, False)
        return self._process

    def _new_marks(self) -> bytes:
        """The worker's marks of progress. Nothing wakes up for these, so they cost no time."""
        try:
            return os.read(self._marks, 1 << 20)
        except BlockingIOError:
            return b""

    def _ask(
        self,
        task: Task,
        function: bytes,
        wanted: Callable[[], bool],
        report: Callable[[int], None],
    ) -> Answer:
        """Raises OSError or ValueError if the worker dies before it has answered in full."""
        if self._closed or not wanted():
            raise _UnwantedError
        process = self._process or self._start()
        assert process.stdin
        assert process.stdout
        requests, answers = process.stdin.fileno(), process.stdout.fileno()
        is_new = task["method"] not in self._methods
        self._methods.add(task["method"])
        function = function if is_new else b""
        unsent = memoryview(json.dumps([task, len(function)]).encode() + b"\n" + function)
        os.set_blocking(requests, False)
        poller, received = select.poll(), bytearray()
        poller.register(requests, select.POLLOUT)
        poller.register(answers, select.POLLIN)

        begun, compiling, looked_at = 0, False, time.monotonic()
        block_s = frozen_s = unwanted_s = 0.0
        while not received.endswith(b"\n"):
            for ready, _ in poller.poll(1000 * _POLL_S):
                if ready == answers:
                    received += (piece := os.read(answers, 1 << 20))
                    if not piece:
                        raise OSError("the worker has ended")
                elif not (unsent := unsent[os.write(requests, unsent) :]):
                    poller.unregister(requests)
            if (now := time.monotonic()) - looked_at < _POLL_S or received.endswith(b"\n"):
                continue
            step_s, looked_at = min(now - looked_at, 1.0), now  # time under Ctrl-Z does not count
            begun += (marks := self._new_marks()).count(b".")
            compiling = marks.endswith(b"c") if marks else compiling
            status = self._status()
            block_s = 0.0 if marks else block_s + step_s
            frozen_s = frozen_s + step_s if status == psutil.STATUS_STOPPED else 0.0
            unwanted_s = 0.0 if wanted() else unwanted_s + step_s
            if self._closed or unwanted_s > _UNWANTED_S:
                raise _UnwantedError
            # A worker is a zombie here if a child of its own holds the pipe open.
            if status == psutil.STATUS_ZOMBIE or frozen_s > _FROZEN_S:
                raise OSError("the worker has stopped")
            limit_s = task["time_limit_s"]
            if compiling:
                report(COMPILING)
            if compiling or not begun or (begun == 1 and is_new and task["compiles"]):
                limit_s = max(limit_s, _START_S)
            elif block_s > min(_SLOW_S, limit_s / 2):
                report(task["first"] + begun - 1)
            if block_s > limit_s and not frozen_s:
                raise _OverdueError(max(begun - 1, 0), limit_s)
        self._new_marks()
        answer: Answer = json.loads(received)
        return answer
