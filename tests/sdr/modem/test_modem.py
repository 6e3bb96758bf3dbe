import numpy as np
import pytest
from scipy.signal import czt

from sdr.modem import frame, sync
from sdr.modem.receiver import MissedBurst, capture_length, demodulate
from sdr.seeds import complex_normal


def one_bit(count, antennas=1):
    return np.random.default_rng(count).choice([-1.0, 1.0], (antennas, 2 * count)).view(complex)


def heard(
    payload, number=7, start=0.0, ppm=0.0, offset=0.0, paths=((0, 1),), snr_db=None, antenna=0
):
    """A capture, from the Fourier series of the burst at the receiver's own sampling times."""
    period = frame.modulate(payload, number)[antenna].astype(complex)
    size, count = len(period), capture_length(payload.shape[1])
    frequency = np.arange(size) / size  # the signal lies between 0 and a half
    response = sum(gain * np.exp(2j * np.pi * frequency * (start - lag)) for lag, gain in paths)
    step = np.exp(2j * np.pi * (1 + ppm * 1e-6) / size)
    signal = czt(np.fft.fft(period) * response / size, count, step)
    signal *= np.exp(2j * np.pi * offset * np.arange(count) + 1j)
    if snr_db is not None:  # a quarter of the noise falls in the signal's band
        signal += 2 * 10 ** (-snr_db / 20) * complex_normal(np.random.default_rng(1), (count,))
    return (300 * signal + (40 - 25j))[None].astype(np.complex64)


def evm(burst, payload):
    return np.sqrt(np.mean(np.abs(burst.payload - payload[0]) ** 2) / 2)


@pytest.mark.parametrize("count", [1, 256, 257, 16_384])
def test_any_length_comes_back(count):
    payload = one_bit(count)
    assert evm(demodulate(heard(payload, start=1234.37), count, 7), payload) < 0.004


def test_any_start_is_found():
    payload = one_bit(100)
    period = frame.frame_for(100).samples
    # The second group puts the preamble at the very edges of the search.
    for start in [*np.linspace(0, period, 23), *(period - 1472 + np.arange(-12, 12, 1.3))]:
        assert evm(demodulate(heard(payload, start=start), 100, 7), payload) < 0.004


@pytest.mark.parametrize(("ppm", "offset"), [(50, 0.015), (-50, -0.015), (190, 0.08), (0, -0.08)])
def test_carrier_and_clock_offsets_are_measured_and_removed(ppm, offset):
    payload = one_bit(16_384)
    burst = demodulate(heard(payload, start=9.5, ppm=ppm, offset=offset), 16_384, 7)
    assert evm(burst, payload) < 0.006
    assert burst.clock_offset * 1e6 == pytest.approx(ppm, abs=0.5)
    assert burst.carrier_offset == pytest.approx(offset + 0.25 * ppm * 1e-6, abs=1e-6)


@pytest.mark.parametrize("paths", [((0, 1), (5.3, 0.5j)), ((0, 0.4), (3, 1), (9, -0.3))])
def test_echoes_are_equalised(paths):
    payload = one_bit(2000)
    assert evm(demodulate(heard(payload, paths=paths, offset=0.01), 2000, 7), payload) < 0.01


def test_an_echo_that_nulls_a_frequency_raises_the_evm_but_loses_no_burst():
    for count in range(16_380, 16_384):
        payload = one_bit(count)
        assert evm(demodulate(heard(payload, paths=((0, 1), (4, 1j))), count, 7), payload) < 0.2


def test_wandering_phase_is_tracked():
    payload = one_bit(16_384)
    capture = heard(payload)
    capture *= np.exp(1j * np.sin(2 * np.pi * np.arange(capture.shape[1]) / 50_000))
    assert evm(demodulate(capture, 16_384, 7), payload) < 0.01


@pytest.mark.parametrize("snr_db", [8, 15, 30])
def test_noise_is_neither_hidden_nor_raised_by_a_decibel(snr_db):
    payload = one_bit(16_384)
    burst = demodulate(heard(payload, ppm=30, snr_db=snr_db), 16_384, 7)
    assert 0 < 20 * np.log10(evm(burst, payload)) + snr_db < 1
    assert np.vdot(payload[0], burst.payload) / (2 * 16_384) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    "pattern", [[1 + 1j], [1 + 1j, -1 - 1j], [1 + 1j, 1 - 1j, -1 - 1j, 1j - 1]]
)
def test_a_stream_that_is_a_tone_is_not_taken_for_dc_or_a_preamble(pattern):
    payload = np.resize(pattern, (1, 4096))
    assert evm(demodulate(heard(payload, start=700), 4096, 7), payload) < 0.006


def test_no_other_number_passes():
    capture = heard(one_bit(10), number=1000, snr_db=9)
    assert demodulate(capture, 10, 1000)
    for other in (*range(990, 1000), 1001, 1000 + 2**32):
        with pytest.raises(MissedBurst, match="stale"):
            demodulate(capture, 10, other)


@pytest.mark.parametrize("level", [0, 1])
def test_silence_and_noise_hold_no_burst(level):
    noise = level * complex_normal(np.random.default_rng(0), (1, capture_length(500)))
    with pytest.raises(MissedBurst, match="unheard"):
        demodulate(noise.astype(np.complex64), 500, 7)


@pytest.mark.parametrize("gap", [1, 2, 4, 8, 16, 100, 4096])
@pytest.mark.parametrize("count", [200, 1024])
def test_a_capture_with_a_gap_is_refused_or_right(gap, count):
    payload = one_bit(count)
    capture = heard(payload, start=-2000)
    refused = 0
    for at in range(2010, capture.shape[1] - gap, 450):
        gapped = np.concatenate([capture[:, :at], capture[:, at + gap :], capture[:, :gap]], axis=1)
        try:
            assert evm(demodulate(gapped, count, 7), payload) < 0.01
        except MissedBurst:
            refused += 1
    assert refused > 5


def test_the_waveform_fits_the_dac_and_its_band():
    waveform = frame.modulate(one_bit(16_384), 0)[0]
    assert np.mean(np.abs(waveform) ** 2) == pytest.approx(1, rel=0.01)
    power = np.abs(np.fft.fft(waveform)) ** 2
    outside = np.abs(np.fft.fftfreq(len(power)) - 0.25) > 1.25 / 8
    assert power[outside].sum() < 1e-9 * power.sum()
    # The worst that any symbols can add up to.
    pulse = frame.shape(np.eye(1, 512, dtype=np.complex64))[0]
    assert np.abs(pulse).reshape(-1, 4).sum(axis=0).max() < 1.5


def test_locate_finds_a_fractional_delay():
    signal = frame.shape(one_bit(1024).astype(np.complex64))
    late = sync.advance(signal, -17.3)
    tau, _ = sync.locate(signal[:, :2048], late[:, :2200])
    assert tau == pytest.approx(17.3, abs=0.01)
