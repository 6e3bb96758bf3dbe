import numpy as np
import pytest
from scipy.integrate import quad

from precoder import demodulate, modulate
from precoder.constellations.psk import ORDERS, Psk
from sdr.seeds import complex_normal
from sdr.simulation.simulator import add_noise
from sims.metrics.exact_ber import expected_errors


def test_textbook_8_psk():
    symbols = np.arange(8)[:, None]
    snrs_db = np.array([0, 5, 10]) + 10 * np.log10(3)  # from Eb/N0
    ber = expected_errors(modulate(symbols, 8), symbols, 8, snrs_db)[:, 0] / 24
    assert ber == pytest.approx([0.122692761, 0.031861441, 0.001011395], rel=5e-7)


@pytest.mark.parametrize("order", ORDERS)
def test_it_is_the_mean_of_counting(order):
    rng, repeats = np.random.default_rng(order), 3000
    symbols = rng.integers(order, size=(20, 3))
    clean = modulate(symbols, order) + 2 / order * complex_normal(rng, symbols.shape)
    for snr_db in (-5, 20 * np.log10(order) - 8):
        noise = complex_normal(rng, (20, repeats, 3))
        samples = add_noise(clean[:, None], noise, snr_db)
        counts = Psk(order).bit_errors(samples, symbols[:, None]).sum(axis=0)
        exact = expected_errors(clean, symbols, order, [snr_db])[0]
        assert (abs(counts.mean(axis=0) - exact) < 4 * counts.std(axis=0) / repeats**0.5).all()


def by_integration(sample, symbol, order, snr_db):
    """Sector by sector, from Pawula's integral for the chance that the phase passes an edge."""

    def beyond(psi):
        depth = abs(sample) ** 2 * 10 ** (snr_db / 10) * np.sin(psi) ** 2
        area = quad(lambda t: np.exp(-depth / np.sin(t) ** 2), 0, np.pi - psi, epsabs=0)[0]
        return area / (2 * np.pi)

    wrong = Psk(order).bit_distance[symbol]
    edges = np.angle(np.exp(2j * np.pi * np.arange(order) / order) / sample)
    steps = np.sign(edges) * (wrong - np.roll(wrong, 1))
    return wrong[demodulate(sample, order)] + steps @ [beyond(abs(psi)) for psi in edges]


@pytest.mark.parametrize("order", ORDERS)
def test_the_far_tail_keeps_its_relative_accuracy(order):
    rng, least = np.random.default_rng(order), 1
    for turn in (-0.3, 0.1, 0.7, 2.6):  # in half-sectors; the last lies in a wrong sector
        symbol = rng.integers(order)
        sample = modulate(symbol, order) * np.exp(1j * turn * np.pi / order)
        snrs_db = np.array([-10, 10, 22]) - 20 * np.log10(np.sin(np.pi / order))
        found = expected_errors(np.array([[sample]]), np.array([[symbol]]), order, snrs_db)[:, 0]
        expected = [by_integration(sample, symbol, order, snr_db) for snr_db in snrs_db]
        assert found == pytest.approx(expected, rel=1e-7, abs=0)
        least = min(least, *expected)
    assert 0 < least < 1e-50


@pytest.mark.parametrize("order", ORDERS)
def test_the_origin_is_a_guess_and_an_edge_is_half_a_bit(order):
    edges = np.arange(order)[None]
    origin = expected_errors(np.zeros((1, order), complex), edges, order, [-300, 0, 300])
    assert origin == pytest.approx(np.full((3, order), np.log2(order) / 2))
    on_edge = expected_errors(np.exp(2j * np.pi * edges / order), edges, order, [60])
    assert on_edge == pytest.approx(np.full((1, order), 0.5))
