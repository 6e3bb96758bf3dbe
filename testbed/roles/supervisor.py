"""Starting the three roles, and seeing that all three end."""

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from sims.processes import child_environment
from testbed.roles.base import Job
from testbed.roles.driver import driver_grace_s
from testbed.roles.signals import read_signal, signals_deferred, stop_signals
from testbed.transport.messages import ROLES, Outcome, Role
from testbed.transport.sockets import meeting_place

_GRACE_S = 3.5
_MOST_REASON = 1000  # an order must reach a role in one read


def spawn(module: str, *arguments: str, **options: Any) -> subprocess.Popen[bytes]:
    """Run one of our modules in a process that imports what this one does, and no more."""
    with signals_deferred():
        command = [sys.executable, "-P", "-m", module, *arguments]
        return subprocess.Popen(command, env=child_environment(), stdin=subprocess.PIPE, **options)


def _pipe_with(content: bytes) -> int:
    """A pipe from which `content` can be read, however large it is."""
    reader, writer = os.pipe()

    def fill() -> None:
        with contextlib.suppress(OSError), open(writer, "wb") as pipe:
            pipe.write(content)

    threading.Thread(target=fill, daemon=True).start()
    return reader


class _Child:
    """A role's process, and the pipe on which it reports."""

    def __init__(self, role: Role, job: Job, hold: int, function: bytes) -> None:
        self.role, self.spoke = role, False
        self.grace_s = driver_grace_s(job) + 0.5 if role == "driver" else _GRACE_S
        self._news, theirs = os.pipe()
        os.set_blocking(self._news, False)
        self._unread = b""
        pipes = [theirs, *([_pipe_with(function)] if function and role == "precoder" else [])]
        try:
            self.process = spawn("testbed.roles", role, *map(str, pipes), pass_fds=(*pipes, hold))
        finally:
            for pipe in pipes:
                os.close(pipe)
        config = job.config.model_dump(exclude_none=True, exclude={"sweep"})
        self._tell(json.dumps(vars(job) | {"config": config, "folder": str(job.folder)}) + "\n")

    def _tell(self, text: str) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError):
            os.write(self.process.stdin.fileno(), text.encode())

    def order(self, outcome: Outcome) -> None:
        reason = outcome.reason and outcome.reason[:_MOST_REASON]
        self._tell(json.dumps({"status": outcome.status, "reason": reason}))
        self.process.send_signal(signal.SIGCONT)  # a frozen role may still save, or go silent

    def listen(self, note: Callable[[str], None]) -> Outcome | None:
        """Pass the role's notes on. Gives its outcome, or its death, if there is news of one."""
        code, outcome = self.process.poll(), None
        with contextlib.suppress(BlockingIOError):
            self._unread += os.read(self._news, 1 << 20)
        *lines, self._unread = self._unread.split(b"\n")
        for news in map(json.loads, lines):
            if "note" in news:
                note(news["note"])
            else:
                self.spoke, outcome = True, outcome or Outcome(**news["outcome"])
        if code is None or self.spoke:
            return outcome
        how = f"ended with exit code {code}"
        if code < 0:
            how = f"was killed by {signal.Signals(-code).name}"
        if code == -signal.SIGKILL:
            how += " (by a user or the out-of-memory killer)"
        return Outcome(status="failed", reason=f"the {self.role} {how}")

    def close(self) -> None:
        assert self.process.stdin
        self.process.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(self.grace_s)
        self.process.kill()
        self.process.wait()
        os.close(self._news)


def supervise(job: Job, hold: int, note: Callable[[str], None], function: bytes = b"") -> Outcome:
    """Run the three roles to their end. They share `hold`, the lock on the job's folder.

    `function` is the packed method, if it was given from Python.
    """
    outcome: Outcome | None = None
    ended_at = 0.0
    with stop_signals() as signals, contextlib.ExitStack() as stack:
        if not job.config.wire.address:
            stack.callback(shutil.rmtree, meeting_place(job.folder), ignore_errors=True)
        children = [
            stack.enter_context(contextlib.closing(_Child(r, job, hold, function))) for r in ROLES
        ]
        while True:
            alive = [child for child in children if child.process.poll() is None]
            news = [read_signal(signals)] if select.select([signals], [], [], 0.03)[0] else []
            news += [child.listen(note) for child in children]
            if not outcome and (outcome := next(filter(None, news), None)):
                ended_at = time.monotonic()
                for child in alive:
                    child.order(outcome)
            if outcome and not alive:
                driver = next(child for child in children if child.role == "driver")
                if driver.process.returncode < 0 or not driver.spoke:  # it may still transmit
                    from sdr.radios.registry import silence_radio

                    if warning := silence_radio(job.config.radio):
                        note(f"warning: {warning}")
                return outcome
            for child in alive:
                if outcome and time.monotonic() - ended_at > child.grace_s:
                    child.process.kill()
