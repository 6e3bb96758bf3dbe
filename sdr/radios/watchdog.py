"""Calls into a radio's driver with a time limit, since native code may never return."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

from sdr.radios.base import RadioError

T = TypeVar("T")
_POLL_S = 0.05


class _Cancelled(BaseException):
    """Ends work that nobody waits for."""


class Watchdog:
    """Runs calls in order on one thread of its own, while the caller keeps the time."""

    def __init__(self) -> None:
        self.hung = False
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], futures.Future[Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._waited_s, self._cancelled = 0.0, False
        threading.Thread(target=self._serve, name="radio", daemon=True).start()

    def _serve(self) -> None:
        while job := self._jobs.get():
            work, future = job
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

    def step(self) -> None:
        """For the work to call: start the time limit again, or end if the caller has left."""
        if self._cancelled:
            raise _Cancelled
        self._waited_s = 0.0

    def call(
        self, work: Callable[[], T], limit_s: float, check: Callable[[], None] = lambda: None
    ) -> T:
        """The result of `work`. `check` is called meanwhile, and may raise to stop waiting."""
        future: futures.Future[T] = futures.Future()
        self._jobs.put((work, future))
        self._waited_s, before = 0.0, time.monotonic()
        try:
            while not futures.wait([future], _POLL_S).done:
                check()
                now = time.monotonic()
                self._waited_s += min(now - before, 0.5)  # time suspended by Ctrl-Z does not count
                before = now
                if self._waited_s > limit_s:
                    self.hung = True
                    raise RadioError(
                        f"the radio does not answer: a call to its driver has hung for "
                        f"{limit_s:g} s. Check its cable and power"
                    )
        except BaseException:
            self._cancelled = True
            raise
        return future.result()

    @classmethod
    def once(cls, work: Callable[[], T], limit_s: float) -> T:
        """`call`, on a thread that is used for nothing else."""
        watchdog = cls()
        try:
            return watchdog.call(work, limit_s)
        finally:
            watchdog.stop()

    def stop(self) -> None:
        """Let the thread end after its last call."""
        self._jobs.put(None)
