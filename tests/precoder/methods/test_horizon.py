import itertools
import tracemalloc

import numpy as np
import pytest
from awkward import KINDS, rayleigh
from hypothesis import given
from hypothesis import strategies as st
from scoring import ber, block, margins

import precoder.methods.horizon
from precoder import SlotPrecoder, precode
from precoder.method import Options, Size
from precoder.methods.relaxed_limit import relaxed_limit
from sims.metrics.exact_ber import expected_errors


def horizon(channel, symbols, **options):
    return precode(channel, symbols, "horizon", **options)


def scored(blocks, method="horizon", order=8, **options):
    """Side margins, [block, slot, user, side]."""
    return np.array(
        [margins(h, s, precode(h, s, method, order, **options), order) for h, s in blocks]
    )


@pytest.mark.parametrize("antennas", [12, 64])
@pytest.mark.parametrize(("lookahead", "delay"), [(None, 2), (0, 0), (1, 1), (8, 8)])
def test_symbols_beyond_the_lookahead_change_no_earlier_output(lookahead, delay, antennas):
    channel, symbols = block(0, 30, antennas=antennas)
    sent = horizon(channel, symbols, lookahead=lookahead)
    assert SlotPrecoder(channel, "horizon", lookahead=lookahead).delay == delay
    unchanged = 0
    for cut in range(delay + 1, 30, 4):
        changed = np.concatenate([symbols[:cut], (symbols[cut:] + 3) % 8])
        for other in (changed, symbols[:cut]):  # nor does the block's end
            early = horizon(channel, other, lookahead=lookahead)[: cut - delay]
            assert np.array_equal(early, sent[: cut - delay])
        if delay <= 2:  # and the look-ahead is really used
            other = horizon(channel, changed, lookahead=lookahead)
            unchanged += np.array_equal(other[cut - delay], sent[cut - delay])
    assert unchanged <= (1 if antennas == 12 else 0)  # 24 signs can stay the best by chance


@given(st.lists(st.integers(0, 20), max_size=8), st.integers(0, 24), st.integers(1, 4))
def test_bits_do_not_depend_on_how_symbols_are_split(cuts, lookahead, taps):
    channel, symbols = block(1, 20, taps=taps, antennas=24, users=3)
    sender = SlotPrecoder(channel, "horizon", lookahead=lookahead)
    pieces = [sender.feed(piece) for piece in np.split(symbols, sorted(cuts))]
    assert sum(map(len, pieces)) == max(20 - lookahead, 0)
    whole = horizon(channel, symbols, lookahead=lookahead)
    assert np.array_equal(np.concatenate([*pieces, sender.finish()]), whole)


def test_pausing_for_interrupts_changes_no_bit(monkeypatch):
    channel, symbols = block(2, 20)
    whole = horizon(channel, symbols, lookahead=5)
    monkeypatch.setattr(precoder.methods.horizon, "_PRODUCTS_PER_CALL", 1)
    assert np.array_equal(horizon(channel, symbols, lookahead=5), whole)


@pytest.mark.parametrize("scale", [1e-200, 3e-7, 0.37, 1e5, 1e200])
def test_the_channels_scale_changes_no_bit(scale):
    channel, symbols = block(3)
    assert np.array_equal(horizon(scale * channel, symbols), horizon(channel, symbols))


def test_a_given_snr_counts_the_channels_gain():
    channel, symbols = block(3)
    told = horizon(channel, symbols, snr_db=-5)
    assert np.array_equal(horizon(channel / 1000, symbols, snr_db=55), told)
    assert not np.array_equal(horizon(channel, symbols), told)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_channels_get_margins_where_they_can_be_had(kind):
    channel, symbols = block(4)
    channel = KINDS[kind](channel)
    for options in ({"lookahead": 0}, {"snr_db": -300}, {"snr_db": 300}, {}):
        sent = horizon(channel, symbols, **options)
        assert set(sent.view(float).ravel()) <= {-1, 1}
    least = margins(channel, symbols, sent)[2:].min(axis=(0, 2))
    if kind in ("dead user", "user 200 dB down"):
        assert least[1:].min() > 0.9  # the others share all the power
    elif kind in ("identical users", "collinear taps", "square"):  # no signal serves every slot
        blocks = [(channel, symbols)]
        assert ber(scored(blocks), 12) < ber(scored(blocks, "max-sum-min"), 12)
    elif kind not in ("all ones", "no channel"):
        assert least.min() > 0


