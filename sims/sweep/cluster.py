"""Workers on a Dask distributed cluster, which must be a trusted one: Dask runs what it is sent."""

import contextlib
import logging
import re
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from sims.sweep.task import Answer, Task, blank_answer, run_task

PATIENCE_S = 10.0
"""The longest wait for a reply from the scheduler."""
NO_WORKERS_S = 30.0
"""The longest wait on a cluster that has no worker."""


def check_scheduler(address: str) -> None:
    """Refuse what is no scheduler's address, or a missing Dask. Nothing is contacted."""
    found = re.fullmatch(r"(?:\w+://)?(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", address)
    if not found or not 0 < int(found[1]) < 2**16:
        raise ValueError(
            f"the scheduler's address must be like tcp://127.0.0.1:8786, not {address!r}"
        )
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise ValueError(
            "--scheduler needs Dask. Run `pip install '.[cluster]'` in the project's folder"
        ) from error


def _connect(address: str) -> Any:
    """A client. Dask's own time limit does not cover a peer that accepts and then stays silent."""
    from distributed import Client

    outcome: Future[Any] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(Client(address, timeout=PATIENCE_S, set_as_default=False))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(timeout=PATIENCE_S + 2)


class ClusterPool:
    """A `Pool` on a running scheduler. Dask itself runs a dead worker's tasks again."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._futures: dict[int, Any] = {}
        self._threads, self._next_look, self._last_staffed = 0, 0.0, time.monotonic()
        # The client logs a traceback for each failure that we report in one line.
        self._log = logging.getLogger("distributed.client")
        self._log_level = self._log.level
        self._log.setLevel(logging.CRITICAL + 1)
        try:
            self._client: Any = _connect(address)
        except Exception as error:
            self._log.setLevel(self._log_level)
            raise RuntimeError(
                f"cannot reach a Dask scheduler at {address} ({str(error) or 'no reply'}). "
                "Check the address, and that `dask scheduler` is running"
            ) from error

    def size(self) -> int:
        return max(self._threads, 1)

    def submit(self, ticket: int, task: Task) -> None:
        with self._talking():
            self._futures[ticket] = self._client.submit(run_task, task, pure=False)

    def collect(self, timeout_s: float) -> list[tuple[int, Answer]]:
        self._count_workers()
        deadline = time.monotonic() + timeout_s
        while not (ready := [ticket for ticket, f in self._futures.items() if f.done()]):
            if time.monotonic() > deadline:
                break
            time.sleep(0.01)
        return [(ticket, answer) for ticket in ready if (answer := self._fetch(ticket))]

    def close(self) -> None:
        self._futures.clear()
        with contextlib.suppress(Exception):
            self._client.close(timeout=2)
        self._log.setLevel(self._log_level)

    def _fetch(self, ticket: int) -> Answer | None:
        future = self._futures[ticket]
        if future.status == "cancelled":
            raise self._lost("it dropped the work")
        try:
            answer: Answer = future.result(timeout=PATIENCE_S)
        except TimeoutError:  # its worker died holding the answer, which is being made again
            self._count_workers()
            return None
        except Exception as error:
            answer = blank_answer(
                f"the cluster failed ({type(error).__name__}: {error}). Check the workers' logs, "
                "and that each has onebit-testbed installed"
            )
        del self._futures[ticket]
        return answer

    def _count_workers(self) -> None:
        """Follow the cluster's size, which also shows that the scheduler still answers."""
        if time.monotonic() < self._next_look:
            return
        with self._talking():
            self._threads = sum(self._client.nthreads(callback_timeout=PATIENCE_S).values())
        now = time.monotonic()
        self._next_look = now + 1
        if self._threads:
            self._last_staffed = now
        elif now - self._last_staffed > NO_WORKERS_S:
            raise RuntimeError(
                f"the Dask scheduler at {self._address} has had no worker for "
                f"{NO_WORKERS_S:g} s. Start some with `dask worker`"
            )

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._lost(str(error) or "no reply") from error

    def _lost(self, cause: str) -> RuntimeError:
        return RuntimeError(f"lost the Dask scheduler at {self._address} ({cause}). Start it again")
