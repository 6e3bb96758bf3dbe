"""How often a sweep's 95% interval holds the true BER, under the stopping rule.

Each channel model gets one large pool of simulated blocks, whose mean stands for the true BER.
Each trial resamples blocks from that pool until the rule of the `sweep` preset stops it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from precoder.arrays import Floats, Ints
from sims.experiment import Experiment
from sims.metrics.scoring import measure_block
from sims.metrics.stopping import StoppingRule
from sims.metrics.tally import Estimate, Tally
from testbed.bench.row import Row

_SNRS_DB = (-5.0, 0.0, 5.0, 10.0, 15.0, 25.0)
_TRIALS = 500
_CASES = (  # model, users, slots a block, blocks in the pool
    ("rayleigh", 4, 256, 1000),
    ("rician", 2, 256, 6000),
    ("rician", 4, 64, 2000),
    ("tdl-c", 4, 64, 500),
    ("tdl-d", 2, 64, 4000),
    ("epa", 4, 64, 1000),
)


class Outcome(NamedTuple):
    """Means over the trials."""

    coverage: float
    silent_misses: float
    """The share of intervals that missed the true BER and had no note."""
    blocks: float


def resample(errors: Ints | Floats, bits: int, rule: StoppingRule, trials: int) -> Outcome:
    """Run `rule` on blocks drawn from `errors`, the wrong bits of blocks of `bits` bits."""
    rng, tally = np.random.default_rng(0), Tally(trials)  # each trial takes a user's place
    live, ends = list(range(trials)), dict[int, Estimate]()
    while live:
        tally.add(rng.choice(errors, trials), bits)
        ends |= {trial: tally.estimate(trial) for trial in live if rule.reason(tally, trial)}
        live = [trial for trial in live if trial not in ends]
    true = errors.mean() / bits
    missed = [end for end in ends.values() if not end.low <= true <= end.high]
    return Outcome(
        coverage=1 - len(missed) / trials,
        silent_misses=sum(not end.note for end in missed) / trials,
        blocks=sum(end.blocks for end in ends.values()) / trials,
    )


def _case(model: str, users: int, slots: int, pool_blocks: int) -> Iterator[Row]:
    link = {"users": users, "slots_per_block": slots, "blocks": 400}
    experiment = Experiment.model_validate({"link": link, "channel": {"model": model}})
    simulator, bits = experiment.simulator(), experiment.counted_bits * users
    scores = [(snr_db, exact) for exact in (True, False) for snr_db in _SNRS_DB]
    pool = [
        measure_block(experiment, simulator, block, scores).errors for block in range(pool_blocks)
    ]
    exact, counted = np.split(np.sum(pool, axis=2).T, 2)
    rule, name = StoppingRule.of(experiment, 0.05, 50), f"{model}, {users} users"

    for kind, pools in (("exact", exact), ("counted", counted.astype(np.int64))):
        found = [resample(errors, bits, rule, _TRIALS) for errors in pools]
        yield Row(
            f"{name}, {kind}: least coverage",
            100 * min(one.coverage for one in found),
            "%",
            detail=", ".join(
                f"{snr_db:g} dB {one.coverage:.0%}"
                for snr_db, one in zip(_SNRS_DB, found, strict=True)
            ),
        )
        misses = 100 * max(one.silent_misses for one in found)
        yield Row(f"{name}, {kind}: most misses with no note", misses, "%", at_most=10)
        if (model, users) in (("rayleigh", 4), ("rician", 2)):
            old_rule = replace(rule, min_blocks=50, legacy=True)
            old = [resample(errors, bits, old_rule, _TRIALS) for errors in pools[:3]]
            yield Row(
                f"{name}, {kind}: blocks / format 1's, to 5 dB",
                max(new.blocks / one.blocks for new, one in zip(found, old, strict=False)),
                "x",
                at_most=2 if model == "rayleigh" else None,
                detail=f"stopping there covers {old[1].coverage:.0%} at 0 dB",
            )


def run() -> Iterator[Row]:
    """Measure `max-sum-min` with 64 antennas."""
    for case in _CASES:
        yield from _case(*case)
