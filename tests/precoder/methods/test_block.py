"""block: against HiGHS, and against a dense program built from plain loops."""

import numpy as np
import pytest
from awkward import KINDS, rayleigh, side_margins
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from precoder import SlotPrecoder, precode, safety_margin
from precoder.constellations.psk import ORDERS
from precoder.method import Options
from precoder.methods import block
from precoder.solvers import interior_point


def job(seed, taps=3, users=4, antennas=64, slots=16, order=8):
    rng = np.random.default_rng(seed)
    return rayleigh(rng, taps, users, antennas), rng.integers(0, order, (slots, users))


def objective(channel, symbols, options):
    x = block.relaxed_block(channel, symbols, options)
    assert np.abs(x.view(float)).max() <= 1 + 1e-7
    margins = side_margins(channel, symbols, x, options.order)[options.warmup_slots :]
    return margins.min() + 0.03 * margins.mean()


@pytest.mark.parametrize("solver", ["native", "highs"])
@pytest.mark.parametrize("warmup", [0, 2, 4])
def test_objective_is_that_of_the_program_written_out(solver, warmup):
    channel, symbols = job(1, users=2, antennas=5, slots=6)
    units = np.eye(60).view(complex).reshape(60, 6, 5)
    rows = np.array([side_margins(channel, symbols, x, 8)[warmup:].ravel() for x in units]).T
    best = linprog(
        [*(-0.03 * rows.mean(axis=0)), -1],
        np.column_stack([-rows, np.ones(len(rows))]),
        np.zeros(len(rows)),
        bounds=[(-1, 1)] * 60 + [(None, None)],
    )
    found = objective(channel, symbols, Options(8, warmup_slots=warmup, own={"solver": solver}))
    assert found == pytest.approx(-best.fun, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(
    taps=st.integers(1, 5),
    users=st.integers(1, 5),
    spare=st.sampled_from([0, 1, 7, 20]),
    slots=st.integers(1, 7),
    warmup=st.integers(0, 3),
    order=st.sampled_from(ORDERS),
    seed=st.integers(0, 2**32),
)
def test_native_reaches_the_objective_of_highs(
    kind, taps, users, spare, slots, warmup, order, seed
):
    channel, symbols = job(seed, taps, users, users + spare, slots + warmup, order)
    channel = np.ascontiguousarray(KINDS[kind](channel))
    ours, theirs = (
        objective(channel, symbols, Options(order, warmup_slots=warmup, own={"solver": solver}))
        for solver in ("native", "highs")
    )
    assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-5)


def test_bits_are_those_of_highs_in_the_papers_setting():
    channel, symbols = job(2, slots=32)
    ours, theirs = (precode(channel, symbols, "block", solver=s) for s in ("native", "highs"))
    assert np.mean(ours.view(float) == theirs.view(float)) >= 0.999


@pytest.mark.parametrize("kind", KINDS)
def test_a_long_block_is_solved_whatever_the_scale(kind):
    channel, symbols = job(3, antennas=24, slots=128)
    channel = KINDS[kind](channel)
    expected = precode(channel, symbols, "block")
    for scale in (1e-6, 1e150):
        np.testing.assert_array_equal(precode(channel * scale, symbols, "block"), expected)


def test_a_warm_up_lifts_the_cap_that_the_cold_start_puts_on_the_margin():
    channel, symbols = job(4, slots=128)
    least = []
    for warmup in (0, 2):
        x = precode(channel, symbols, "block", warmup_slots=warmup)
        received = sum(x[2 - tap : 128 - tap] @ channel[tap].T for tap in range(3))
        least.append(np.quantile(safety_margin(received, symbols[2:], 8), 0.1))
    assert least[1] > 1.3 * least[0] > 0


def test_a_block_that_is_all_warm_up_is_still_sent():
    assert (precode(*job(5, slots=2), "block", warmup_slots=2) == 1 + 1j).all()


def test_the_array_may_be_worked_through_in_pieces(monkeypatch):
    channel, symbols = job(6, antennas=30)
    whole = objective(channel, symbols, Options(8))
    monkeypatch.setattr(block, "PRODUCTS_AT_ONCE", 78 * 7)
    assert objective(channel, symbols, Options(8)) == pytest.approx(whole, rel=1e-6)


def test_slot_by_slot_gives_everything_at_the_end():
    channel, symbols = job(7)
    sender = SlotPrecoder(channel, "block")
    assert sender.delay is None
    assert not any(len(sender.feed(row)) for row in symbols)
    np.testing.assert_array_equal(sender.finish(), precode(channel, symbols, "block"))


@pytest.mark.parametrize("iterations", [3, 0])
def test_an_answer_without_a_certificate_is_never_sent(monkeypatch, iterations):
    monkeypatch.setattr(interior_point, "MAX_ITERATIONS", iterations)
    with pytest.raises(RuntimeError, match="short of the optimum"):
        precode(*job(8), "block")


@pytest.mark.parametrize("sizes", [{"slots": 65}, {"slots": 40, "antennas": 256}])
def test_highs_refuses_a_large_block(sizes):
    with pytest.raises(ValueError, match="reference for short blocks"):
        precode(*job(9, **sizes), "block", solver="highs")
