"""Each model's statistics against its definition."""

import numpy as np
import pytest
from scipy.special import j0

from sdr.channels.profiles import PROFILES
from sdr.seeds import block_rng, complex_normal
from testbed.config import load_config

FIRST_PATH_TAP = dict(zip(PROFILES, (8, 6, 6, 0, 1, 5, 5, 4), strict=True))


def simulator(link=None, **channel):
    return load_config(overrides={"channel": channel, "link": link or {}}).simulator()


def draws(blocks=40, **channel):
    """[block, tap, user, antenna]: 10,240 values a tap, so a power is good to 1%."""
    source = simulator(**channel)
    return np.array([source.true_taps(block) for block in range(blocks)])


def powers(taps):
    return np.mean(np.abs(taps) ** 2, axis=(0, 2, 3))


def listed(model):
    """Delays and powers of all paths, a line of sight included."""
    profile = PROFILES[model]
    direct = [] if profile.direct_db is None else [(0, profile.direct_db)]
    delays, powers_db = np.array([*direct, *profile.paths]).T
    return delays, 10 ** (powers_db / 10)


def rms(delays, weights):
    return np.sqrt(np.cov(delays, aweights=weights, ddof=0))


def test_the_papers_channel_is_drawn_plainly_and_known_whole():
    expected = complex_normal(block_rng(1, 7, "channel"), (3, 4, 64)) / np.sqrt(3)
    assert np.array_equal(simulator().known_taps(7), expected)
    assert simulator(taps=200).known_taps(0).shape == (200, 4, 64)


def test_taps_are_independent_circular_gaussians_with_the_listed_powers():
    taps = draws(tap_powers_db=[0, -6, -12])
    weights = 10 ** (np.array([0, -0.6, -1.2]))
    assert powers(taps) == pytest.approx(weights / weights.sum(), rel=0.04)
    unit = np.moveaxis(taps, 1, 0).reshape(3, -1) / np.sqrt(powers(taps))[:, None]
    assert np.abs(np.cov(unit) - np.eye(3)).max() < 0.04
    assert np.abs(np.mean(unit**2)) < 0.04
    assert np.mean(np.abs(unit) ** 4) == pytest.approx(2, rel=0.04)


@pytest.mark.parametrize(
    ("model", "spread"),
    [
        *((f"tdl-{x}", 1.0) for x in "abce"),
        ("tdl-d", 0.994),
        ("epa", 43),
        ("eva", 357),
        ("etu", 991),
    ],
)
def test_the_tables_have_the_standards_delay_spreads(model, spread):
    assert rms(*listed(model)) == pytest.approx(spread, rel=0.004)


@pytest.mark.parametrize("model", PROFILES)
def test_standard_taps_have_the_covariance_of_sampled_paths(model):
    delays, weights = listed(model)
    symbols = delays * (1.0 if model.startswith("tdl") else 0.01)  # 100 ns, or ns, at 10 MHz
    taps = draws(model=model)
    first = FIRST_PATH_TAP[model]
    shapes = np.sinc(np.arange(taps.shape[1])[:, None] - first - symbols)
    expected = shapes * weights @ shapes.T
    assert np.trace(expected) > 0.98 * weights.sum()
    assert taps.shape[1] > first + symbols.max()
    expected /= np.trace(expected)
    flat = np.moveaxis(taps, 1, 0).reshape(len(expected), -1)
    error = np.abs(flat @ flat.conj().T / flat.shape[1] - expected)
    assert np.all(error <= 0.05 * np.sqrt(np.outer(np.diag(expected), np.diag(expected))) + 1e-12)


@pytest.mark.parametrize("model", ["tdl-a", "tdl-c", "eva"])
def test_the_chosen_delay_spread_comes_out(model):
    taps = draws(blocks=4, model=model, delay_spread_ns=300, symbol_rate_hz=80e6)
    assert rms(np.arange(taps.shape[1]) / 80e6, powers(taps)) == pytest.approx(300e-9, rel=0.03)


@pytest.mark.parametrize(
    ("channel", "tap", "k_db"),
    [
        ({"model": "rician", "taps": 1, "k_factor_db": 6}, 0, 6),
        ({"model": "rician", "taps": 2, "k_factor_db": 6}, 0, 9),
        ({"model": "tdl-d", "delay_spread_ns": 0}, 0, 8.98),
        ({"model": "tdl-d", "delay_spread_ns": 1500}, 0, 13.1),  # 13.3, and the next path's tail
        ({"model": "tdl-e", "delay_spread_ns": 1000}, 0, 22),
    ],
)
def test_k_factor_by_moments(channel, tap, k_db):
    power = np.abs(draws(blocks=20, **channel)[:, tap]) ** 2
    steady = np.sqrt(1 - power.var() / power.mean() ** 2)
    assert 10 * np.log10(steady / (1 - steady)) == pytest.approx(k_db, abs=0.5)


def test_a_line_of_sight_is_a_plane_wave_within_the_sector():
    waves = draws(model="rician", taps=1, k_factor_db=200)
    steps = np.angle(waves[..., 1:] / waves[..., :-1])
    assert np.ptp(steps, axis=-1).max() < 1e-6
    assert 55 < np.abs(np.degrees(np.arcsin(steps / np.pi))).max() <= 60


