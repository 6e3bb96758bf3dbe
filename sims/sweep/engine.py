"""Running a sweep: keeping the workers busy, saving as answers come, and stopping cleanly."""

import collections
import contextlib
import functools
import itertools
import signal
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from precoder.kernels import notice
from precoder.limits import check_memory, memory_limit
from sims.processes import on_stop_signals
from sims.sweep.cluster import ClusterPool, check_scheduler
from sims.sweep.local import MAX_WORKERS, LocalPool, usable_cores
from sims.sweep.passes import Portion, RunningPass
from sims.sweep.plan import Plan
from sims.sweep.pool import COMPILING, Answer, Pool
from sims.sweep.record import Checkpoint, save_checkpoint
from sims.sweep.skipping import curves_that_stop, mark_skipped
from sims.sweep.tables import write_points, write_tables

_SAVE_S = 1.0
_WATCH_S = 0.25


@dataclass(frozen=True)
class Progress:
    """How far a sweep has come. The fraction and the time are guesses."""

    points_done: int
    points: int
    blocks: int
    """Blocks precoded, over all passes."""
    fraction: float
    seconds_left: float | None
    waiting: str | None = None
    """What holds the sweep up: compiling, a slow block, or a cluster with no worker."""
    failures: tuple[str, ...] = ()
    """Why passes have failed, while others go on."""


def choose_pool(
    plan: Plan, workers: int | None, scheduler: str | None, wait_s: float | None = None
) -> Callable[[], Pool]:
    """Check the choice of workers, and return what opens them. By default, one for each core.

    `wait_s` is how long a cluster may be without workers.
    """
    if scheduler is not None:
        if workers is not None:
            raise ValueError("a cluster brings its own workers; give --workers or --scheduler")
        check_scheduler(scheduler)
        return functools.partial(ClusterPool, scheduler, plan.functions, wait_s)
    if workers is None:
        workers = max(min(usable_cores(), int(0.8 * memory_limit() / plan.worker_bytes)), 1)
    if not isinstance(workers, int) or not 1 <= workers <= MAX_WORKERS:
        raise ValueError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
    check_memory(workers * plan.worker_bytes, f"a sweep on {workers} workers", "Use fewer workers")
    return functools.partial(LocalPool, workers, plan.functions)


def run_sweep(
    plan: Plan,
    record: Checkpoint,
    open_pool: Callable[[], Pool],
    folder: Path | None = None,
    watch: Callable[[Progress], None] = lambda progress: None,
) -> None:
    """Fill `record`, saving it in `folder` as it grows and however the sweep ends.

    Raises KeyboardInterrupt on Ctrl-C or SIGTERM. A pass that fails on its first block ends the
    sweep at once. One that fails later, or that hangs, lets the other passes finish first.
    """
    interrupts = _Interrupts()
    with on_stop_signals(interrupts.handle):
        try:
            _Run(plan, record, folder, watch, interrupts).work(open_pool)
            record.status = "complete"
        except KeyboardInterrupt:
            record.status, record.reason = "interrupted", "stopped by Ctrl-C or a signal"
            raise
        except Exception as error:
            record.status, record.reason = "failed", str(error)
            raise
        finally:
            if folder:
                with interrupts.held():
                    save_checkpoint(record, folder)
                    write_tables(record, folder)


