import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from sims.metrics.tally import Estimate, Tally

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


def test_many_well_behaved_blocks_give_students_interval():
    errors = np.random.default_rng(2).binomial(BITS, 0.2, 5000)
    expected = stats.ttest_1samp(errors / BITS, 0).confidence_interval()
    found = tally_of(errors).estimate()
    assert found.ber - found.low == pytest.approx(found.ber - expected.low, rel=0.02)
    assert found.high - found.ber == pytest.approx(expected.high - found.ber, rel=0.05)


def test_no_error_gives_the_binomial_bound_on_blocks_that_hold_a_burst():
    found = tally_of(np.zeros(200, int)).estimate()
    assert (found.ber, found.low) == (0, 0)
    burst_ber = np.sqrt(1 / BITS * 0.5)  # between one error and guessing
    assert found.high == pytest.approx(stats.beta.ppf(0.975, 1, 200) * burst_ber)


@pytest.mark.parametrize("blocks", [2, 10, 25, 200])
@pytest.mark.parametrize("spread", [0.02, 0.3, 10])
def test_the_upper_end_is_lowest_with_no_error_and_grows_with_counted_errors(blocks, spread):
    rng = np.random.default_rng(6)
    chances = rng.dirichlet(np.full(blocks, spread))
    added = [rng.multinomial(count, chances) for count in [0] + [1] * 150 + [5] * 60]
    tally = tally_of(np.cumsum(added, axis=0).T)  # each user has the last one's errors, and more
    highs = [tally.estimate(user).high for user in range(tally.users)]
    assert min(highs) == highs[0] < highs[-1]
    if blocks > 10:  # with fewer, one error can lower the estimated variance by more than it adds
        assert highs == sorted(highs)


def test_an_exact_ber_of_zero_looks_no_worse_than_a_tiny_one():
    tally = tally_of([[0, 1e-200, 1e-155, 1e-100, 1e-20, 1e-3]] + [[0.0] * 6] * 49)
    highs = [tally.estimate(user).high for user in range(6)]
    assert highs == sorted(highs)
    assert highs[0] > 0


@pytest.mark.parametrize(
    ("errors", "note"),
    [
        ([3], "one block"),
        ([0] * 50, "no error"),
        ([40, 35] + [1, 0] * 24, "fewer than 5 blocks"),
        ([1e-3] + [1e-9] * 49, "fewer than 5 blocks"),
    ],
)
def test_errors_that_cannot_support_an_interval_are_noted(errors, note):
    assert note in tally_of(errors).estimate().note
    assert not tally_of([4, 5, 3, 4, 5]).estimate().note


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