@pytest.mark.parametrize("model", ["rayleigh", "tdl-c"])
def test_antenna_correlation_is_exponential(model):
    taps = draws(blocks=500, model=model, correlation=0.8, link={"antennas": 11}).reshape(-1, 11)
    lags = np.abs(np.subtract.outer(range(11), range(11)))
    assert np.abs(taps.T @ taps.conj() / 2000 - 0.8**lags).max() < 0.06


def test_path_loss_scales_each_user():
    lossy = draws(blocks=1, path_loss_db=[0, 20, -20, 40])
    assert lossy == pytest.approx(draws(blocks=1) * np.array([[1], [0.1], [10], [0.01]]))


def fading(source, blocks):
    """A flat channel's gain in each slot, [slot, block and user], seen through one antenna."""
    stream = np.zeros((source.slots, source.antennas), complex)
    stream[:, 0] = np.sqrt(2 * source.antennas)
    return np.hstack([source.open(block).push(stream) for block in range(blocks)])


def test_doppler_has_clarkes_autocorrelation_from_any_slot():
    link = {"antennas": 64, "users": 64, "slots_per_block": 60}
    gains = fading(simulator(link, taps=1, doppler_hz=300e3), 60)
    lags = np.subtract.outer(range(60), range(60))
    measured = gains @ gains.conj().T / gains.shape[1]
    assert np.abs(measured - j0(2 * np.pi * 0.03 * lags)).max() < 0.06
    assert gains[0] == pytest.approx(fading(simulator(link, taps=1), 60)[0])


def test_a_line_of_sight_turns_at_its_doppler_shift():
    source = simulator(model="rician", taps=1, k_factor_db=200, doppler_hz=1e4, age_slots=50)
    gains, step = fading(source, 1), np.exp(2j * np.pi * 0.7e-3)
    assert gains[1:] == pytest.approx(gains[:-1] * step)
    assert source.known_taps(0)[0, :, 0] == pytest.approx(gains[0] / step**50)


@pytest.mark.parametrize("age", [10, 40, 5000])
def test_old_taps_are_an_earlier_point_of_the_same_fading(age):
    link = {"antennas": 64, "users": 64, "slots_per_block": 20}
    source = simulator(link, taps=1, doppler_hz=100e3, age_slots=age)
    old = np.hstack([source.known_taps(block)[0, :, 0] for block in range(60)])
    measured = fading(source, 60) @ old.conj() / len(old)
    assert np.abs(measured - j0(2 * np.pi * 0.01 * (age + np.arange(20)))).max() < 0.06
    assert np.mean(np.abs(old) ** 2) == pytest.approx(1, rel=0.06)


def test_pilot_noise_is_one_over_the_snr_and_leaves_the_channel_alone():
    noisy, exact = simulator(pilot_snr_db=13), simulator()
    errors = np.array([noisy.known_taps(b) - exact.known_taps(b) for b in range(40)])
    assert powers(errors) == pytest.approx([10**-1.3 / 3] * 3, rel=0.04)
    assert np.array_equal(noisy.true_taps(3), exact.true_taps(3))


@pytest.mark.parametrize(
    ("channel", "shown"),
    [
        ({"model": "tdl-c", "timing": 0, "known_taps": "All"}, slice(0, 16)),
        ({"model": "tdl-c", "timing": 3, "known_taps": 2}, slice(3, 5)),
        ({"tap_powers_db": [-10, 0, -11]}, slice(0, 3)),
        ({"tap_powers_db": [-15, 0, -11]}, slice(1, 3)),
        ({"tap_powers_db": [0, -6, -12, -18]}, slice(0, 4)),
        ({"tap_powers_db": [0, -6, -30]}, slice(0, 2)),
    ],
)
def test_which_taps_the_precoder_sees(channel, shown):
    source = simulator(**channel)
    assert np.array_equal(source.known_taps(1), source.true_taps(1)[shown])


def test_known_taps_past_the_channels_end_are_zero():
    known = simulator(taps=2, known_taps=4).known_taps(0)
    assert known.any(axis=(1, 2)).tolist() == [True, True, False, False]


def test_keys_without_effect_are_named():
    said = simulator(model="tdl-c", taps=5, k_factor_db=3, age_slots=9).describe()[0]
    assert "no effect here: channel.age_slots, channel.k_factor_db, channel.taps" in said
    assert "no effect" not in simulator(model="rician", taps=5, k_factor_db=3).describe()[0]


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"model": "tdl_f"}, "unknown channel model"),
        ({"model": "file"}, "needs channel.path"),
        ({"taps": 4, "tap_powers_db": [0, -3]}, "tap_powers_db lists 2"),
        ({"path_loss_db": [0, 3]}, "2 values for 4 users"),
        ({"timing": 3}, "taps 0 to 2"),
        ({"timing": "best"}, "channel.timing"),
        ({"known_taps": 0}, "channel.known_taps"),
        ({"model": "etu", "symbol_rate_hz": 1e8}, "limit is 256 taps"),
        ({"doppler_hz": 5e6}, "Doppler cycles"),
    ],
)
def test_bad_settings_are_refused(channel, message):
    with pytest.raises(ValueError, match=message):
        simulator(**channel)
