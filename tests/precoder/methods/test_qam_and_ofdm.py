"""The baselines and bounds with QAM and with OFDM."""

import numpy as np
import pytest
from awkward import KINDS
from scipy.optimize import minimize
from scipy.special import ndtr
from scoring import ber, block, exact_ber, margins, received

from precoder import Ofdm, SlotPrecoder, modulate, precode
from precoder.bits import quantise
from precoder.method import Options
from precoder.methods.linear import zero_forcing
from precoder.methods.qcm import qcm
from precoder.methods.relaxed_limit import _splitting, relaxed_limit
from precoder.waveforms.single_carrier import SingleCarrier

OFDM = Ofdm(16, 10, prefix=3)


def by_subcarrier(channel, symbols, matrix):
    """Two OFDM symbols in time, from x[f] = matrix(H[f]) s[f] on each used subcarrier."""
    response = np.fft.fft(channel, 16, axis=0)
    spectra = np.zeros((2, 16, channel.shape[2]), complex)
    for row, point in enumerate(modulate(symbols, 16, modulation="qam")):
        at = [-5, -4, -3, -2, -1, 1, 2, 3, 4, 5][row % 10]
        spectra[row // 10, at] = matrix(response[at]) @ point
    samples = np.fft.ifft(spectra, axis=1, norm="ortho")
    return np.concatenate([samples[:, -3:], samples], axis=1).reshape(38, -1), spectra


def test_unquantised_zero_forcing_over_ofdm_gives_the_textbook_ber():
    channel, _ = block(0, users=4, antennas=12, taps=4)
    symbols = np.random.default_rng(0).permutation(80).reshape(20, 4) % 16  # each equally often
    options = Options(16, modulation="qam", waveform=OFDM)
    sent = zero_forcing(channel, symbols, options)
    gain = np.sqrt(32) / np.linalg.norm(by_subcarrier(channel, symbols, np.linalg.pinv)[1])
    points = modulate(symbols, 16, modulation="qam")
    np.testing.assert_allclose(received(channel, sent, options), gain * points, atol=1e-7)
    for snr_db in (0, 8, 14):
        q1, q3, q5 = ndtr(-np.array([1, 3, 5]) * gain * np.sqrt(10 ** (snr_db / 10) / 5))
        found = exact_ber(channel, symbols, sent, options, snr_db)
        assert found == pytest.approx((3 * q1 + 2 * q3 - q5) / 4, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "matrix"), [("zf", np.linalg.pinv), ("mf", lambda h: h.conj().T)]
)
def test_linear_methods_send_the_signs_of_their_formula_for_each_subcarrier(method, matrix):
    channel, symbols = block(1, 20, 16, users=2, antennas=6)
    sent = precode(channel, symbols, method, 16, modulation="qam", waveform=OFDM)
    assert np.array_equal(sent, quantise(by_subcarrier(channel, symbols, matrix)[0]))
    assert SlotPrecoder(channel, method, waveform=OFDM).delay is None


@pytest.mark.parametrize("ofdm", [Ofdm(8, 8, 2), Ofdm(32, 16, 2), Ofdm(2, 2, 2)])
def test_qcm_over_ofdm_descends_until_no_flip_gains_much(ofdm):
    channel, symbols = block(2, 2 * ofdm.subcarriers, 16, users=2, antennas=6)
    options = Options(16, 10, modulation="qam", waveform=ofdm)
    block_of, wanted = ofdm.operator(channel, len(symbols)), options.constellation.points[symbols]

    def cost(sent, gain=None):
        values = received(channel, sent, options)
        if gain is None:
            gain = np.vdot(values, wanted).real / (np.vdot(values, values).real + wanted.size / 10)
        return np.linalg.norm(wanted - gain * values) ** 2 + gain**2 * wanted.size / 10, gain

    costs = [cost(qcm(channel, symbols, options, sweeps))[0] for sweeps in range(5)]
    assert costs[1] < costs[0]
    assert np.diff(costs).max() <= 1e-9
    final = qcm(channel, symbols, options)
    lowest, gain = cost(final)
    parts = final.reshape(2, -1, 6)[:, 2:].copy().view(float).ravel()
    flipped = (parts * (1 - 2 * np.eye(len(parts)))).view(complex).reshape(len(parts), -1, 6)
    least = min(cost(block_of.transmit(signal), gain)[0] for signal in flipped)
    assert least >= lowest * (1 - 1e-9 if ofdm.subcarriers == ofdm.fft_size else 0.995)


