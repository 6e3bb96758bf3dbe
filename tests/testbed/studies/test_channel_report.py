"""`onebit channel` and `onebit study`, and channel files in the link and in sweeps."""

import csv
import json
import threading

import numpy as np
import pytest
from scipy.integrate import quad
from support import onebit, sets

from sdr.seeds import complex_normal
from sims.metrics.channel_survey import survey_channel, transmit_spectrum
from sims.metrics.spectrum import spectrum_of
from testbed.config import load_config
from testbed.studies import channel_report
from testbed.studies.channel_report import show_channel
from testbed.studies.sensitivity import run_study
from testbed.sweeping import sweep


def test_held_white_slots_leak_as_a_squared_sinc():
    spectrum = spectrum_of([complex_normal(np.random.default_rng(0), (200, 500))])
    inside, beside = (quad(lambda f: np.sinc(f) ** 2, c - 0.5, c + 0.5)[0] for c in (0, 1))
    assert spectrum.out_of_band == pytest.approx(1 - inside, abs=0.003)
    assert spectrum.aclr_db == pytest.approx(10 * np.log10(inside / beside), abs=0.1)
    frequencies = np.array([-1.4, 0.0, 0.3])
    assert spectrum.density(frequencies) == pytest.approx(np.sinc(frequencies) ** 2, rel=0.1)


def test_a_held_tone_has_its_images():
    spectrum = spectrum_of([np.exp(0.5j * np.pi * np.arange(2000))[:, None]])
    shares = [spectrum.share(band) for band in (-1, 0, 1)]
    assert shares == pytest.approx(np.sinc([-0.75, 0.25, 1.25]) ** 2, rel=0.01)


def test_the_spectrum_is_taken_after_the_flaws():
    config = load_config(overrides={"precoder.method": "mf", "impairments.dac_offset": 0.5})
    centre, beside = transmit_spectrum(config).density(np.array([0, 0.1]))
    assert centre > 5 * beside


def test_the_survey_of_a_channel_made_by_hand(tmp_path):
    np.save(tmp_path / "h.npy", np.multiply.outer([1, 4, 2, 2], np.diag([1, 0.1])))
    channel = {"model": "file", "path": tmp_path / "h.npy", "axes": "tap,user,antenna"}
    channel |= {"normalise": "none", "timing": 1, "known_taps": 2}
    survey = survey_channel(load_config("study", {"channel": channel}).sized())
    assert (survey.blocks, survey.timing, survey.csi_error) == (1, 1, 0)
    assert (survey.early, survey.late) == pytest.approx((1 / 25, 4 / 25))
    assert survey.conditions_db == pytest.approx([20] * 8)
    assert survey.delay_spread_taps == pytest.approx(np.sqrt(68 / 25 - (36 / 25) ** 2))


def test_onebit_channel_prints_and_plots_and_overwrites_nothing(tmp_path):
    done = onebit("channel", "tdl-c", *sets(precoder__method="zf"), "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    for words in ("16 taps, 4 users, 64 antennas", "lock to tap 0", "Condition number", "ACLR"):
        assert words in done.stdout
    assert {path.name for path in tmp_path.glob("*.png")} == {"channel.png", "spectrum.png"}
    with pytest.raises(ValueError, match="not empty"):
        show_channel(load_config(), tmp_path)


def test_a_file_with_every_impairment_counts_the_same_in_the_link_and_in_a_sweep(tmp_path):
    rng = np.random.default_rng(3)
    gains, delays = complex_normal(rng, (3, 2, 16, 4)), rng.uniform(0, 3e-7, (3, 2, 4))
    np.savez(tmp_path / "$rays$.npz", a=gains, tau=delays)
    config = tmp_path / "rays.toml"
    config.write_text(
        """
        link = { blocks = 5, slots_per_block = 64 }
        precoder.method = "zf"
        measure.errors = "counted"
        flaws = { dac_offset = 0.1, phase_noise_deg = 0.5, dead_antennas = [3] }
        [channel]
        model = "file"
        path = "$rays$.npz"
        axes = "draw,user,antenna,path"
        delays = "tau"
        doppler_hz = 2e3
        age_slots = 100
        pilot_snr_db = 15
        """
    )
    done = onebit("run", config, "--out", tmp_path / "run")
    assert done.returncode == 0, done.stderr
    users = json.loads((tmp_path / "run" / "result.json").read_text())["users"]
    swept = sweep(tmp_path / "run" / "config.toml", out=tmp_path / "sweep", workers=1)
    assert [user["ber"] for user in users] == pytest.approx([row["ber"] for row in swept.users])
    assert all(0 < user["ber"] < 0.3 for user in users)


def test_the_study_varies_each_key_alone_and_ranks_the_methods(tmp_path):
    smaller = {
        "link": {"blocks": 12, "slots_per_block": 32},
        "sweep.precoder.method": ["mf", "zf-ideal"],
        "sweep.channel.pilot_snr_db": [40, -40],
        "sweep.channel.age_slots": [0, 20000],
    }
    run_study(load_config("study", smaller), tmp_path, 1)
    rows = [line.split("|") for line in (tmp_path / "study.md").read_text().splitlines()]
    ranks = {row[1].strip(): row[-2].strip() for row in rows if len(row) > 1}
    assert ranks["40"] == ranks["0"] == "zf-ideal < mf"
    assert "~" in ranks["-40"]
    with (tmp_path / "channel.age_slots" / "sweep.csv").open(encoding="utf-8-sig") as file:
        fresh, old = (float(row["ber"]) for row in list(csv.DictReader(file))[:2])
    assert fresh < old
    assert (tmp_path / "study.png").exists()
    with pytest.raises(ValueError, match="a study needs keys"):
        run_study(load_config(), tmp_path, 1)


def test_the_report_says_what_was_done_to_a_file_and_what_is_doubtful(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(channel_report, "save", lambda figure, path: None)
    taps = complex_normal(np.random.default_rng(0), (3, 2, 8, 100)) * np.exp(-np.arange(100) / 70)
    responses = 1e-6 * np.fft.fft(taps, 512)
    responses[..., 0] = responses[1, 1] = 0
    np.save(tmp_path / "h.npy", responses)
    channel = {"model": "file", "path": tmp_path / "h.npy", "axes": "draw,user,antenna,bin"}
    settings = {"channel": channel | {"normalise": "none"}, "precoder.method": "mf"}
    show_channel(load_config(None, settings), tmp_path / "out")
    said = capsys.readouterr()
    for words in (
        "1 unused subcarrier filled: 0",
        "the worst user keeps 100%",
        "1 of 3 draws skipped",
    ):
        assert words in said.out
    assert "told of the 64 strongest taps" in said.out
    assert "the users really get -100 dB" in said.err


def test_a_long_step_shows_progress(monkeypatch):
    monkeypatch.setattr(channel_report, "_PROGRESS_S", 0.001)
    heard = threading.Event()
    monkeypatch.setattr(
        channel_report, "warn", lambda text: "Still reading" in text and heard.set()
    )
    with channel_report._progress("reading"):
        assert heard.wait(30)


def test_an_ofdm_signal_has_its_power_on_the_used_subcarriers():
    settings = {"link.waveform": "ofdm", "link.modulation": "16qam", "link.blocks": 4}
    settings |= {"ofdm": {"fft_size": 128, "subcarriers": 64}, "precoder.method": "zf-ideal"}
    spectrum = transmit_spectrum(load_config(None, settings).sized())
    used, unused = spectrum.density(np.array([0.1, 0.4]))
    assert used > 30 * unused
