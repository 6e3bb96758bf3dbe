"""One physical channel gives the same taps and the same BER, in whichever form it was saved."""

import re

import numpy as np
import pytest

from sdr.channels.alignment.subcarriers import fill
from sdr.channels.settings import ChannelSettings
from sdr.seeds import complex_normal
from sims.experiment import Experiment
from sims.metrics.scoring import measure_block

GAINS = complex_normal(np.random.default_rng(0), (2, 2, 16, 3)) * np.sqrt([0.8, 0.15, 0.05])
DELAYS = np.tile(np.arange(3.0), (2, 2, 1))
TAPS = np.moveaxis(GAINS, 3, 1)
GUARDS = np.r_[0:6, 32, 59:64]  # the unused subcarriers of 802.11a
RESPONSE = "draw,user,antenna,subcarrier"


def response(gains, delays, size=64):
    return gains @ np.exp(-2j * np.pi * delays[..., None] * (np.arange(size) - size // 2) / size)


def sampled(gains, delays, size):
    return gains @ np.sinc(np.arange(size) - delays[..., None])


@pytest.fixture
def saved(tmp_path):
    """An experiment on these values, with nothing normalised unless the keys say so."""

    def experiment(values, axes=RESPONSE, tau=None, link=None, method="mf", **keys):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npz"
        np.savez(path, h=values, **({} if tau is None else {"tau": tau / 10e6}))
        keys = {"normalise": "none", "delays": None if tau is None else "tau", **keys}
        channel = ChannelSettings(model="file", path=str(path), axes=axes, **keys)
        return Experiment(channel=channel, link=link or {}, precoder={"method": method}).sized()

    return experiment


def taps_of(experiment):
    source = experiment.simulator()
    return np.array([source.true_taps(block) for block in range(source.model.distinct_draws)])


def said(experiment):
    model = experiment.simulator().model
    return " ".join([model.summary, *model.warnings_at(experiment.link.snr_db)])


def warnings(experiment):
    return experiment.simulator().model.warnings_at(experiment.link.snr_db)


def forms(rng, gains, delays):
    """The channel in each form, with new times of flight for each user of each draw."""

    def late(least, most):
        return delays + rng.uniform(least, most, (*delays.shape[:2], 1))

    yield gains, "draw,user,antenna,path", late(0, 500)
    yield response(gains, late(0, 40)), RESPONSE, None
    yield response(gains, late(0, 200), 255), RESPONSE, None
    bins = np.fft.ifftshift(response(gains, late(0, 6)), -1)
    yield bins, "draw,user,antenna,bin", None
    yield np.fft.ifft(bins), "draw,user,antenna,tap", None
    yield sampled(gains, late(25, 45), 80), "draw,user,antenna,tap", None
    yield sampled(gains, late(6, 7), 18), "draw,user,antenna,tap", None
    for junk in (0, 30):
        blanked, low, high = response(gains, late(0, 10)), *rng.integers(3, 7, 2)
        unused = np.r_[:low, 32, 64 - high : 64]
        blanked[..., unused] = junk * complex_normal(rng, unused.shape)
        yield blanked, RESPONSE, None


@pytest.mark.parametrize("seed", range(3))
def test_every_form_gives_one_ber(seed, saved):
    rng = np.random.default_rng(seed)
    gains = complex_normal(rng, (2, 2, 16, 5)) * np.sqrt([0.5, 0.25, 0.15, 0.07, 0.03])
    delays = np.sort(rng.uniform(0, 4, (2, 2, 5)))
    link = {"order": 4, "slots_per_block": 192}
    errors = {"max-sum-min": [], "horizon": []}
    for form in forms(rng, gains, delays):
        on_file = saved(*form, link=link, normalise="user")
        for method, found in errors.items():
            chosen = on_file.precoder.model_copy(update={"method": method})
            experiment = on_file.model_copy(update={"precoder": chosen})
            source = experiment.simulator()
            blocks = [measure_block(experiment, source, block, [(5, True)]) for block in range(2)]
            found.append(np.sum([block.errors for block in blocks]) / (2 * 2 * 192 * 2))
    for found in errors.values():
        assert max(found) < min(2 * min(found), 0.05), errors


def test_whole_taps_come_back_from_every_form(saved):
    for values, axes, tau in forms(np.random.default_rng(1), GAINS, DELAYS):
        taps = taps_of(saved(values, axes, tau))
        main = np.argmax(np.abs(taps).sum(axis=(0, 2, 3)))
        error = np.sum(np.abs(taps[:, main : main + 3] - TAPS) ** 2) / np.sum(np.abs(TAPS) ** 2)
        assert error < 2e-3
        assert len(taps[0]) == 3


def test_taps_that_need_no_alignment_are_used_exactly(saved):
    equal = complex_normal(np.random.default_rng(2), (4, 3, 2, 64))
    assert np.array_equal(taps_of(saved(equal, "draw,tap,user,antenna")), equal)
    echo = np.zeros((1, 20, 2, 16), complex)
    echo[0, [0, 19]] = TAPS[0, :2]
    assert np.array_equal(taps_of(saved(echo, "draw,tap,user,antenna")), echo)


def test_a_timing_that_the_user_sets_counts_the_files_own_taps(saved):
    late = np.pad(TAPS, [(0, 0), (4, 2), (0, 0), (0, 0)])
    experiment = saved(late, "draw,tap,user,antenna", timing=4)
    assert np.array_equal(taps_of(experiment), late)
    assert np.array_equal(experiment.simulator().known_taps(0)[:3], TAPS[0])


def test_a_pulse_between_taps_keeps_its_tails(saved):
    gains = np.eye(2).reshape(1, 1, 2, 2) * [1, 0.7]
    experiment = saved(gains, "draw,user,antenna,path", np.array([[[7.0, 7.5]]]))
    (taps,) = taps_of(experiment)
    main = np.argmax(np.abs(taps[:, 0, 0]))
    lags = np.arange(len(taps)) - main
    assert np.sum(np.abs(taps) ** 2) > 0.98 * 1.49
    assert taps[:, 0] == pytest.approx(np.sinc(lags[:, None] - [0, 0.5]) * [1, 0.7], abs=0.02)
    told = float(re.search(r"keeps ([0-9.]+)%", said(experiment))[1])
    assert told == pytest.approx(100 * np.sum(np.abs(taps) ** 2) / 1.49, abs=0.3)


@pytest.mark.parametrize("as_taps", [False, True])
def test_a_weak_distant_user_is_kept_and_the_noise_floor_is_not(as_taps, saved):
    levels, far = np.array([1, 0.02])[:, None, None], np.array([0, 300.3])[:, None]
    values = response(GAINS * levels, DELAYS + far, 601)
    values += 0.004 * complex_normal(np.random.default_rng(3), values.shape)
    if as_taps:
        values = np.fft.ifft(np.fft.ifftshift(values, -1))
    experiment = saved(values, "draw,user,antenna,tap" if as_taps else RESPONSE)
    assert taps_of(experiment) / levels[:, 0] == pytest.approx(TAPS, abs=0.04)
    assert "noise floor of up to 4." in said(experiment)  # (0.004 / 0.02)^2


def test_many_equal_taps_are_not_taken_for_noise(saved):
    equal = complex_normal(np.random.default_rng(4), (1, 48, 2, 64))
    assert np.array_equal(taps_of(saved(equal, "draw,tap,user,antenna")), equal)


@pytest.mark.parametrize("kind", ["zeros", "nan", "constants", "faint", "loud", "like the band"])
def test_unused_subcarriers_are_found_and_filled(kind, saved):
    values = response(GAINS, DELAYS + 2.3)
    noise = complex_normal(np.random.default_rng(5), values[..., GUARDS].shape)
    junk = {"zeros": 0, "nan": np.nan, "constants": noise[0, 0, 0], "faint": 0.01 * noise}
    values[..., GUARDS] = (junk | {"loud": 50 + noise, "like the band": noise})[kind]
    experiment = saved(values)
    assert taps_of(experiment) == pytest.approx(TAPS, abs=0.02)
    assert "12 unused subcarriers filled: 0-5,32,59-63" in said(experiment)


def test_unused_subcarriers_can_be_named(saved):
    values = response(GAINS, DELAYS)
    values[..., [11, 25]] *= -1  # pilots whose sign was not removed
    assert taps_of(saved(values, unused_subcarriers="11, 25")) == pytest.approx(TAPS, abs=0.01)
    values[..., GUARDS] = 0
    assert "filled" not in said(saved(values, unused_subcarriers=[]))
    with pytest.raises(ValueError, match="subcarriers 0 to 63"):
        saved(values, unused_subcarriers="60-64").simulator()
    with pytest.raises(ValueError, match="no rising range"):
        saved(values, unused_subcarriers="5-1")


def test_wide_guard_bands_round_a_long_channel_are_filled_stably():
    rng = np.random.default_rng(9)
    gains, delays = complex_normal(rng, (16, 20)) / np.sqrt(20), rng.uniform(0, 40, 20)
    whole = np.fft.ifftshift(response(gains, delays, 1024), -1)
    unused = np.abs(np.fft.fftfreq(1024, 1 / 1024)) > 300  # as in LTE
    assert np.mean(np.abs(fill(whole, unused) - whole)[:, unused] ** 2) < 0.2


def test_a_comb_of_subcarriers_is_filled(saved):
    values = response(GAINS, DELAYS + 3)
    values[..., 1::2] = 0
    assert taps_of(saved(values)) == pytest.approx(TAPS, abs=0.02)


def test_a_late_path_is_kept_if_it_is_strong_and_trimmed_if_it_is_faint(saved):
    gains, delays = GAINS.copy(), DELAYS.copy()
    delays[1, 1, 2] = 40
    assert taps_of(saved(gains, "draw,user,antenna,path", delays)).shape[1] == 41
    gains[1, 1, :, 2] *= 0.01
    delays[1, 1, 2] = 400
    experiment = saved(gains, "draw,user,antenna,path", delays)
    assert taps_of(experiment).shape[1] == 3
    assert "paths up to 400 symbols late trimmed, and the worst user keeps 99.9%" in said(
        experiment
    )
    gains[1, 1, :, 2] = gains[1, 1, :, 0] * 0.9
    assert "keeps only" in said(saved(gains, "draw,user,antenna,path", delays))
    with pytest.raises(ValueError, match="must be in seconds"):
        saved(gains, "draw,user,antenna,path", delays * 1e9).simulator()


def test_the_longest_draw_of_a_file_that_is_only_sampled_sets_the_window(saved, monkeypatch):
    monkeypatch.setattr("sdr.channels.alignment.survey._WORK", 1 << 16)
    gains, delays = np.tile(GAINS, (50, 1, 1, 1)), np.tile(DELAYS, (50, 1, 1))
    delays[57, 1, 1] = 30
    experiment = saved(gains, "draw,user,antenna,path", delays)
    assert experiment.simulator().true_taps(57)[30, 1] == pytest.approx(GAINS[1, 1, :, 1])
    assert "in a sample of" in said(experiment)


@pytest.mark.parametrize("floor", [0, 0.01])
def test_a_draw_with_a_blocked_user_is_skipped_and_counted(floor, saved):
    values = response(GAINS, DELAYS)[[0, 0, 1, 0]]
    values[1, 1] = values[3, 0] = 0
    values += floor * complex_normal(np.random.default_rng(6), values.shape)
    experiment = saved(values)
    assert taps_of(experiment) == pytest.approx(TAPS, abs=0.01)
    assert "2 of 4 draws skipped" in said(experiment)


def test_a_blocked_draw_that_the_scan_did_not_reach_gives_way_to_the_next(saved, monkeypatch):
    monkeypatch.setattr("sdr.channels.alignment.survey._SCAN_VALUES", 200)
    taps = TAPS[[0, 0, 0, 1, 0]]
    taps[2, :, 1] = 0
    assert np.array_equal(saved(taps, "draw,tap,user,antenna").simulator().true_taps(2), TAPS[1])


def test_single_users_are_grouped_far_apart_and_without_the_blocked_ones(saved):
    places = complex_normal(np.random.default_rng(7), (12, 16))
    experiment = saved(np.insert(places[:11], 4, 0, axis=0), "draw,antenna", link={"users": 4})
    assert np.array_equal(taps_of(experiment)[:, 0], places[[[0, 3, 6, 9], [1, 4, 7, 10]]])
    assert not warnings(experiment)
    neighbours = places[0] + 0.1 * places
    assert "nearly the same channel" in said(saved(neighbours, "draw,antenna", link={"users": 4}))
    with pytest.raises(ValueError, match="too few for 13 users"):
        saved(places, "draw,antenna", link={"users": 13}).simulator()


def test_some_of_the_users_and_antennas_can_be_chosen(saved):
    flat = complex_normal(np.random.default_rng(8), (1, 1, 4, 8))
    axes = "draw,tap,user,antenna"
    first = saved(flat, axes, link={"users": 2, "antennas": 3})
    assert np.array_equal(taps_of(first), flat[..., :2, :3])
    assert "2 of its 4 users; 3 of its 8 antennas" in said(first)
    picked = saved(flat, axes, pick_users=[3, 0], pick_antennas="1-2,7")
    assert np.array_equal(taps_of(picked), flat[:, :, [3, 0]][..., [1, 2, 7]])
    for wrong, message in [
        ({"link": {"users": 5}}, "has 4 users"),
        ({"link": {"antennas": 9}}, "has 8 antennas"),
        ({"pick_users": [4]}, "users 0 to 3"),
        ({"pick_users": [1, 1]}, "listed twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            saved(flat, axes, **wrong)


def test_doubtful_files_get_a_warning(saved):
    values = response(GAINS, DELAYS)
    assert not warnings(saved(values))
    assert "no phase" in warnings(saved(np.abs(values)))[0]
    assert "really get -105 dB" in warnings(saved(values * 1e-6, link={"snr_db": 15}))[0]
    assert not warnings(saved(values * 1e-6, link={"snr_db": 135}))
    values[..., GUARDS] = 0
    assert "name it subcarrier" in warnings(saved(values, "draw,user,antenna,bin"))[0]