@pytest.mark.parametrize(
    ("order", "snr_db", "sizes"),
    [
        (8, 8, {}),
        (2, -1, {}),
        (16, 14, {}),
        (8, 8, {"taps": 1}),
        (8, 3, {"users": 1, "antennas": 33, "taps": 2}),
        (8, 9, {"users": 3, "antennas": 37, "taps": 5}),
        (8, 9, {"users": 9, "antennas": 130, "taps": 2}),
    ],
)
def test_a_long_lookahead_comes_near_the_limit_and_never_passes_it(order, snr_db, sizes):
    channel, symbols = block(5, 96, order, **sizes)
    warm = len(channel) - 1
    best = relaxed_limit(channel, symbols, Options(order, snr_db=snr_db, warmup_slots=warm))
    limit = ber(margins(channel, symbols, best, order)[warm:], snr_db, order)
    ours = scored([(channel, symbols)], order=order, lookahead=12, warmup_slots=warm)[:, warm:]
    assert ber(ours, snr_db + 0.3, order) < limit < ber(ours, snr_db, order)


@pytest.mark.parametrize(("lookahead", "all_db", "steady_db"), [(2, 8.1, 7.5), (8, 7.8, 7.1)])
def test_the_snr_for_a_ber_of_1e_4_in_the_papers_setting(lookahead, all_db, steady_db):
    found = scored([block(seed, 256) for seed in range(60)], lookahead=lookahead)
    assert ber(found, all_db) < 1e-4
    assert ber(found[:, 2:], steady_db) < 1e-4


@pytest.mark.parametrize("powers_db", [(0, 0, 0), (0, -6, -12, -18), (-10, 0, -11)])
def test_it_leads_every_baseline_at_10_db(powers_db):
    powers = 10 ** (np.array(powers_db) / 10)
    shape = np.sqrt(powers / powers.mean())[:, None, None]
    blocks = [(h * shape, s) for h, s in (block(n, 128, taps=len(shape)) for n in range(3))]
    warm = len(shape) - 1

    def rate(method, **options):
        return ber(scored(blocks, method, warmup_slots=warm, **options)[:, warm:], 10)

    others = [rate(name, snr_db=design) for name in ("qcm", "squid") for design in (0, 5, 10)]
    assert rate("horizon") < min(rate("max-sum-min"), *others)


def test_each_step_of_lookahead_helps_and_none_still_beats_passive():
    blocks = [block(seed, 128) for seed in range(3)]
    rates = [ber(scored(blocks, lookahead=ahead)[:, 2:], 12) for ahead in (0, 1, 2)]
    assert ber(scored(blocks, "passive")[:, 2:], 12) > rates[0] > rates[1] > rates[2]
    assert ber(scored(blocks, lookahead=0), 20) < 1e-6


@pytest.mark.parametrize("warm", [2, 20])
@pytest.mark.parametrize("lookahead", [0, 1, 2])
def test_leaving_slots_out_does_not_harm_those_that_follow(lookahead, warm):
    blocks = [block(seed, warm + 4) for seed in range(30)]
    plain, told = (scored(blocks, lookahead=lookahead, warmup_slots=n)[:, warm:] for n in (0, warm))
    assert ber(told, 8) < 1.2 * ber(plain, 8)


def test_a_given_snr_stops_a_hopeless_user_from_taking_the_power():
    channel, symbols = block(6)
    blocks = [(KINDS["user 20 dB down"](channel), symbols)]
    assert ber(scored(blocks, snr_db=5), 5) < 0.6 * ber(scored(blocks), 5)


def test_a_small_slot_comes_close_to_brute_force():
    signals = np.array(list(itertools.product([-1.0, 1.0], repeat=12))).view(complex)
    ours = best = 0
    for seed in range(30):
        channel, symbols = block(seed, 1, 4, taps=1, users=2, antennas=6)
        every = margins(channel, symbols.repeat(len(signals), 0), signals, 4)
        best += every.min(axis=(1, 2)).max()
        ours += scored([(channel, symbols)], order=4).min()
    assert 0.97 * best < ours <= best + 1e-9


def test_a_lookahead_longer_than_the_window_only_delays_the_output():
    channel, symbols = block(7, 60, antennas=16, users=2)
    sender = SlotPrecoder(channel, "horizon", lookahead=50)
    early = sender.feed(symbols)
    assert len(early) == 10
    assert np.array_equal([*early, *sender.finish()], horizon(channel, symbols, lookahead=24))


def test_memory_does_not_grow_with_the_block():
    channel, symbols = block(8, 200, antennas=16, users=2)
    sender, sizes = SlotPrecoder(channel, "horizon"), []
    sender.feed(symbols[:8])
    tracemalloc.start()
    for _ in range(3):
        for row in symbols:
            sender.feed(row)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 8 * len(symbols)


