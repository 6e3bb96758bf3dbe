"""When a sweep's point has enough blocks, and when its interval should not be trusted.

Both depend only on the point's settings and its own blocks, so a sweep that is resumed or grown
stops where a fresh one would. docs/statistics.md gives the reasons and the measured coverage.
"""

import math
from dataclasses import dataclass
from typing import Literal, Self

from sims.experiment import Experiment
from sims.metrics.tally import Estimate, Tally

CHECK_EVERY = 10
"""Blocks between two checks of a point's precision."""

_SCATTERED_MODELS = ("rayleigh", "tdl-a", "tdl-b", "tdl-c", "epa", "eva", "etu")
"""The models with no line of sight. Any other, a channel file included, may have one."""
_LEAST_WITH_LINE_OF_SIGHT = 100
_BLOCKS_PER_BEAM = 5


def blocks_for_rare_channels(model: str, antennas: int, users: int) -> int:
    """The blocks that it takes to meet a channel model's rare bad realisations several times.

    With a line of sight, two users at nearly the same angle have many errors. That happens to
    each pair about once in `antennas` blocks, and the other blocks give no sign of it.

    >>> [blocks_for_rare_channels(model, 64, 2) for model in ("rayleigh", "rician")]
    [0, 320]
    """
    if model in _SCATTERED_MODELS:
        return 0
    pairs = math.comb(users, 2)
    needed = math.ceil(_BLOCKS_PER_BEAM * antennas / pairs) if pairs else 0
    return max(needed, _LEAST_WITH_LINE_OF_SIGHT)


def interval_note(estimate: Estimate, model: str, antennas: int, users: int) -> str:
    """Why the data cannot support the estimate's 95% interval; empty if they can."""
    needed = blocks_for_rare_channels(model, antennas, users)
    if estimate.note or not 0 < estimate.blocks < needed:
        return estimate.note
    return f"rare bad channels may have been missed: use at least {needed} blocks of new channels"


def relative_width(estimate: Estimate) -> float:
    """The interval's longer side over the BER; infinite while no error has been seen."""
    if not estimate.ber:
        return math.inf
    return max(estimate.high - estimate.ber, estimate.ber - estimate.low) / estimate.ber


@dataclass(frozen=True)
class StoppingRule:
    """Stop once the interval is within `precision` of the BER, or else at `max_blocks`."""

    precision: float | None
    min_blocks: int
    max_blocks: int
    legacy: bool = False
    """Judge by the interval of config format 1, so that its configs repeat their counts."""

    @classmethod
    def of(cls, experiment: Experiment, precision: float | None, min_blocks: int) -> Self:
        """The rule for a sized experiment with these `[measure]` settings."""
        link, legacy = experiment.link, experiment.format == 1
        rare = blocks_for_rare_channels(experiment.channel.model, link.antennas, link.users)
        return cls(precision, min_blocks if legacy else max(min_blocks, rare), link.blocks, legacy)

    def reason(
        self, tally: Tally, user: int | None = None
    ) -> Literal["precision", "block-cap"] | None:
        """Why to stop after the tally's last block; None to go on."""
        due = tally.blocks >= self.min_blocks and tally.blocks % CHECK_EVERY == 0
        if self.precision and due and self._width(tally, user) <= self.precision:
            return "precision"
        return "block-cap" if tally.blocks >= self.max_blocks else None

    def expected_blocks(self, tally: Tally) -> float:
        """A guess at where the point will stop, if intervals shrink as 1 / sqrt(blocks)."""
        if not self.precision or tally.blocks < CHECK_EVERY:
            return self.max_blocks
        enough = tally.blocks * min(self._width(tally) / self.precision, 1e9) ** 2
        return min(self.max_blocks, max(enough, self.min_blocks, tally.blocks + 1))

    def _width(self, tally: Tally, user: int | None = None) -> float:
        return relative_width(tally.estimate(user, legacy=self.legacy))
