"""One precoding pass under way: cutting it into tasks, and adding their answers in block order."""

import math
from dataclasses import dataclass

import numpy as np

from precoder.registry import BUILT_IN, short_names
from sims.experiment import Experiment
from sims.provenance import own_source_digest, own_version
from sims.sweep.plan import Pass, Plan, describe_values
from sims.sweep.pool import Answer, Task
from sims.sweep.record import Checkpoint

_LONGEST_TASK_S = 5.0
_MAX_TASK_VALUES = 100_000


@dataclass
class Portion:
    """A task that was handed out: its blocks, and the points that it scores."""

    first: int
    count: int
    points: list[int]
    answer: Answer | None = None


class RunningPass:
    """Each point stops by its own figures alone, whatever else the pass goes on to measure.

    In a sweep that has grown, its points may start from different blocks.
    """

    def __init__(self, one_pass: Pass, plan: Plan, record: Checkpoint) -> None:
        self._pass, self._plan, self._record = one_pass, plan, record
        self._bits = {i: plan.points[i].experiment.counted_bits for i in one_pass.points}
        self._settings = one_pass.experiment.model_dump_json(include=set(Experiment.model_fields))
        self.live = [index for index in one_pass.points if not record.points[index].done]
        self.waiting: list[Portion] = []
        self.failure: Exception | None = None
        self.block_seconds: float | None = None
        self._handed_to, self._fails_before = 0, math.inf
        self._setup_s, self._most_blocks, self._extra_values = 0.0, 1, 0

    def _blocks_of(self, index: int) -> int:
        return self._record.points[index].tally.blocks

    @property
    def blocks_done(self) -> int:
        """The blocks that all unfinished points have; at the end, the most that any point has."""
        if self.live:
            return min(map(self._blocks_of, self.live))
        return max(map(self._blocks_of, self._pass.points))

    @property
    def _next_block(self) -> int:
        return max(self._handed_to, self.blocks_done)

    def blocks_to_hand_out(self) -> int:
        """Blocks up to the cap, or up to one that is known to fail, that no task has yet."""
        caps = (self._plan.points[index].experiment.link.blocks for index in self.live)
        return int(min(max(caps, default=0), self._fails_before)) - self._next_block

    def blocks_left(self) -> float:
        """A guess at the blocks still needed."""
        points, measured = self._plan.points, self._record.points
        ends = (points[index].rule.expected_blocks(measured[index].tally) for index in self.live)
        return max([self.blocks_done, *ends]) - self.blocks_done

    def needs(self, portion: Portion) -> bool:
        """Whether the answer to a task that was handed out can still be used."""
        return bool(self.live) and portion.first < self._fails_before

    def place(self, block: int) -> str:
        """The method, the point and the block, for a message."""
        method = self._pass.experiment.precoder.method
        values = self._plan.points[(self.live or self._pass.points)[0]].values
        named = {"precoder.method": short_names([method])[method], **values}
        return f"{describe_values(named)}, block {block}"

    def hand_out(self, workers: int, task_s: float) -> tuple[Portion, Task]:
        """The next run of blocks, to take about `task_s`."""
        experiment, first = self._pass.experiment, self._next_block
        fits = _MAX_TASK_VALUES // (len(self.live) * experiment.link.users + self._extra_values)
        # A large cluster gets longer tasks, or their answers would swamp this process.
        task_s = max(task_s, min(5 * self._setup_s, _LONGEST_TASK_S), workers / 50)
        share = -(-self.blocks_to_hand_out() // workers)
        count = max(min(int(task_s / (self.block_seconds or 1)), fits, share, self._most_blocks), 1)
        scored = [index for index in self.live if self._blocks_of(index) < first + count]
        self.waiting.append(portion := Portion(first, count, scored))
        self._handed_to = first + count
        points = [self._plan.points[index] for index in scored]
        return portion, Task(
            version=own_version(),
            source_digest=own_source_digest(),
            experiment=self._settings,
            method=experiment.precoder.method,
            method_digests=self._pass.method_digests,
            files=self._pass.files,
            scores=[(p.experiment.link.snr_db, p.measure.errors == "exact") for p in points],
            warmups=[p.experiment.link.warmup_slots for p in points],
            first=first,
            count=count,
            time_limit_s=self._plan.time_limit_s,
            compiles=experiment.precoder.method in BUILT_IN,
        )

    def take(self, portion: Portion, answer: Answer) -> None:
        """Keep an answer, and add all those whose earlier blocks are in."""
        portion.answer = answer
        if blocks := len(answer["errors"]):
            self.block_seconds = max(answer["seconds"] / blocks, 1e-6)
            self._setup_s = answer["setup_seconds"]
            self._extra_values = sum(map(len, answer["extras"][0].values()))
            self._most_blocks = 8 * blocks  # one quick block may have been luck
        if answer["failure"] is not None:
            self._fails_before = min(self._fails_before, portion.first + blocks + 1)
        while self.live and self.waiting and (ready := self.waiting[0].answer):
            self._add(self.waiting.pop(0), ready)

    def drop_finished(self) -> None:
        """Stop measuring the points that are done."""
        self.live = [index for index in self.live if not self._record.points[index].done]

    def _add(self, portion: Portion, answer: Answer) -> None:
        blocks = zip(answer["errors"], answer["fallbacks"], answer["extras"], strict=True)
        for block, (errors, fallbacks, extras) in enumerate(blocks, portion.first):
            for index, row in zip(portion.points, errors, strict=True):
                measured = self._record.points[index]
                if not measured.done and measured.tally.blocks == block:
                    measured.tally.add(np.array(row), self._bits[index])
                    measured.fallbacks += fallbacks
                    measured.add_extras(extras)
                    measured.stopped = self._plan.points[index].rule.reason(measured.tally)
        self.drop_finished()
        if self.live and answer["failure"] is not None:
            kind = ValueError if answer["bad_input"] else RuntimeError
            place = self.place(portion.first + len(answer["errors"]))
            self.failure, self.live = kind(f"at {place}: {answer['failure']}"), []
