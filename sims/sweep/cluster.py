"""Workers on a Dask distributed cluster, which must be a trusted one: Dask runs what it is sent."""

import contextlib
import json
import logging
import re
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from sims.provenance import is_kept_array
from sims.sweep.dask_worker import hold, sweep_blocks
from sims.sweep.pool import Answer, Pool, Task, blank_answer

PATIENCE_S = 10.0
"""The longest wait for a reply from the scheduler."""
NO_WORKERS_S = 3600.0
"""The default for the longest wait on a cluster with no worker. Batch queues are slow."""


def address_of(cluster: Any) -> str:
    """The scheduler's address of a Dask cluster or client; an address is returned as it is."""
    found = getattr(cluster, "scheduler_address", None)
    return str(found or getattr(getattr(cluster, "scheduler", None), "address", cluster))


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


class ClusterPool(Pool):
    """Workers of a running scheduler. Dask itself runs a dead worker's tasks again."""

    # An adaptive cluster asks for one thread for every 5 s of work that it has been given. With
    # 16 s for each thread, it triples in size for as long as the sweep has that much left.
    depth = 16
    task_s = 1.0

    def __init__(
        self,
        address: str,
        functions: Mapping[str, bytes] | None = None,
        wait_s: float | None = None,
    ) -> None:
        self._address, self._functions = address, functions or {}
        self._wait_s, self._sweep = wait_s or NO_WORKERS_S, f"onebit-{uuid.uuid4().hex}"
        self._futures: dict[int, Any] = {}
        self._held: dict[str, Any] = {}
        self._slow: dict[int, int] = {}
        self._threads, self._next_look, self._last_staffed = 0, 0.0, time.monotonic()
        # The client logs a traceback for each failure that we report in one line.
        self._log = logging.getLogger("distributed.client")
        self._log_level = self._log.level
        self._log.setLevel(logging.CRITICAL + 1)
        try:
            self._client: Any = _connect(address)
            self._client.subscribe_topic(self._sweep, self._hear)
        except Exception as error:
            self._log.setLevel(self._log_level)
            raise RuntimeError(
                f"cannot reach a Dask scheduler at {address} ({str(error) or 'no reply'}). "
                "Check the address, and that `dask scheduler` is running"
            ) from error

    def size(self) -> int:
        return max(self._threads, 1)

    def submit(self, ticket: int, task: Task) -> None:
        method = task["method"]
        array = next((file[0] for file in task["files"] if is_kept_array(file[0])), None)
        if method in self._functions and method not in self._held:
            self._hold(method, self._functions[method])
        if array and array not in self._held:
            self._hold(array, Path(array).read_bytes())
        data = self._held.get(method), self._held.get(array or "")
        with self._talking():
            self._futures[ticket] = self._client.submit(
                sweep_blocks,
                self._sweep,
                ticket,
                json.dumps(task),
                *data,
                pure=False,
                priority=-ticket,
            )

    def cancel(self, ticket: int) -> None:
        if future := self._futures.pop(ticket, None):
            future.release()

    def collect(self, timeout_s: float) -> list[tuple[int, Answer]]:
        self._count_workers()
        deadline = time.monotonic() + timeout_s
        while not (ready := [ticket for ticket, f in self._futures.items() if f.done()]):
            if time.monotonic() > deadline:
                break
            time.sleep(0.01)
        return [(ticket, answer) for ticket in ready if (answer := self._fetch(ticket))]

    def slow_blocks(self) -> dict[int, int]:
        return self._slow.copy()

    def waiting_for(self) -> str | None:
        if self._threads or not self._next_look:
            return None
        return f"waiting up to {self._wait_s:g} s (wire.start_timeout_s) for a Dask worker"

    def close(self) -> None:
        self._futures.clear()
        self._held.clear()
        with contextlib.suppress(Exception):
            self._client.close(timeout=2)
        self._log.setLevel(self._log_level)

    def _hold(self, name: str, content: bytes) -> None:
        """Send data once, for all the tasks that need it."""
        with self._talking(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._held[name] = self._client.submit(hold, content, pure=False)

    def _hear(self, event: tuple[float, list[Any]]) -> None:
        ticket, block = event[1]
        self._slow[ticket] = block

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
                "and that each has the same version of onebit-testbed"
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
        elif now - self._last_staffed > self._wait_s:
            raise RuntimeError(
                f"the Dask scheduler at {self._address} has had no worker for "
                f"{self._wait_s:g} s. Start some with `dask worker`, or raise wire.start_timeout_s"
            )

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._lost(str(error) or "no reply") from error

    def _lost(self, cause: str) -> RuntimeError:
        return RuntimeError(f"lost the Dask scheduler at {self._address} ({cause}). Start it again")
