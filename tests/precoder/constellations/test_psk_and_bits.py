"""PSK points, decisions, labels and margins; the three forms of a one-bit stream."""

import numpy as np
import pytest

from precoder import demodulate, modulate, safety_margin
from precoder.bits import quantise, slot_bytes, to_bits, to_stream, unpack
from precoder.constellations.psk import ORDERS, Psk
from precoder.solvers.slot_program import side_weights

each_order = pytest.mark.parametrize("order", ORDERS)


@each_order
def test_each_point_lies_in_the_middle_of_its_sector(order):
    symbols = np.arange(order)
    points = modulate(symbols, order)
    np.testing.assert_allclose(np.abs(points), 1)
    for half_sectors, step in [(0, 0), (0.999, 0), (-0.999, 0), (1.001, 1), (-1.001, -1)]:
        turned = 1e-9 * points * np.exp(1j * half_sectors * np.pi / order)
        np.testing.assert_array_equal(demodulate(turned, order), (symbols + step) % order)


@each_order
def test_neighbours_differ_in_one_bit(order):
    distance, symbols = Psk(order).bit_distance, np.arange(order)
    assert (distance[symbols, (symbols + 1) % order] == 1).all()
    np.testing.assert_array_equal(distance == 0, np.eye(order))
    np.testing.assert_array_equal(distance.mean(axis=1), np.log2(order) / 2)


@each_order
def test_margin_is_the_signed_distance_to_the_nearer_edge(order):
    rng = np.random.default_rng(order)
    received, symbols = rng.standard_normal(1000).view(complex), rng.integers(0, order, 500)
    past_start = (received * np.exp(-2j * np.pi * symbols / order)).imag
    before_end = -(received * np.exp(-2j * np.pi * (symbols + 1) / order)).imag
    margin = safety_margin(received, symbols, order)
    np.testing.assert_allclose(margin, np.minimum(past_start, before_end), atol=1e-12)
    np.testing.assert_array_equal(margin > 0, demodulate(received, order) == symbols)
    sides = (side_weights(order)[symbols] * received[:, None]).real
    np.testing.assert_allclose(sides.min(axis=1), margin, atol=1e-12)


def test_zero_counts_as_plus_one():
    signal = np.array([[0, complex(-0.0, -0.0), complex(-1e-300, 2), complex(3, -4)]])
    assert quantise(signal).tolist() == [[1 + 1j, 1 + 1j, -1 + 1j, 1 - 1j]]
    assert to_bits(signal).astype(int).tolist() == [[0, 0, 0, 0, 1, 0, 0, 1]]


@pytest.mark.parametrize("antennas", [1, 3, 4, 5, 64])
@pytest.mark.parametrize("slots", [0, 1, 7])
def test_the_three_forms_agree(antennas, slots):
    bits = np.random.default_rng(antennas).random((slots, 2 * antennas)) < 0.5
    packed = np.packbits(bits, axis=1).tobytes()
    assert len(packed) == slots * slot_bytes(antennas)
    np.testing.assert_array_equal(unpack(packed, antennas), to_stream(bits))
    np.testing.assert_array_equal(to_bits(to_stream(bits)), bits)
