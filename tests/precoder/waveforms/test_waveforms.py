import subprocess
import sys

import numpy as np
import pytest

from precoder.waveforms.ofdm import Ofdm, band_filter
from precoder.waveforms.single_carrier import SingleCarrier

CASES = [
    (SingleCarrier(), 9, 0),
    (SingleCarrier(), 9, 3),
    (SingleCarrier(), 2, 0),
    (Ofdm(16, 10), 20, 0),
    (Ofdm(8, 8, prefix=8), 8, 0),
    (Ofdm(7, 7), 21, 0),
    (Ofdm(64, 20), 20, 0),
]


def gaussian(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def convolve(channel, slots):
    received = np.zeros((len(slots), channel.shape[1]), complex)
    for slot in range(len(slots)):
        for lag, tap in enumerate(channel[: slot + 1]):
            received[slot] += tap @ slots[slot - lag]
    return received


def matrix_of(operator):
    units = np.eye(operator.samples * 5, dtype=complex).reshape(-1, operator.samples, 5)
    return np.array([operator.apply(unit).ravel() for unit in units]).T


@pytest.mark.parametrize(("waveform", "rows", "warm"), CASES)
def test_the_operator_agrees_with_the_taps_in_time(waveform, rows, warm):
    channel, waveform = gaussian(0, 4, 2, 5), waveform.for_channel(4)
    operator = waveform.operator(channel, rows, warm)
    signal = gaussian(1, operator.samples, 5)
    sent = operator.transmit(signal)
    assert len(sent) == waveform.slots(rows)
    wanted = waveform.demodulate(convolve(channel, sent))
    wanted[:warm] = 0
    np.testing.assert_allclose(operator.apply(signal) * 10 ** (operator.gain_db / 20), wanted)


@pytest.mark.parametrize(("waveform", "rows", "warm"), CASES)
def test_the_adjoint_and_the_inverse_are_those_of_the_matrix(waveform, rows, warm):
    operator = waveform.operator(gaussian(2, 4, 2, 5), rows, warm)
    matrix, values = matrix_of(operator), gaussian(3, rows, 2)
    np.testing.assert_allclose(operator.adjoint(values).ravel(), matrix.conj().T @ values.ravel())
    solution = np.linalg.solve(matrix @ matrix.conj().T + 0.3 * np.eye(2 * rows), values.ravel())
    np.testing.assert_allclose(operator.inverse(0.3)(values).ravel(), matrix.conj().T @ solution)


@pytest.mark.parametrize(("waveform", "rows", "warm"), CASES)
def test_the_model_in_time_has_the_same_gradient(waveform, rows, warm):
    operator = waveform.operator(gaussian(4, 4, 2, 5), rows, warm)
    values = gaussian(5, rows, 2)
    errors, taps = operator.time_errors(values), operator.time_taps()
    length = errors.shape[1]
    errors = np.pad(
        errors, ((0, 0), (0, length), (0, 0)), "wrap" if operator.cyclic else "constant"
    )
    gradient = sum(errors[:, lag : lag + length] @ tap.conj() for lag, tap in enumerate(taps))
    np.testing.assert_allclose(gradient.reshape(-1, 5), operator.adjoint(values), atol=1e-9)


@pytest.mark.parametrize(("size", "used"), [(1024, 600), (512, 150), (64, 52), (4096, 200), (8, 2)])
def test_the_band_filter_passes_the_used_subcarriers(size, used):
    power = abs(np.fft.fft(band_filter(size, used), size)) ** 2
    assert 0.5 < power[Ofdm(size, used).used].min() <= power.max() < 1.1
    assert power[size // 2] < 0.1


def test_a_tone_lands_in_its_row_in_rising_frequency():
    ofdm = Ofdm(16, 6, prefix=3)
    time = np.arange(-3, 16)[:, None]
    tones = np.exp(2j * np.pi * time * np.array([-3, -2, -1, 1, 2, 3]) / 16)
    np.testing.assert_allclose(ofdm.demodulate(tones), 4 * np.eye(6), atol=1e-12)
    assert Ofdm(4, 4).frequencies.tolist() == [-2, -1, 0, 1]


def test_a_short_prefix_lets_the_last_symbol_leak_in():
    channel, ofdm = gaussian(6, 4, 2, 5), Ofdm(16, 10, prefix=2)
    operator = ofdm.operator(channel, 20)
    signal = gaussian(7, 32, 5)
    received = ofdm.demodulate(convolve(operator.taps, operator.transmit(signal)))
    assert abs(received - operator.apply(signal)).max() > 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ofdm(512), r"subcarriers must be from 2 to 512 \(the fft_size\)"),
        (lambda: Ofdm(64, 0), "subcarriers must be from 2"),
        (lambda: Ofdm(64, 51), "use 50 or 52"),
        (lambda: Ofdm(10**9), "fft_size must be from 2 to 32,768"),
        (lambda: Ofdm(64.0, 32), "whole number"),
        (lambda: Ofdm(64, 32, True), "whole number"),
        (lambda: Ofdm(64, 32, 65), "prefix must be from 0 to 64"),
        (lambda: Ofdm(64, 32, -1), "prefix must be from 0 to 64"),
        (lambda: Ofdm(8, 4).for_channel(10), "use a larger fft_size"),
        (lambda: Ofdm(8, 4, 1).slots(6), "multiple of the 4 subcarriers"),
        (lambda: Ofdm(8, 4).slots(4), "give prefix="),
        (lambda: Ofdm(8, 4, 1).demodulate(np.zeros((8, 2))), "9 slots for each OFDM symbol"),
    ],
)
def test_sizes_that_do_not_fit_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_waveforms_are_plain_values():
    assert len({Ofdm(np.int64(1024), 600, 9), Ofdm().for_channel(10), SingleCarrier()}) == 2


def test_importing_the_waveforms_loads_neither_scipy_nor_numba():
    code = (
        "import sys, precoder.waveforms.ofdm; sys.exit(bool({'scipy', 'numba'} & {*sys.modules}))"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