@pytest.mark.parametrize(
    ("waveform", "order", "modulation", "snr_db"),
    [
        (SingleCarrier(), 16, "qam", 16),
        (Ofdm(6, 4, 2), 16, "qam", 13),
        (Ofdm(6, 4, 2), 4, "psk", 6),
    ],
)
def test_the_relaxed_limit_matches_a_general_optimiser(waveform, order, modulation, snr_db):
    channel, symbols = block(3, 4, order, users=2, antennas=6)
    channel[:, 1] *= 0.6
    options = Options(order, snr_db, modulation=modulation, waveform=waveform)
    operator, side = waveform.operator(channel, 4), int(np.sqrt(order))
    points = modulate(symbols, order, modulation=modulation)
    levels = np.round(points.view(float) / np.sqrt(1.5 / (order - 1)))

    def margins_of(sent):
        rails = received(channel, sent, options).view(float)
        sums = (rails * levels).reshape(4, 2, 2).sum(axis=(0, 2))
        gain = np.repeat(sums / (levels**2).reshape(4, 2, 2).sum(axis=(0, 2)), 2)
        lower, upper = rails - gain * (levels - 1), gain * (levels + 1) - rails
        both = np.concatenate([lower[levels > 1 - side], upper[levels < side - 1]])
        return both * np.sqrt(2 * 10 ** (snr_db / 10))

    units = np.eye(12 * operator.samples).view(complex).reshape(-1, operator.samples, 6)
    rows = np.array([margins_of(operator.transmit(unit)) for unit in units]).T

    def loss(x):
        m = rows @ x
        total = ndtr(-m).sum()
        return np.log(total), -rows.T @ np.exp(-(m**2) / 2) / np.sqrt(2 * np.pi) / total

    best = minimize(loss, np.zeros(len(units)), jac=True, bounds=[(-1, 1)] * len(units), tol=1e-12)
    found = relaxed_limit(channel, symbols, options)
    assert abs(found.view(float)).max() <= 1
    assert np.log(ndtr(-margins_of(found)).sum()) == pytest.approx(best.fun, abs=0.02)


@pytest.mark.parametrize(("order", "snr_db"), [(2, 0), (8, 12)])
def test_the_relaxed_limits_two_solvers_agree(order, snr_db):
    channel, symbols = block(4, 16, order, antennas=32)
    options = Options(order, snr_db)
    signals = [solve(channel, symbols, options) for solve in (relaxed_limit, _splitting)]
    one, other = (ber(margins(channel, symbols, x, order), snr_db, order) for x in signals)
    assert other == pytest.approx(one, rel=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["dead user", "user 20 dB down", "identical users", "no channel"])
def test_no_baseline_passes_the_limit_on_awkward_channels(kind):
    channel, symbols = block(5, 20, 16, antennas=32)
    channel = KINDS[kind](channel)
    options = Options(16, 12, modulation="qam", waveform=OFDM)
    limit = exact_ber(channel, symbols, relaxed_limit(channel, symbols, options), options, 12)
    for method in ("zf", "mf", "qcm", "squid"):
        sent = precode(channel, symbols, method, 16, snr_db=12, modulation="qam", waveform=OFDM)
        # Above a BER of 0.1, errors reach beyond the neighbouring levels and the limit is loose.
        assert limit <= (1.15 if limit > 0.1 else 1) * exact_ber(
            channel, symbols, sent, options, 12
        )


def test_squid_has_no_floor_with_64_qam_and_many_antennas():
    channel, symbols = block(6, 32, 64, antennas=256)
    options = Options(64, warmup_slots=2, modulation="qam")
    sent = precode(channel, symbols, "squid", 64, snr_db=40, warmup_slots=2, modulation="qam")
    assert exact_ber(channel, symbols, sent, options, 40) < 1e-30
