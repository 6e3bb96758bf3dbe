import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from sims.metrics.tally import Estimate, Tally
from sims.sweep.passes import CHECK_EVERY, relative_width
from sims.sweep.task import own_version, run_task

BITS = 768
# How a block's errors are drawn, and the true BER.
LAWS = {
    "independent": (lambda rng, n: rng.binomial(BITS, 0.05, n), 0.05),
    "clustered": (lambda rng, n: rng.binomial(BITS, rng.beta(0.5, 49.5, n)), 0.01),
    "rare bursts": (lambda rng, n: rng.binomial(BITS, 0.1 * (rng.random(n) < 0.03)), 0.003),
    "heavy tail": (lambda rng, n: BITS * 1e-9 * rng.lognormal(0, 3, n), 1e-9 * np.exp(4.5)),
}


def tally_of(errors, bits=BITS):
    errors = np.asarray(errors).reshape(len(errors), -1)
    tally = Tally(errors.shape[1])
    for row, count in zip(errors, np.broadcast_to(bits, len(errors)), strict=True):
        tally.add(row, count)
    return tally


def coverage(law, blocks, trials):
    """The share of intervals that hold the true BER: ours, then the binomial one."""
    draw, true = law
    errors = draw(np.random.default_rng(1), (trials, blocks))
    tally = tally_of(errors.T)  # each trial is a user
    ours = np.mean([(e := tally.estimate(trial)).low <= true <= e.high for trial in range(trials)])
    wrong, bits = errors.sum(axis=1), blocks * BITS
    low = np.nan_to_num(stats.beta.ppf(0.025, wrong, bits - wrong + 1))
    return ours, np.mean((low <= true) & (true <= stats.beta.ppf(0.975, wrong + 1, bits - wrong)))


@pytest.mark.parametrize("blocks", [50, 200, 500])
def test_the_interval_covers_about_95_percent_where_a_binomial_one_fails(blocks):
    ours, binomial = coverage(LAWS["clustered"], blocks, 4000)
    assert 0.94 <= ours <= 0.98
    assert binomial < 0.55


@pytest.mark.parametrize("blocks", [2, 5, 20, 200])
@pytest.mark.parametrize("law", ["independent", "clustered", "rare bursts"])
def test_few_blocks_or_few_bursts_err_on_the_wide_side(law, blocks):
    assert coverage(LAWS[law], blocks, 1000)[0] >= 0.94


def test_a_very_heavy_tail_is_covered_less_often_as_documented():
    assert 0.8 < coverage(LAWS["heavy tail"], 200, 2000)[0] < 0.95


def test_stopping_at_a_precision_keeps_the_coverage():
    (draw, true), rng, covered = LAWS["clustered"], np.random.default_rng(5), []
    for _ in range(400):
        tally = Tally(1)
        while tally.blocks < 50 or relative_width(tally.estimate()) > 0.3:
            for errors in draw(rng, (CHECK_EVERY, 1)):
                tally.add(errors, BITS)
        covered.append(tally.estimate().low <= true <= tally.estimate().high)
    assert np.mean(covered) >= 0.93


def test_many_well_behaved_blocks_give_students_interval():
    errors = np.random.default_rng(2).binomial(BITS, 0.2, 5000)
    expected = stats.ttest_1samp(errors / BITS, 0).confidence_interval()
    found = tally_of(errors).estimate()
    assert found.ber - found.low == pytest.approx(found.ber - expected.low, rel=0.02)
    assert found.high - found.ber == pytest.approx(expected.high - found.ber, rel=0.05)


def test_no_error_gives_the_bound_on_blocks_at_guessing():
    found = tally_of(np.zeros(200, int)).estimate()
    assert (found.ber, found.low) == (0, 0)
    assert found.high == pytest.approx(stats.beta.ppf(0.975, 1, 200) / 2)


def test_nothing_or_one_block_claims_nothing():
    assert Tally(2).estimate() == Estimate(0, 0, None, 0, 1)
    assert tally_of([[3, 5]]).estimate() == Estimate(2 * BITS, 8, 4 / BITS, 0, 1)
    assert tally_of([0, 0], bits=0).blocks == 0


def test_users_that_fail_together_count_once_in_the_total():
    errors = np.random.default_rng(3).poisson(np.tile([1, 30], 50))
    tally = tally_of(np.stack([errors] * 4, axis=1))
    total, one = tally.estimate(), tally.estimate(3)
    assert (total.bits, total.errors) == (4 * one.bits, 4 * errors.sum())
    assert (total.low, total.high) == pytest.approx((one.low, one.high))


def test_blocks_of_unequal_length_are_weighed_by_their_bits():
    bits = np.array([1000, 1000, 10, 500] * 100)
    found = tally_of(0.1 * bits, bits).estimate()
    assert (found.ber, found.low) == pytest.approx((0.1, 0.1))


@pytest.mark.parametrize("errors", [1e-300, 1e-161, 1e-20, 0.3, 1, BITS // 2, BITS])
@pytest.mark.parametrize("bits", [[BITS] * 2, [BITS] * 99, [10**9, BITS]])
def test_the_interval_always_holds_the_estimate(errors, bits):
    found = tally_of([errors] * len(bits), bits).estimate()
    assert 0 <= found.low <= found.ber <= found.high <= 1
    assert found.low < found.high


def test_a_stored_or_copied_tally_goes_on_exactly():
    errors = np.random.default_rng(4).random((60, 3))
    half = tally_of(errors[:30])
    for tally in (Tally.from_state(json.loads(json.dumps(half.state()))), half.copy()):
        for row in errors[30:]:
            tally.add(row, BITS)
        assert tally.state() == tally_of(errors).state()
    assert half.blocks == 30


@pytest.mark.parametrize(
    "damage", [{"errors": [1]}, {"worst": None}, {"bits": -1}, {"errors": [np.nan, 1]}]
)
def test_a_damaged_state_is_refused(damage):
    with pytest.raises(ValueError, match="damaged"):
        Tally.from_state(tally_of([1, 2]).state() | damage)


def test_importing_it_leaves_scipy_alone():
    code = "import sys, sims.metrics.tally; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


def measured_laws():
    """Laws that draw again from 10,000 blocks of `max-sum-min` in the paper's setting."""
    scores = [(snr_db, exact) for exact in (True, False) for snr_db in (5, 15, 25)]
    job = {"version": own_version(), "experiment": "{}", "files": [], "scores": scores}
    errors = run_task(job | {"first": 0, "count": 10_000})["errors"]
    for column, (snr_db, exact) in enumerate(scores):
        pool = np.array([block[column][0] for block in errors])  # the first user
        law = (lambda rng, n, pool=pool: rng.choice(pool, n), pool.mean() / BITS)
        yield f"{snr_db} dB, {'exact' if exact else 'counted'}", law


if __name__ == "__main__":  # the table in docs/statistics.md
    for name, law in [*LAWS.items(), *measured_laws()]:
        found = [coverage(law, blocks, 4000) for blocks in (5, 20, 200, 2000)]
        print(name, *(f"{ours:.1%} ({binomial:.0%})" for ours, binomial in found), sep=" | ")