class _Run:
    def __init__(
        self,
        plan: Plan,
        record: Checkpoint,
        folder: Path | None,
        watch: Callable[[Progress], None],
        interrupts: "_Interrupts",
    ) -> None:
        self._record, self._folder, self._time_limit_s = record, folder, plan.time_limit_s
        self._watch, self._interrupts = watch, interrupts
        self._passes = [RunningPass(one_pass, plan, record) for one_pass in plan.passes]
        # Passes take turns, so every curve has rough figures early and a known cost a block.
        self._turns = collections.deque(self._passes)
        self._out: dict[int, tuple[RunningPass, Portion]] = {}
        self._tickets = itertools.count()
        self._due = {self._save: 0.0, self._show: 0.0}
        self._pool: Pool | None = None
        self._pass_of = {index: one for one in self._passes for index in one.live}
        self._curves: dict[RunningPass, list[list[int]]] = collections.defaultdict(list)
        self._follows: dict[RunningPass, set[RunningPass]] = collections.defaultdict(set)
        for curve in curves_that_stop(record.points):
            passes = list(dict.fromkeys(self._pass_of[i] for i in curve if i in self._pass_of))
            for position, one_pass in enumerate(passes):
                self._curves[one_pass].append(curve)
                self._follows[one_pass].update(passes[:position][-1:])

    def work(self, open_pool: Callable[[], Pool]) -> None:
        self._workers = 1
        self._save()
        self._unfinished = {one_pass for one_pass in self._passes if one_pass.live}
        if self._unfinished:
            with contextlib.closing(open_pool()) as self._pool:
                while self._unfinished:
                    self._hand_out(self._pool)
                    for ticket, answer in self._pool.collect(timeout_s=0.1):
                        if ticket in self._out:
                            self._take(*self._out.pop(ticket), answer, self._pool)
                    self._now_and_then(self._save, _SAVE_S)
                    self._now_and_then(self._show, _WATCH_S)
        self._show()
        if failures := [one_pass.failure for one_pass in self._passes if one_pass.failure]:
            others = f" ({len(failures) - 1} more precoding passes failed)" * (len(failures) > 1)
            raise type(failures[0])(f"{failures[0]}{others}")

    def _take(self, one_pass: RunningPass, portion: Portion, answer: Answer, pool: Pool) -> None:
        points, affected = self._record.points, {one_pass}
        with self._interrupts.held():
            live = len(one_pass.live)
            one_pass.take(portion, answer)
            if len(one_pass.live) == live and answer["failure"] is None:
                return
            for curve in self._curves[one_pass]:
                mark_skipped([points[index] for index in curve])
                affected.update(self._pass_of[i] for i in curve if i in self._pass_of)
        if one_pass.failure and not one_pass.blocks_done and not answer["timed_out"]:
            raise one_pass.failure
        for other in affected:
            other.drop_finished()
            if not other.live:
                self._unfinished.discard(other)
                other.waiting.clear()
        for ticket, (owner, handed) in list(self._out.items()):
            if not owner.needs(handed):
                pool.cancel(ticket)
                del self._out[ticket]

    def _hand_out(self, pool: Pool) -> None:
        """Keep tasks queued behind the running ones. Answers that wait for a slow, earlier task
        are limited too, so that memory stays flat."""
        self._workers, blocked = pool.size(), 0
        most = pool.depth * self._workers
        while len(self._out) < most and blocked < len(self._turns):
            one_pass = self._turns.popleft()
            if one_pass.blocks_to_hand_out() <= 0:
                continue
            self._turns.append(one_pass)
            # A pass that may yet be skipped waits for the SNR below it.
            if len(one_pass.waiting) >= 2 * most or any(p.live for p in self._follows[one_pass]):
                blocked += 1
                continue
            blocked = 0
            portion, task = one_pass.hand_out(self._workers, pool.task_s)
            self._out[ticket := next(self._tickets)] = one_pass, portion
            pool.submit(ticket, task)

    def _waiting_for(self) -> str | None:
        if not (self._pool and self._unfinished):
            return None
        slow = self._pool.slow_blocks()
        if (ticket := min(slow.keys() & self._out.keys(), default=None)) is None:
            return self._pool.waiting_for()
        if slow[ticket] == COMPILING:
            return notice.MESSAGE
        return (
            f"waiting up to {self._time_limit_s:g} s (wire.stall_timeout_s) for "
            f"{self._out[ticket][0].place(slow[ticket])}"
        )

    def _now_and_then(self, chore: Callable[[], None], every_s: float) -> None:
        """Do a chore when it is due; in a huge sweep, at most a twentieth of the time."""
        if (now := time.monotonic()) >= self._due[chore]:
            began = time.thread_time()
            chore()
            self._due[chore] = now + max(every_s, 20 * (time.thread_time() - began))

    def _save(self) -> None:
        if self._folder:
            save_checkpoint(self._record, self._folder)
            write_points(self._record, self._folder)

    def _show(self) -> None:
        known = [p.block_seconds for p in self._passes if p.block_seconds]
        usual = sum(known) / len(known) if known else 1.0
        done = sum(p.blocks_done * (p.block_seconds or usual) for p in self._passes)
        left = sum(p.blocks_left() * (p.block_seconds or usual) for p in self._passes)
        points = self._record.points
        self._watch(
            Progress(
                sum(point.done for point in points),
                len(points),
                sum(p.blocks_done for p in self._passes),
                done / (done + left) if left else 1.0,
                left / self._workers if known or not left else None,
                self._waiting_for(),
                tuple(
                    str(one_pass.failure) for one_pass in self._passes if one_pass.failure and left
                ),
            )
        )


class _Interrupts:
    """Makes Ctrl-C, SIGTERM and SIGHUP a KeyboardInterrupt, but never half-way through a sum."""

    _holding = _asked = False

    def handle(self, number: int, frame: object) -> None:
        self._asked = True
        if not self._holding:
            self._holding = True  # a second Ctrl-C must not spoil the saving
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._holding = True
        yield
        self._holding = False
        if self._asked:
            self.handle(signal.SIGINT, None)
