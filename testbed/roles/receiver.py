"""The receiver process: it counts bit errors and keeps the results on disk."""

import importlib
import threading
import time

import numpy as np

from sims.metrics.ber_counter import BerCounter
from testbed.results import UNDER_WAY, ResultWriter
from testbed.roles.base import Job, Observer, RoleProcess
from testbed.system.errors import describe
from testbed.transport.messages import Outcome, Start

_CHUNK_ENTRIES = 1 << 16
_POINTS_EVERY_S = 30.0


class Receiver(RoleProcess):
    role = "receiver"
    grace_s = 3.0

    def __init__(self, job: Job, observer: Observer) -> None:
        super().__init__(job, observer)
        assert job.folder
        self._writer = ResultWriter(job.folder, job.config)
        self._counter = BerCounter(job.config, self._writer.earlier["checkpoint"])
        self._counting, self._writing = threading.Lock(), threading.Lock()
        self._first: tuple[float, int] | None = None
        self._rate: float | None = None
        self._first_slot_time: float | None = None
        self._final: Outcome | None = None

    def start(self) -> Start:
        earlier = self._writer.earlier
        emulated = earlier["radio"].get("emulated") if earlier["total"]["bits"] else None
        return Start(first_block=self._counter.block, resumed=self.job.resumed, emulated=emulated)

    def work(self) -> None:
        link, counter = self.config.link, self._counter
        subscriber = self.subscriber(self.samples)
        threading.Thread(target=self._keep_saving, daemon=True).start()
        for block in range(counter.block, link.blocks):
            with self.timed_block():
                while counter.block == block:
                    self.control.check()
                    self._count(
                        subscriber.take(max(1, _CHUNK_ENTRIES // link.users)), subscriber.position
                    )
        subscriber.end()
        outcome = Outcome(status="complete")
        if lost := counter.counts()["slots"]["lost"]:
            outcome = Outcome(status="failed", reason=f"the radio lost {lost:,} slot(s)")
        # The others hear that the run is complete only once that is on disk.
        self._save(outcome, points=True)
        self.control.stop(outcome)

    def _count(self, payload: bytes, position: int) -> None:
        since = time.perf_counter()
        samples = np.frombuffer(payload, "<c8").reshape(-1, self.config.link.users)
        with self._counting:
            self._counter.add(samples)
        self.stopwatch.add(time.perf_counter() - since, len(samples))
        if self._first is None:
            self._first, self._first_slot_time = (since, position), time.time()
        else:
            self._rate = (position - self._first[1]) / (since - self._first[0])

    def _keep_saving(self) -> None:
        control, points_at = self.control, 0.0
        try:
            # The intervals need it. Now, the others are still starting; later, it would slow them.
            importlib.import_module("scipy.special")
            while not control.outcome:
                time.sleep(0.25 if self.job.live_points or control.now < 15 else 1.0)
                points = self.job.live_points or control.now > points_at
                if points and self._first:
                    points_at = control.now + _POINTS_EVERY_S
                self._save(UNDER_WAY, points)
        except Exception as error:
            control.fail(f"receiver: {describe(error)}")

    def _save(self, outcome: Outcome, points: bool) -> None:
        with self._writing:
            if self._final:
                return
            with self._counting:
                counter = self._counter.snapshot()
            facts = self.control.status().facts
            self._writer.write(counter, outcome, facts, self._rate, self._first_slot_time)
            if outcome is not UNDER_WAY:
                self._final = outcome
            if points:
                self._writer.write_points(counter)

    def wrap_up(self, outcome: Outcome) -> Outcome:
        if outcome.status == "complete" and not self._final:
            outcome = Outcome(status="failed", reason="a peer ended the run before its last slot")
        try:
            self._save(outcome, points=True)
        except OSError as error:
            self.observer.note(f"warning: the last counts were not saved: {describe(error)}")
        return self._final or outcome
