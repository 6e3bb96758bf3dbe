import numpy as np
import pytest
from awkward import KINDS
from scipy.optimize import lsq_linear, minimize, minimize_scalar
from scipy.special import ndtr
from scoring import ber, block, dense, margins

from precoder import SlotPrecoder, modulate, precode
from precoder.bits import quantise
from precoder.method import Options
from precoder.methods.linear import zero_forcing
from precoder.methods.qcm import qcm
from precoder.methods.relaxed_limit import relaxed_limit
from precoder.methods.squid import ITERATIONS, clip_level, relaxed, squid
from precoder.waveforms.single_carrier import Convolution

SMALL = {"users": 2, "antennas": 6}
DESIGN_SNRS = (10, 20, 30, 50, 100, 300)


@pytest.mark.parametrize(("slots", "warm"), [(1, 0), (2, 0), (9, 0), (9, 2), (9, 5)])
def test_zero_forcing_is_the_pseudoinverse_at_one_bit_power(slots, warm):
    channel, symbols = block(0, slots, **SMALL)
    wanted = np.linalg.pinv(dense(channel, slots)[2 * warm :]) @ modulate(symbols[warm:], 8).ravel()
    wanted = wanted.reshape(slots, -1) * np.sqrt(2 * wanted.size) / np.linalg.norm(wanted)
    ideal = zero_forcing(channel, symbols, Options(8, warmup_slots=warm))
    np.testing.assert_allclose(ideal, wanted, atol=1e-7)
    sent, used = precode(channel, symbols, "zf", warmup_slots=warm), abs(wanted) > 1e-6
    assert np.array_equal(sent[used], quantise(wanted)[used])


@pytest.mark.parametrize("kind", ["zero first tap", "dead user", "identical users"])
def test_zero_forcing_without_full_rank_is_least_squares(kind):
    channel, symbols = block(1, 8, users=3, antennas=8)
    channel = KINDS[kind](channel)
    wanted = np.linalg.pinv(dense(channel, 8)) @ modulate(symbols, 8).ravel()
    found = zero_forcing(channel, symbols, Options(8)).ravel()
    np.testing.assert_allclose(
        found / np.linalg.norm(found), wanted / np.linalg.norm(wanted), atol=1e-4
    )


@pytest.mark.parametrize("slots", [1, 2, 9])
def test_the_matched_filter_is_the_adjoint_and_runs_slot_by_slot(slots):
    channel, symbols = block(2, slots, **SMALL)
    wanted = dense(channel, slots).conj().T @ modulate(symbols, 8).ravel()
    sender = SlotPrecoder(channel, "mf")
    sent = np.concatenate([*map(sender.feed, symbols), sender.finish()])
    assert np.array_equal(sent, quantise(wanted.reshape(slots, -1)))
    assert np.array_equal(sent, precode(channel, symbols, "mf"))


@pytest.mark.parametrize("warm", [0, 2])
def test_qcm_descends_to_a_point_that_no_flip_improves(warm):
    channel, symbols = block(3, 10, **SMALL)
    matrix = dense(channel, 10)[2 * warm :] / np.sqrt(12)
    wanted, options = modulate(symbols[warm:], 8).ravel(), Options(8, snr_db=10, warmup_slots=warm)

    def cost(signal, gain=None):
        received, noise = matrix @ signal.ravel(), len(wanted) / 10
        if gain is None:
            gain = np.vdot(received, wanted).real / (np.vdot(received, received).real + noise)
        return np.linalg.norm(wanted - gain * received) ** 2 + gain**2 * noise, gain

    costs = [cost(qcm(channel, symbols, options, sweeps))[0] for sweeps in range(8)]
    assert costs[1] < costs[0]
    assert np.diff(costs).max() <= 1e-12
    final = qcm(channel, symbols, options).view(float).ravel()
    lowest, gain = cost(final.view(complex))
    for flip in 1 - 2 * np.eye(len(final)):
        assert cost((final * flip).view(complex), gain)[0] >= lowest - 1e-12


@pytest.mark.parametrize("guess", [0, 0.5, 100])
@pytest.mark.parametrize("weight", [1e-3, 1, 1e3])
def test_the_clip_level_is_that_of_the_sorting_formula(weight, guess):
    values = np.random.default_rng(4).standard_normal(500)
    wanted = (np.sort(abs(values))[::-1].cumsum() / (np.arange(1, 501) + 2 * weight)).max()
    assert clip_level(values, weight, float(guess)) == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize("snr", [0.3, 10, 100])
