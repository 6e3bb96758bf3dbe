"""What the three roles share: joining the link, reporting on themselves, and ending."""

import abc
import contextlib
import os
import select
import threading
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Protocol

from testbed.config import Config
from testbed.results import versions
from testbed.roles.scheduling import lower_priority
from testbed.roles.signals import read_signal, stop_signals
from testbed.system.errors import describe
from testbed.transport.control import Control, HandshakeParams, Hub, Spoke, Stopped
from testbed.transport.latency import Stopwatch
from testbed.transport.messages import EXIT_CODES, Outcome, Role, RoleStats, Start, shared_settings
from testbed.transport.sockets import LinkError, Sockets
from testbed.transport.streams import Publisher, Stream, Subscriber, streams

_MOST_WARNINGS = 20


@dataclass(frozen=True)
class Job:
    """What a role is asked to do."""

    config: Config
    folder: Path | None
    start_timeout_s: float
    resumed: bool = False
    record: bool = False
    live_points: bool = False
    meet_by_folder: bool = True
    """Whether the folder names the roles' meeting place; one made up by the receiver cannot."""


class Observer(Protocol):
    """Whoever started the role: the user's terminal, or the supervisor."""

    def note(self, text: str) -> None:
        """Show a line of news."""

    def ended(self, outcome: Outcome) -> None:
        """Hear the outcome, as soon as there is one; called once."""


class RoleProcess(abc.ABC):
    """One role. Its work runs on the main thread; heartbeats and signals have their own."""

    role: ClassVar[Role]
    grace_s = 1.5
    """How long the work may take to unwind after a stop, before the process ends regardless."""

    def __init__(self, job: Job, observer: Observer) -> None:
        self.job, self.config, self.observer = job, job.config, observer
        self.taps, self.slots, self.samples = streams(job.config.link, job.config.wire.batch)
        self.stopwatch = Stopwatch()
        self._warnings: list[str] = []
        self._publishers: list[Publisher] = []
        self._subscribers: list[Subscriber] = []
        self._rested_s = 0.0
        self._versions = versions()
        self._done = threading.Event()
        self.control: Control

    @abc.abstractmethod
    def work(self) -> None:
        """Do the role's part, once all three have joined."""

    def start(self) -> Start:
        """Where this role knows that the run must start."""
        return Start()

    def wrap_up(self, outcome: Outcome) -> Outcome:
        """Do what must follow any ending; gives the outcome that then holds."""
        return outcome

    def facts(self) -> RoleStats:
        """What this role has done so far. The control thread calls it."""
        control, ends = getattr(self, "control", None), (*self._publishers, *self._subscribers)
        return RoleStats(
            positions={
                publisher.stream.channel: publisher.position for publisher in self._publishers
            },
            lost=sum(subscriber.lost for subscriber in self._subscribers),
            ignored=sum(subscriber.ignored for subscriber in self._subscribers)
            + (control.ignored if control else 0),
            warnings=list(self._warnings),
            times=self.stopwatch.times(),
            versions=self._versions,
            waiting_for=next((end.waiting_for for end in ends if end.waiting_for), None),
        )

    def warn(self, text: str) -> None:
        """Show a warning once, and keep it with the results."""
        if text not in self._warnings and len(self._warnings) < _MOST_WARNINGS:
            self._warnings.append(text)
            self.observer.note(f"warning: {text}")

    def publisher(self, stream: Stream) -> Publisher:
        self._publishers.append(Publisher(stream, self._sockets, self.control))
        return self._publishers[-1]

    def subscriber(self, stream: Stream) -> Subscriber:
        self._subscribers.append(Subscriber(stream, self._sockets, self.control))
        return self._subscribers[-1]

    def rest(self, seconds: float) -> None:
        """Sleep on purpose, which is no part of the stage's time."""
        since = time.perf_counter()
        self.control.pause(seconds)
        self._rested_s += time.perf_counter() - since

    def busy_clock(self) -> float:
        """A clock that stands still while this role waits for another or rests."""
        waited = sum(end.waited_s for end in (*self._publishers, *self._subscribers))
        return time.perf_counter() - waited - self._rested_s

    @contextlib.contextmanager
    def timed_block(self) -> Iterator[None]:
        """Count the work inside toward the stage's figures."""
        since = self.busy_clock()
        try:
            yield
        finally:
            self.stopwatch.settle(self.busy_clock() - since)

    def await_verdict(self) -> None:
        """Stay until the receiver has stored the result and said so."""
        deadline = self.control.now + self.config.wire.stall_timeout_s
        while self.control.now < deadline:
            self.control.pause(1.0)
        raise LinkError("the receiver never confirmed the end of the run")

    def run(self, orders: int | None = None) -> Outcome:
        """Run the role to its end. `orders` is the supervisor's pipe, if there is a supervisor."""
        job, wire = self.job, self.config.wire
        settings, start = shared_settings(self.config), self.start()
        params = HandshakeParams(self.role, settings, start, job.start_timeout_s, wire)
        place = job.folder if job.meet_by_folder else None
        use_every_core = lower_priority()
        with stop_signals() as signals, Sockets(self.role, wire, place) as self._sockets:
            self.control = (Hub if self.role == "driver" else Spoke)(
                params, self._sockets, self.facts
            )
            guard = threading.Thread(target=self._guard, args=(signals, orders), daemon=True)
            guard.start()
            if self.role == "precoder":
                use_every_core()
            self._attempt()
            assert self.control.outcome
            outcome = self.wrap_up(self.control.outcome)
            self._done.set()
            guard.join()
            self.control.close()
        return outcome

    def _attempt(self) -> None:
        try:
            self.control.join()
            self.work()
        except Stopped:
            pass
        except Exception as error:
            self.control.fail(f"{self.role}: {describe(error)}")
            if os.environ.get("ONEBIT_DEBUG"):
                traceback.print_exc()

    def _guard(self, signals: int, orders: int | None) -> None:
        """Turn signals and the supervisor's orders into a stop, even while native code runs."""
        control, watched = self.control, [signals] if orders is None else [signals, orders]
        while not (outcome := control.outcome):
            for ready in select.select(watched, [], [], 0.03)[0]:
                if ready == signals:
                    if stop := read_signal(signals):
                        control.stop(stop)
                elif order := os.read(ready, 1 << 16):
                    control.stop(Outcome.model_validate_json(order))
                else:
                    control.fail("the supervisor (onebit run) was killed")
        self.observer.ended(outcome)
        if not self._done.wait(self.grace_s):
            os._exit(EXIT_CODES[outcome.status])