@pytest.mark.parametrize(
    ("antennas", "users", "taps", "lookahead"),
    [(64, 4, 3, None), (4, 1, 1, 256), (2048, 2, 2, 0), (64, 4, 40, None), (96, 48, 1, None)],
)
def test_the_memory_estimate_is_an_upper_bound(antennas, users, taps, lookahead):
    channel, _ = block(9, 1, antennas=antennas, users=users, taps=taps)
    method, options = precoder.methods.horizon.HORIZON, Options(8, own={"lookahead": lookahead})
    tracemalloc.start()
    method.engine(channel, options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < method.memory_bytes(Size(antennas, users, taps, 0), options) < 10 * peak


def test_precursor_taps_and_faint_tails_cost_little_against_the_limit():
    rng = np.random.default_rng(10)
    delays, amplitudes = np.array([6.0, 6.4, 7.7, 10.5]), np.array([0.8, 0.45, 0.35, 0.2])
    paths = rayleigh(rng, taps=4) * 2 * amplitudes[:, None, None]
    channel = np.einsum("lp,pkn->lkn", np.sinc(np.arange(18)[:, None] - delays), paths)
    symbols, warm = rng.integers(8, size=(17 + 48, 4)), 17
    best = relaxed_limit(channel, symbols, Options(8, snr_db=7, warmup_slots=warm))
    limit = ber(margins(channel, symbols, best)[warm:], 7)
    assert ber(scored([(channel, symbols)], warmup_slots=warm)[:, warm:], 7.4) < limit


def qam_ber(blocks, order, snr_db, method="horizon", **options):
    """The exact BER in steady state, with the least-squares gain."""
    errors = bits = 0
    for channel, symbols in blocks:
        warm = len(channel) - 1
        sent = precode(
            channel, symbols, method, order, modulation="qam", warmup_slots=warm, **options
        )
        paths = (sent[warm - lag : len(sent) - lag] @ tap.T for lag, tap in enumerate(channel))
        clean = sum(paths) / np.sqrt(2 * channel.shape[2])
        errors += expected_errors(clean, symbols[warm:], order, [snr_db], "qam").sum()
        bits += clean.size * np.log2(order)
    return errors / bits


@pytest.mark.parametrize(
    ("order", "lookahead", "snr_db"),
    [(16, 2, 9.7), (16, 8, 9.3), (64, 2, 17.0), (64, 8, 16.3), (256, 8, 28)],
)
def test_the_snr_for_a_ber_of_1e_4_with_qam(order, lookahead, snr_db):
    blocks = [block(seed, 256, order) for seed in range(4)]
    assert qam_ber(blocks, order, snr_db, lookahead=lookahead) < 1e-4


def test_qam_is_causal_however_the_symbols_are_fed():
    channel, symbols = block(11, 24, 16)
    sent = horizon(channel, symbols, order=16, modulation="qam")
    sender = SlotPrecoder(channel, "horizon", 16, modulation="qam")
    assert np.array_equal(np.concatenate([sender.feed(row) for row in symbols[:14]]), sent[:12])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_qam_on_awkward_channels_is_received_where_it_can_be(kind):
    channel, symbols = block(4, 48, 16)
    channel = KINDS[kind](channel)
    for options in ({"lookahead": 0}, {"snr_db": -300}, {"snr_db": 300}, {}):
        sent = horizon(channel, symbols, order=16, modulation="qam", warmup_slots=2, **options)
    hopeless = ("identical users", "collinear taps", "square", "all ones", "no channel")
    if kind not in hopeless:
        served = np.s_[1:] if kind in ("dead user", "user 200 dB down") else np.s_[:]
        received = sum(sent[2 - lag : 48 - lag] @ tap[served].T for lag, tap in enumerate(channel))
        qam = Options(16, modulation="qam").constellation
        gains = qam.fitted_gain(received, symbols[2:, served])
        assert np.array_equal(qam.decide(received / gains), symbols[2:, served])


def test_the_gain_backs_off_where_one_tap_holds_the_power():
    """Such a channel cannot borrow power from other slots, however long the window is."""
    shape = np.array([0.01, 1, 0.01, 0.01, 0.01, 0.01])[:, None, None] * np.sqrt(6)
    blocks = [(h * shape, s) for h, s in (block(n, 256, 16, taps=6) for n in range(3))]
    assert qam_ber(blocks, 16, 14) < 1e-5
