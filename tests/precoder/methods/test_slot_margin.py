"""passive, max-min and max-sum-min: against the paper's equations, HiGHS and brute force."""

import itertools
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from awkward import KINDS, rayleigh, side_margins
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_ber import papers_slot

from precoder import SlotPrecoder, precode
from precoder.api import packed_slots
from precoder.bits import to_bits, to_stream
from precoder.constellations.psk import ORDERS
from precoder.method import Options, Size
from precoder.methods.slot_margin import RULES
from precoder.registry import find_method
from precoder.solvers import highs, milp, simplex_engine
from precoder.solvers.slot_program import side_weights, slot_program, unit_scale

each_method = pytest.mark.parametrize("method", RULES)


def job(seed, taps=3, users=4, antennas=64, slots=32, order=8):
    rng = np.random.default_rng(seed)
    return rayleigh(rng, taps, users, antennas), rng.integers(0, order, (slots, users))


def window_objective(method, channel, symbols, sent, x, order):
    """The method's objective for sending x after `sent`, with nothing sent later."""
    slot = len(sent)
    end = slot + (1 if method == "passive" else len(channel))
    least = side_margins(channel, symbols[:end], [*sent, x], order)[slot:].min(axis=(1, 2))
    return least.sum() if method == "max-sum-min" else least.min()


@each_method
@pytest.mark.parametrize("solver", ["native", "highs"])
def test_bits_are_those_of_the_papers_equations(method, solver):
    channel, symbols = job(1, slots=8)
    sent = []
    for _ in symbols:
        sent.append(papers_slot(method, channel, symbols, sent, 8))
    np.testing.assert_array_equal(precode(channel, symbols, method, solver=solver), sent)


@each_method
def test_native_gives_the_bits_of_highs_in_the_papers_setting(method):
    same = []
    for seed in range(3):
        channel, symbols = job(seed, slots=256)
        sender = SlotPrecoder(channel, method)
        stream = np.concatenate([sender.feed(symbols), sender.finish()])
        reference = precode(channel, symbols, method, solver="highs")
        same.append(stream.view(float) == reference.view(float))
        assert sender.fallbacks == 0
    assert np.mean(same) >= 0.999


