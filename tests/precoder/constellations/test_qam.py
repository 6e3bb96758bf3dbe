"""Square QAM against its definition and the textbook, and the blind gain against the truth."""

import numpy as np
import pytest
from scipy.special import erfc

from precoder import demodulate, modulate, precode, safety_margin
from precoder.constellations.qam import Qam
from sdr.seeds import complex_normal
from sims.metrics.exact_ber import expected_errors

each_order = pytest.mark.parametrize("order", Qam.orders)


def textbook_ber(order, snr):
    """Cho and Yoon, IEEE Transactions on Communications 50(7), 2002, for Gray QAM in noise."""
    side, total = int(order**0.5), 0.0
    for k in range(1, side.bit_length()):
        for i in range(side - side // 2**k):
            turn = i * 2 ** (k - 1) / side
            weight = (-1) ** int(turn) * (2 ** (k - 1) - int(turn + 0.5))
            total += weight * erfc((2 * i + 1) * np.sqrt(1.5 * snr / (order - 1))) / side
    return total / np.log2(side)


@each_order
def test_points_have_unit_energy_and_neighbours_differ_in_one_bit(order):
    symbols = np.arange(order)
    points, labels = modulate(symbols, order, modulation="qam"), symbols ^ symbols >> 1
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    neighbours = np.isclose(abs(points[:, None] - points), np.sqrt(6 / (order - 1)))
    assert neighbours.sum() == 4 * (order - order**0.5)
    assert (np.bitwise_count(labels[:, None] ^ labels)[neighbours] == 1).all()


@each_order
def test_decisions_are_the_nearest_point_and_margins_their_distance(order):
    rng, points = np.random.default_rng(order), Qam(order).points
    received = complex_normal(rng, (300,))
    decided = demodulate(received, order, modulation="qam")
    assert (decided == abs(received[:, None] - points).argmin(axis=1)).all()
    margin = safety_margin(received, decided, order, modulation="qam")
    edges = Qam(order).boundaries(9)[: int(order**0.5) - 1, 0].real
    nearest = np.minimum(*(abs(x[:, None] - edges).min(1) for x in (received.real, received.imag)))
    assert margin == pytest.approx(nearest)
    assert (safety_margin(received, (decided + 1) % order, order, modulation="qam") < 0).all()


def test_4_qam_is_qpsk():
    assert modulate(range(4), 4, modulation="qam") == pytest.approx(modulate(range(4), 4))


@each_order
def test_exact_ber_is_the_textbooks_far_into_the_tail(order):
    symbols = np.arange(order)[:, None]
    snrs_db = 10 * np.log10(order) + np.array([-15, 0, 8, 18])
    clean = 0.5 * modulate(symbols, order, modulation="qam")
    errors = expected_errors(clean, symbols, order, snrs_db + 20 * np.log10(2), "qam")[:, 0]
    expected = [textbook_ber(order, 10 ** (db / 10)) for db in snrs_db]
    assert errors / (order * np.log2(order)) == pytest.approx(expected, rel=1e-9, abs=0)


@each_order
def test_exact_ber_is_the_mean_of_counting_on_distorted_points(order):
    rng, qam, snr_db = np.random.default_rng(order), Qam(order), 10 * np.log10(order)
    symbols = rng.integers(order, size=(20, 2))
    clean = qam.points[symbols] + order**-0.5 * complex_normal(rng, symbols.shape)
    noisy = clean + 10 ** (-snr_db / 20) * complex_normal(rng, (2000, 20, 2))
    counts = qam.bit_errors(noisy / 0.9, symbols).sum(axis=1)
    exact = qam.expected_errors(clean, symbols, [snr_db], np.full((1, 2), 0.9))[0]
    assert (abs(counts.mean(axis=0) - exact) < 4 * counts.std(axis=0) / 2000**0.5).all()


@pytest.mark.parametrize("push", [0, 0.6])
@pytest.mark.parametrize("order", Qam.orders[1:])
def test_the_blind_gain_costs_under_015_db_even_if_outer_points_move_out(order, push):
    rng, qam, users = np.random.default_rng(order), Qam(order), 60
    symbols, gains = rng.integers(order, size=(256, users)), rng.uniform(0.99, 1.01, users)
    rails = qam.points[symbols].view(float)
    outer, half_step = abs(rails) > 0.999 * rails.max(), np.sqrt(1.5 / (order - 1))
    rails += outer * np.sign(rails) * half_step * rng.uniform(0, push, rails.shape)
    clean, snr_db = rails.view(complex) * gains, 20 * np.log10(2.55 / half_step)
    noisy = clean + 10 ** (-snr_db / 20) * complex_normal(rng, clean.shape)
    blind = qam.expected_errors(clean, symbols, [snr_db + 0.15], qam.blind_gain(noisy)[None])
    assert blind.sum() < qam.expected_errors(clean, symbols, [snr_db], gains[None]).sum()
    assert qam.blind_gain(1e-9 * noisy) == pytest.approx(1e-9 * qam.blind_gain(noisy))


def test_a_user_who_hears_nothing_has_a_gain_of_zero():
    assert Qam(64).blind_gain(np.zeros((9, 1), complex)).tolist() == [0]


@pytest.mark.parametrize(
    ("order", "modulation", "message"),
    [(8, "qam", "QAM order must be 4, 16"), (64, "16qam", "make it 16"), (16, "apsk", "unknown")],
)
def test_a_constellation_that_does_not_exist_is_refused(order, modulation, message):
    with pytest.raises(ValueError, match=message):
        modulate([0], order, modulation=modulation)


@pytest.mark.parametrize("method", ["passive", "max-min", "max-sum-min", "block"])
def test_the_papers_methods_refuse_qam(method):
    with pytest.raises(ValueError, match=f"{method} does not work with QAM; use one of"):
        precode(np.ones((1, 1, 2)), [[0]], method, 16, modulation="qam")
