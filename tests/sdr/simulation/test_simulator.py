"""The simulated path against nested loops, and each flaw against its formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from precoder.bits import quantise
from sdr.radios.simulated import Loopback
from sdr.seeds import complex_normal
from sdr.simulation.impairments import ImpairmentSettings, Transmitter
from testbed.config import load_config


def one_bit(slots, antennas):
    return quantise(complex_normal(np.random.default_rng(slots), (slots, antennas)))


def pushed(push, stream, cuts):
    return np.concatenate([push(piece) for piece in np.split(stream, sorted(cuts))])


@given(
    taps=st.integers(1, 6),
    slots=st.integers(1, 9),
    timing=st.integers(-1, 5),
    cuts=st.lists(st.integers(0, 9), max_size=5),
)
def test_the_channel_matches_nested_loops_however_the_slots_are_split(taps, slots, timing, cuts):
    channel = {"taps": taps, "timing": "per-user" if timing < 0 else timing % taps}
    link = {"antennas": 3, "users": 2, "slots_per_block": slots}
    simulator = load_config(overrides={"channel": channel, "link": link}).simulator()
    stream, true, locks = one_bit(slots, 3), simulator.true_taps(4), simulator.user_timing(4)
    expected = np.zeros((slots, 2), complex)
    for slot, user, tap, antenna in np.ndindex(slots, 2, taps, 3):
        if 0 <= (sent := slot + locks[user] - tap) < slots:
            expected[slot, user] += true[tap, user, antenna] * stream[sent, antenna] / np.sqrt(6)
    assert pushed(simulator.open(4).push, stream, cuts) == pytest.approx(expected)
    assert np.array_equal(simulator.known_taps(4)[0], true[locks, [0, 1]])


@pytest.mark.parametrize("oscillators", ["shared", "separate"])
def test_with_everything_on_samples_depend_only_on_the_seed_and_the_block(oscillators):
    config = load_config(
        "tdl-c", {"channel.model": "tdl-d", "impairments.oscillators": oscillators}
    )

    slots = config.simulator().slots

    def heard(blocks, cuts):
        radio = Loopback(config.simulator(), 10)
        for block in blocks:
            radio.sound(block)[:] = 0
            radio.begin(block)
            samples = pushed(radio.transmit, one_bit(slots, 64), cuts)
        return samples

    whole = heard([3], [])
    assert whole.shape == (slots, 4)
    for cuts in (range(slots), [0, 1, 1, 100, 255]):
        assert heard([0, 3, 20, 3], cuts) == pytest.approx(whole, rel=1e-6)
    assert not np.allclose(heard([4], []), whole)


def test_received_power_is_one_and_noise_power_is_one_over_the_snr():
    simulator = load_config(overrides={"link.slots_per_block": 5000}).simulator()
    radio, stream = Loopback(simulator, 7), one_bit(5000, 64)
    radio.begin(0)
    clean = simulator.open(0).push(stream)
    noise = pushed(radio.transmit, stream, [1, 700]) - clean
    assert np.mean(np.abs(clean) ** 2) == pytest.approx(1, rel=0.1)
    assert [noise.real.var(), noise.imag.var()] == pytest.approx([10**-0.7 / 2] * 2, rel=0.03)
    assert "Nothing went through a radio" in radio.report()["summary"]


def send(stream, block=0, **flaws):
    hardware = Transmitter(
        ImpairmentSettings(**flaws),
        seed=1,
        block=block,
        antennas=stream.shape[1],
        rate_hz=1e6,
    )
    return hardware.send(stream)


WIDE = one_bit(6, 10_000)


def rails(signal):
    return np.ascontiguousarray(signal).view(float)


def fixed_errors(errors, spread):
    """Errors [slot, rail or antenna] stay the same in time and are N(0, spread^2)."""
    assert np.ptp(errors, axis=0).max() < 1e-9
    assert errors[0].std() == pytest.approx(spread, rel=0.03)
    assert abs(errors[0].mean()) < 0.04 * spread


def test_no_flaw_is_on_by_default():
    assert np.array_equal(send(WIDE), WIDE)
    assert load_config().simulator().transmitter(0) is None


@pytest.mark.parametrize("scale", [1, 0.3])
def test_dac_errors_are_a_gain_and_an_offset_on_each_rail_of_any_signal(scale):
    signal = scale * WIDE
    fixed_errors(rails(send(signal, dac_mismatch=0.1)) / rails(signal) - 1, 0.1)
    fixed_errors(rails(send(signal, dac_offset=0.05) - signal), 0.05)


def test_iq_imbalance_makes_an_image_of_the_known_strength():
    tone = np.exp(2j * np.pi * np.arange(8) / 8)[:, None]
    lines = np.abs(np.fft.fft(send(tone, iq_gain_db=1.0, iq_phase_deg=5.0)[:, 0])) ** 2
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    image = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert lines[-1] / lines[1] == pytest.approx(image)
    in_phase, quadrature = send(np.array([[1, 1j]]), iq_gain_db=1.0, iq_phase_deg=5.0)[0]
    assert quadrature / in_phase == pytest.approx(np.exp(1j * np.radians(95)) / gain)


def test_antenna_gain_and_phase_errors():
    ratio = send(WIDE, gain_error_db=1.5, phase_error_deg=10.0) / WIDE
    fixed_errors(20 * np.log10(np.abs(ratio)), 1.5)
    fixed_errors(np.degrees(np.angle(ratio)), 10)
    assert not np.allclose(send(WIDE, 1, gain_error_db=1.5), send(WIDE, gain_error_db=1.5))


def test_dead_antennas_send_nothing_at_all():
    stream = one_bit(4, 8)
    listed = send(stream, dead_antennas=[1, 6], dac_offset=0.1)
    assert np.flatnonzero(~listed.any(axis=0)).tolist() == [1, 6]
    assert np.sum(send(stream, dead_antennas=3) != stream) == 3 * 4


def test_phase_noise_is_a_wiener_process():
    ones = np.ones((26, 10_000), complex)
    separate = np.degrees(np.angle(send(ones, phase_noise_deg=2.0, oscillators="separate")))
    assert separate.var(axis=1) == pytest.approx(4 * np.arange(26), rel=0.05)
    shared = send(ones.T, phase_noise_deg=2.0)
    assert np.array_equal(shared[:, 0], shared[:, 25])
    assert np.angle(shared[1:] / shared[:-1], deg=True).std() == pytest.approx(2, rel=0.03)


def test_carrier_offset_turns_the_phase_evenly():
    stream = one_bit(50, 2)
    turn = np.exp(-2j * np.pi * 0.003 * np.arange(50))[:, None]
    assert send(stream, carrier_offset_hz=-3000.0) == pytest.approx(stream * turn)


def test_flaws_come_before_the_channel_and_are_hidden_from_the_precoder():
    flawed = load_config(overrides={"impairments.dac_offset": 0.2}).simulator()
    ideal, stream = load_config().simulator(), one_bit(256, 64)
    expected = ideal.open(2).push(flawed.transmitter(2).send(stream))
    assert flawed.open(2).push(stream) == pytest.approx(expected)
    assert np.array_equal(flawed.known_taps(2), ideal.known_taps(2))
    assert flawed.describe()[1:] == ["DAC offset 0.2"]


@pytest.mark.parametrize(
    ("flaws", "message"),
    [
        ({"dead_antennas": [64]}, "antennas are 0 to 63"),
        ({"dead_antennas": 64}, "leaves none"),
        ({"carrier_offset_hz": 6e6}, "beyond half"),
        ({"dac_mismatch": -0.1}, "impairments.dac_mismatch"),
    ],
)
def test_impossible_flaws_are_refused(flaws, message):
    with pytest.raises(ValueError, match=message):
        load_config(overrides={"impairments": flaws}).simulator()
