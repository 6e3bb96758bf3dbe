"""One precoding pass under way: cutting it into tasks, and adding their answers in block order."""

from dataclasses import dataclass

import numpy as np

from sims.experiment import Experiment
from sims.metrics.tally import Estimate
from sims.sweep.plan import Pass, Plan, describe_values
from sims.sweep.record import Checkpoint
from sims.sweep.task import Answer, Task, own_version

CHECK_EVERY = 10
"""Blocks between two looks at a point's precision."""
_TASK_S = 0.25  # long enough to hide a task's cost, short enough to end evenly
_MAX_TASK_VALUES = 100_000


@dataclass
class Portion:
    """A task that was handed out: its blocks, and the points that it scores."""

    first: int
    count: int
    points: list[int]
    answer: Answer | None = None


def relative_width(estimate: Estimate) -> float:
    """The interval's longer arm over the BER; infinite while no error has been seen."""
    if not estimate.ber:
        return float("inf")
    return max(estimate.high - estimate.ber, estimate.ber - estimate.low) / estimate.ber


class RunningPass:
    """Each point stops by its own figures alone, whatever else the pass goes on to measure."""

    def __init__(self, one_pass: Pass, plan: Plan, record: Checkpoint) -> None:
        self._plan, self._record, self._link = plan, record, one_pass.experiment.link
        self._bits = one_pass.experiment.counted_bits
        self._settings = one_pass.experiment.model_dump_json(include=set(Experiment.model_fields))
        self._files = [(path, plan.digests[path], plan.stamps[path]) for path in one_pass.files]
        self.live = [index for index in one_pass.points if not record.points[index].stopped]
        points = self.live or one_pass.points
        self.blocks_done = max(record.points[index].tally.blocks for index in points)
        self.next_block = self.blocks_done
        self.waiting: list[Portion] = []
        self.failure: Exception | None = None
        self.block_seconds: float | None = None
        self._task_s, self._most_blocks = _TASK_S, 1

    def blocks_to_hand_out(self) -> int:
        """Blocks up to the cap that no task has yet."""
        caps = (self._plan.points[index].experiment.link.blocks for index in self.live)
        return max(caps, default=0) - self.next_block

    def blocks_left(self) -> float:
        """A guess at the blocks still needed, taking intervals to shrink as 1 / sqrt(blocks)."""
        needed = float(self.blocks_done)
        for index in self.live:
            point = self._plan.points[index]
            blocks = float(point.experiment.link.blocks)
            if (precision := point.measure.precision) and self.blocks_done >= CHECK_EVERY:
                excess = min(relative_width(self._record.points[index].tally.estimate()), 1e9)
                enough = self.blocks_done * (excess / precision) * (excess / precision)
                blocks = min(blocks, max(enough, point.measure.min_blocks, self.blocks_done + 1))
            needed = max(needed, blocks)
        return needed - self.blocks_done

    def hand_out(self, workers: int) -> tuple[Portion, Task]:
        """The next run of blocks."""
        fits = _MAX_TASK_VALUES // (len(self.live) * self._link.users)
        # A large cluster gets longer tasks, or their answers would swamp this process.
        timely = int(max(self._task_s, workers / 50) / (self.block_seconds or 1))
        share = -(-self.blocks_to_hand_out() // workers)
        count = max(min(timely, fits, share, self._most_blocks), 1)
        portion = Portion(self.next_block, count, list(self.live))
        self.waiting.append(portion)
        self.next_block += count
        points = [self._plan.points[index] for index in self.live]
        return portion, Task(
            version=own_version(),
            experiment=self._settings,
            files=self._files,
            scores=[(p.experiment.link.snr_db, p.measure.errors == "exact") for p in points],
            first=portion.first,
            count=count,
        )

    def take(self, portion: Portion, answer: Answer) -> None:
        """Keep an answer, and add all those whose earlier blocks are in."""
        portion.answer = answer
        if blocks := len(answer["errors"]):
            self.block_seconds = max(answer["seconds"] / blocks, 1e-6)
            self._task_s = min(max(_TASK_S, 5 * answer["setup_seconds"]), 20 * _TASK_S)
            self._most_blocks = 8 * blocks  # one quick block may have been luck
        while self.live and self.waiting and (ready := self.waiting[0].answer):
            self._add(self.waiting.pop(0).points, ready)
        if not self.live:
            self.waiting.clear()

    def _add(self, scored: list[int], answer: Answer) -> None:
        for errors, fallbacks in zip(answer["errors"], answer["fallbacks"], strict=True):
            for index, row in zip(scored, errors, strict=True):
                if not (measured := self._record.points[index]).stopped:
                    measured.tally.add(np.array(row), self._bits)
                    measured.fallbacks += fallbacks
                    self._stop_if_done(index)
            self.blocks_done += 1
        self.live = [index for index in self.live if not self._record.points[index].stopped]
        if self.live and answer["failure"] is not None:
            values = describe_values(self._plan.points[self.live[0]].values)
            where = f"at {values}, " if values else ""
            kind = ValueError if answer["bad_input"] else RuntimeError
            self.failure = kind(f"{where}block {self.blocks_done}: {answer['failure']}")
            self.live = []

    def _stop_if_done(self, index: int) -> None:
        point, measured = self._plan.points[index], self._record.points[index]
        blocks, precision = measured.tally.blocks, point.measure.precision
        due = blocks >= point.measure.min_blocks and blocks % CHECK_EVERY == 0
        if precision and due and relative_width(measured.tally.estimate()) <= precision:
            measured.stopped = "precision"
        elif blocks >= point.experiment.link.blocks:
            measured.stopped = "block-cap"