def check_objectives(method, channel, symbols, order, tolerance=2e-5):
    """Each slot's relaxed x is as good as HiGHS's. Returns the engine."""
    unit, rule = unit_scale(channel), RULES[method]
    engine, sent = simplex_engine.NativeEngine(rule, channel, order), []
    isi = np.zeros(channel.shape[:2], complex)
    size = np.abs(unit).sum(axis=2).max() * len(channel)

    def check(bits):
        window = symbols[len(sent) : len(sent) + rule.window(len(channel))]
        program = slot_program(unit, side_weights(order)[window], isi, rule.summed)
        ours, theirs = (
            window_objective(method, unit, symbols, sent, x.view(complex), order)
            for x in (engine.relaxed, highs.solve(program))
        )
        assert np.abs(engine.relaxed).max() <= 1
        assert ours == pytest.approx(theirs, abs=tolerance * size)
        np.testing.assert_array_equal(bits, engine.relaxed < 0)
        sent.append(to_stream(bits))
        isi[:-1] = (isi + unit @ sent[-1])[1:]

    for row in symbols:
        for bits in engine.push(row[None], False):
            check(bits)
    # Ending the block would give the rest at once, so ask the kernel for them one at a time.
    variables = len(engine.relaxed)
    for packed in np.empty((len(symbols) - len(sent), 1, (variables + 7) // 8), np.uint8):
        while simplex_engine._advance(engine._arena, symbols[:0], packed):
            engine._fall_back()
        check(np.unpackbits(packed, count=variables).view(bool))
    return engine


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=20)
@given(
    method=st.sampled_from(list(RULES)),
    taps=st.integers(1, 5),
    users=st.integers(1, 9),
    spare=st.sampled_from([0, 1, 7, 30, 60]),
    slots=st.integers(1, 6),
    order=st.sampled_from(ORDERS),
    seed=st.integers(0, 2**32),
)
def test_native_reaches_the_objective_of_highs(
    kind, method, taps, users, spare, slots, order, seed
):
    channel, symbols = job(seed, taps, users, users + spare, slots, order)
    channel = np.ascontiguousarray(KINDS[kind](channel))
    engine = check_objectives(method, channel, symbols, order)
    assert engine.fallbacks == 0 or kind == "user 200 dB down"


@each_method
def test_double_precision_is_exact_to_many_digits(method, monkeypatch):
    monkeypatch.setattr(simplex_engine, "SINGLE_ROWS", 0)
    assert check_objectives(method, *job(2, slots=8), 8, tolerance=1e-9).fallbacks == 0


@pytest.mark.parametrize(("taps", "users", "antennas"), [(3, 16, 256), (2, 3, 2100), (20, 7, 150)])
def test_large_programs(taps, users, antennas):
    channel, symbols = job(3, taps, users, antennas, slots=max(taps, 3))
    engine = simplex_engine.NativeEngine(RULES["max-sum-min"], channel, 8)
    engine.push(symbols[:taps], False)
    weights, silence = side_weights(8)[symbols[:taps]], np.zeros((taps, users))
    program = slot_program(unit_scale(channel), weights, silence, True)
    best = program.objective(highs.solve(program))
    assert program.objective(engine.relaxed) == pytest.approx(best, rel=1e-4)
    assert engine.fallbacks == 0


@each_method
def test_a_failed_certificate_goes_to_highs_and_is_counted(method, monkeypatch):
    channel, symbols = job(4, slots=10)
    expected = precode(channel, symbols, method)
    solved, solve = [], highs.solve
    monkeypatch.setattr(highs, "solve", lambda program: solved.append(1) or solve(program))
    monkeypatch.setattr(simplex_engine, "PIVOTS_PER_ROW", 0)
    sender = SlotPrecoder(channel, method)
    stream = np.concatenate([sender.feed(symbols[:4]), sender.feed(symbols[4:]), sender.finish()])
    np.testing.assert_array_equal(stream, expected)
    assert sender.fallbacks == len(solved) == 10
    sender = SlotPrecoder(channel, method)
    packed = b"".join(packed_slots(sender, symbols, 1))
    assert (packed, sender.fallbacks) == (np.packbits(to_bits(expected), axis=1).tobytes(), 10)


def test_a_long_call_returns_to_python_without_changing_the_bits(monkeypatch):
    channel, symbols = job(5, users=16, antennas=256, slots=60)
    sender = SlotPrecoder(channel)
    expected = np.concatenate([*map(sender.feed, symbols), sender.finish()])
    calls, advance = [], simplex_engine._advance
    monkeypatch.setattr(
        simplex_engine, "_advance", lambda *given: calls.append(1) or advance(*given)
    )
    np.testing.assert_array_equal(precode(channel, symbols), expected)
    assert len(calls) > 2


@each_method
@pytest.mark.parametrize("kind", ["rayleigh", "identical users", "square", "whole numbers"])
@pytest.mark.parametrize("solver", ["native", "highs"])
def test_scaling_the_channel_changes_nothing(method, kind, solver):
    channel, symbols = job(6, antennas=16, slots=64 if solver == "native" else 6)
    channel = KINDS[kind](channel)
    expected = precode(channel, symbols, method, solver=solver)
    for scale in (1e-6, 1e6, 1e-150, 1e150, 1e-300, 1e307):
        stream = precode(channel * scale, symbols, method, solver=solver)
        np.testing.assert_array_equal(stream, expected)


@given(
    method=st.sampled_from(list(RULES)),
    solver=st.sampled_from(["native", "highs"]),
    kind=st.sampled_from(list(KINDS)),
    taps=st.integers(1, 5),
    steps=st.lists(st.integers(0, 4), min_size=1, max_size=6),
)
def test_bits_do_not_depend_on_how_symbols_are_split(method, solver, kind, taps, steps):
    channel, symbols = job(7, taps, 3, 12, sum(steps))
    channel = KINDS[kind](channel)
    sender, pieces, fed = SlotPrecoder(channel, method, solver=solver), [], 0
    assert sender.delay == (0 if method == "passive" else taps - 1)
    for step in steps:
        pieces.append(sender.feed(symbols[fed : fed + step]))
        fed += step
        assert sum(map(len, pieces)) == max(fed - sender.delay, 0)
    stream = np.concatenate([*pieces, sender.finish()])
    np.testing.assert_array_equal(stream, precode(channel, symbols, method, solver=solver))


def test_any_layout_of_the_symbols_uses_the_one_compiled_kernel():
    channel, symbols = job(8)
    expected = precode(channel, symbols)
    frozen = symbols.copy()
    frozen.flags.writeable = False
    for same in (frozen, np.asfortranarray(symbols), symbols.astype(np.uint8), symbols.tolist()):
        np.testing.assert_array_equal(precode(np.asfortranarray(channel), same), expected)
    assert len(simplex_engine._advance.signatures) == 1


@each_method
def test_an_entry_that_cannot_matter_is_sent_as_plus_one(method):
    channel, symbols = job(9)
    assert (precode(KINDS["dead antenna"](channel), symbols, method)[:, 0] == 1 + 1j).all()
    assert (precode(0 * channel, symbols, method) == 1 + 1j).all()


def test_native_does_not_import_highs():
    code = (
        "import precoder, sys; precoder.precode([[[1j]]], [[0]]); print('highspy' in sys.modules)"
    )
    precode([[[1j]]], [[0]])  # so that the other process finds the kernel compiled
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@each_method
@pytest.mark.parametrize(("order", "kind"), [(2, "rayleigh"), (8, "rayleigh"), (4, "dead user")])
def test_exact_matches_brute_force(method, order, kind):
    channel, symbols = job(10, taps=2, users=2, antennas=4, slots=3, order=order)
    channel = KINDS[kind](channel)
    stream = precode(channel, symbols, method, order, "exact")
    candidates = np.array(list(itertools.product([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], repeat=4)))
    for slot, chosen in enumerate(stream):
        found, *others = (
            window_objective(method, channel, symbols, stream[:slot], x, order)
            for x in (chosen, *candidates)
        )
        assert found == pytest.approx(max(others), abs=1e-5)


@pytest.mark.parametrize("sizes", [{"antennas": 17}, {"antennas": 16, "users": 6}])
def test_exact_refuses_beyond_its_limit(sizes):
    with pytest.raises(ValueError, match="at most 16 antennas and 16 margins"):
        precode(*job(11, **sizes), solver="exact")


def test_exact_gives_up_at_its_time_limit(monkeypatch):
    monkeypatch.setattr(milp, "TIME_LIMIT_SECONDS", 1e-9)
    with pytest.raises(RuntimeError, match="time limit"):
        precode(*job(12, antennas=16), solver="exact")


@pytest.mark.parametrize(
    ("method", "powers_db", "expected"),
    [
        ("max-min", [0, -6, -12, -18], "last tap is about 18 dB under"),
        ("max-min", [0, 0, -np.inf], "last tap is zero"),
        ("max-min", [-18, 0, -1], None),
        ("max-min", [0], None),
        ("passive", [-10, 0, 0], "first tap is about 10 dB under"),
        ("passive", [0, -6, -12, -18], None),
        ("max-sum-min", [-18, 0, -18], None),
    ],
)
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_advice_names_a_weak_tap(method, powers_db, expected, scale):
    channel = np.ones((1, 2, 4), complex) * 10 ** (np.array(powers_db) / 20)[:, None, None]
    advice = find_method(method).advice(channel * scale)
    assert advice is None if expected is None else expected in advice


@each_method
def test_advice_names_a_user_with_no_channel(method):
    assert "user 0 has no channel" in find_method(method).advice(KINDS["dead user"](job(13)[0]))


@pytest.mark.parametrize("method", [*RULES, "block"])
@pytest.mark.parametrize("size", [Size(512, 8, 12, 3), Size(64, 2, 2, 600), Size(40, 20, 6, 7)])
def test_memory_estimate_covers_what_is_used(method, size):
    channel, symbols = job(14, size.taps, size.users, size.antennas, size.slots)
    precode(channel[:1], symbols[:1], method)
    tracemalloc.start()
    precode(channel, symbols, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (
        peak
        <= find_method(method).memory_bytes(size, Options(8, own={"solver": "native"}))
        <= 5 * peak
    )