def test_squid_converges_to_the_optimum_of_its_program(snr):
    channel, symbols = block(5, 5, **SMALL)
    system, wanted = Convolution(channel, 5), modulate(symbols, 8)
    matrix, penalty = dense(system.taps, 5), 2 * 6 * 2 * 5 / snr

    def cost(parts, peak):
        return (
            np.linalg.norm(wanted.ravel() - matrix @ parts.view(complex)) ** 2 + penalty * peak**2
        )

    real = np.array([(matrix @ unit.view(complex)).view(float) for unit in np.eye(60)]).T

    def least_cost(peak):
        fit = lsq_linear(real, wanted.ravel().view(float), (-peak, peak), "bvls", tol=1e-14)
        return cost(fit.x, peak)

    best = minimize_scalar(least_cost, bounds=(1e-6, 9), options={"xatol": 1e-9}).fun
    for iterations, tolerance in ((ITERATIONS, 0.03), (1000, 1e-4)):
        found = relaxed(system, wanted, snr, iterations).view(float).ravel()
        assert cost(found, abs(found).max()) == pytest.approx(best, rel=tolerance)


@pytest.mark.parametrize("snr_db", [5, 20])
def test_ten_times_the_iterations_gain_squid_little(snr_db):
    options, rates = Options(8, snr_db=snr_db, warmup_slots=2), []
    for iterations in (ITERATIONS, 10 * ITERATIONS):
        blocks = [block(seed) for seed in range(3)]
        found = [margins(h, s, squid(h, s, options, iterations))[2:] for h, s in blocks]
        rates.append(ber(np.array(found), 5))
    assert rates[0] < 1.1 * rates[1]


def test_squid_does_not_get_worse_as_its_design_snr_rises():
    channel, symbols = block(0)
    sent = [precode(channel, symbols, "squid", snr_db=db, warmup_slots=2) for db in DESIGN_SNRS]
    usual, *others = (margins(channel, symbols, signal)[2:] for signal in sent)
    for found in others:
        assert found.min() > 0.85 * usual.min()
        assert ber(found, 7) < 1.15 * ber(usual, 7)


@pytest.mark.parametrize(
    ("method", "published"), [("squid", 0.0335), ("zf", 0.0496), ("mf", 0.0687)]
)
def test_flat_channels_give_the_ber_of_the_squid_authors_program(method, published):
    # github.com/quantizedmassivemimo/1bit_precoding at 64 x 4, 8-PSK, 0 dB: one slot a draw.
    blocks = [block(seed, 1, taps=1) for seed in range(400)]
    found = [margins(h, s, precode(h, s, method, snr_db=0)) for h, s in blocks]
    assert ber(np.array(found), 0) == pytest.approx(published, rel=0.06)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["zf", "mf", "qcm", "squid"])
def test_awkward_channels_at_any_scale_give_a_useful_signal(method, kind):
    channel, symbols = block(6, 12, antennas=32)
    channel = KINDS[kind](channel)
    for scale, snr_db in ((1e-200, -300), (1e200, 300), (1e-6, 130)):
        sent = precode(channel * scale, symbols, method, snr_db=snr_db)
        assert margins(channel, symbols, sent).mean() > 0 or kind == "no channel"


@pytest.mark.parametrize(("snr_db", "warm"), [(0, 0), (12, 0), (12, 2)])
def test_the_relaxed_limit_matches_a_general_optimiser(snr_db, warm):
    channel, symbols = block(7, 5, 4, **SMALL)
    units = np.eye(60).view(complex).reshape(60, 5, 6)
    rows = np.array([margins(channel, symbols, unit, 4)[warm:].ravel() for unit in units]).T
    rows *= np.sqrt(2 * 10 ** (snr_db / 10))

    def loss(x):
        m = rows @ x
        total = ndtr(-m).sum()
        return np.log(total), -rows.T @ np.exp(-(m**2) / 2) / np.sqrt(2 * np.pi) / total

    best = minimize(loss, np.zeros(60), jac=True, bounds=[(-1, 1)] * 60, tol=1e-12).fun
    found = relaxed_limit(channel, symbols, Options(4, snr_db=snr_db, warmup_slots=warm))
    assert abs(found.view(float)).max() <= 1
    assert loss(found.view(float).ravel())[0] == pytest.approx(best, abs=3e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"all ones"}))  # it needs margins above 0
def test_no_one_bit_method_passes_the_relaxed_limit(kind):
    channel, symbols = block(8, 12, 4, antennas=32)
    channel = KINDS[kind](channel)
    best = relaxed_limit(channel, symbols, Options(4, snr_db=6))
    limit = ber(margins(channel, symbols, best, 4), 6, 4)
    for method in ("qcm", "squid"):
        sent = precode(channel, symbols, method, 4, snr_db=6)
        assert limit <= 1.001 * ber(margins(channel, symbols, sent, 4), 6, 4)
