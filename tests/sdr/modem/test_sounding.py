"""The modem of `direct` mode, against channels that are applied in the frequency domain."""

import numpy as np
import pytest
from scipy.signal import czt

from sdr.modem import sounding
from sdr.modem.array_frame import ArrayFrame, modulate_array, random_beam
from sdr.modem.array_receiver import array_capture_length, receive_array
from sdr.modem.receiver import MissedBurst
from sdr.seeds import complex_normal


def one_bit(slots, antennas=1):
    return np.random.default_rng(slots).choice([-1.0, 1.0], (slots, 2 * antennas)).view(complex)


def captured(taps, stream=None, number=7, start=50.6, ppm=0.0, offset=0.0, snr_db=None):
    """The frame, and a capture of it through `taps` [tap, user, antenna]."""
    antennas = taps.shape[2]
    frame = ArrayFrame(antennas, 0 if stream is None else len(stream))
    spectrum = np.fft.fft(modulate_array(frame, number, random_beam(antennas, number), stream))
    size, count = frame.samples, array_capture_length(frame)
    turns = 2j * np.pi * np.arange(size) / size  # the signal lies between 0 and a half
    mixed = sum(tap @ spectrum * np.exp(turns * (start - 4 * lag)) for lag, tap in enumerate(taps))
    if ppm:
        signal = czt(mixed / size, count, np.exp(2j * np.pi * (1 + ppm * 1e-6) / size))
    else:
        signal = np.fft.ifft(mixed).take(np.arange(count), axis=1, mode="wrap")
    signal *= np.exp(2j * np.pi * offset * np.arange(count) + 1j * number) / np.sqrt(antennas)
    if snr_db is not None:  # a quarter of the noise falls in the signal's band
        rng = np.random.default_rng(number)
        signal += 2 * 10 ** (-snr_db / 20) * complex_normal(rng, signal.shape)
    return frame, (0.1 * signal + (0.02 - 0.01j)).astype(np.complex64)


def received(taps, stream=None, number=7, **path):
    frame, capture = captured(taps, stream, number, **path)
    return receive_array(capture, frame, number, one_clock="offset" not in path)


def test_a_sounding_gives_the_paths_and_later_bursts_follow_it():
    true = np.array([0.6, -0.7j, 0.2, 0.1 + 0.1j])
    found = sounding.measure(received(true[:, None, None]), 4)
    taps = found.taps[:, 0, 0]
    assert taps * abs(taps[0]) / taps[0] == pytest.approx(true / np.linalg.norm(true), abs=0.005)

    stream = one_bit(450)
    burst = received(true[:, None, None], stream, 8, start=999.1, ppm=40, offset=0.02)
    samples, _ = sounding.pick_up(burst, found)
    assert samples[:, 0] == pytest.approx(np.convolve(stream[:, 0], taps)[:450] / 2**0.5, abs=0.03)
    assert burst.clock_offset * 1e6 == pytest.approx(40, abs=0.5)


def test_two_antennas_with_unlike_channels_are_told_apart():
    true = np.array([[0.3, 0.1j], [0.2j, 1], [0, -0.8], [0, 0.5j]])  # [tap, antenna]
    taps = sounding.measure(received(true[:, None]), 4).taps[:, 0]
    assert taps / taps[1, 1] == pytest.approx(true, abs=0.005)


@pytest.mark.parametrize(("antennas", "count", "snr_db"), [(8, 32, 10), (70, 3, -5)])
def test_the_estimate_has_the_error_of_least_squares_and_says_so(antennas, count, snr_db):
    true = complex_normal(np.random.default_rng(1), (count, 2, antennas))
    true[0] *= 2
    true *= np.sqrt(2 * antennas) / np.linalg.norm(true)
    burst = received(true, snr_db=snr_db)
    found = sounding.measure(burst, count)
    true *= np.exp(1j * np.angle(np.vdot(true, found.taps)))
    variance = 10 ** (-snr_db / 10) * antennas / (2048 * burst.frame.probes)
    assert np.mean(np.abs(found.taps - true) ** 2) == pytest.approx(variance, rel=0.2)
    assert found.error == pytest.approx(variance, rel=0.15)
    assert found.noise == pytest.approx(10 ** (-snr_db / 10), rel=0.15)


@pytest.mark.parametrize("gap", [1, 2, 4, 100])
def test_a_capture_with_a_gap_is_refused_or_right(gap):
    taps, stream = np.array([[[0.8]], [[0.6j]]]), one_bit(2048)
    found = sounding.measure(received(taps), 2)
    expected = np.convolve(stream[:, 0], found.taps.ravel())[:2048] / 2**0.5
    (frame, capture), refused = captured(taps, stream, start=-2000), 0
    for at in range(2500, 40_000, 3700):
        gapped = np.concatenate([capture[:, :at], capture[:, at + gap :], capture[:, :gap]], axis=1)
        try:
            samples, _ = sounding.pick_up(receive_array(gapped, frame, 7, one_clock=True), found)
        except MissedBurst:
            refused += 1
        else:
            assert samples[:, 0] == pytest.approx(expected, abs=0.03)
    assert refused >= 8


@pytest.mark.parametrize("one_clock", [True, False])
def test_another_burst_noise_and_silence_are_refused(one_clock):
    frame, capture = captured(np.ones((1, 1, 2)))
    noise = complex_normal(np.random.default_rng(0), capture.shape).astype(np.complex64)
    for wrong in (capture, noise, 0 * noise):
        with pytest.raises(MissedBurst, match="unheard"):
            receive_array(wrong, frame, 8, one_clock=one_clock)
