"""The `soapy` back end against the test device, through the real SoapySDR library."""

import json

import numpy as np
import pytest
from emulated import carry, radio_for, random_stream
from soapy_device import Bench, device_args, hide_other_modules, needs_soapy, through, turned_like

import sdr
from sdr.radios.base import RadioError
from sdr.radios.registry import check_radio, silence_radio
from sdr.radios.soapy import device, emulator, library, streams, transceiver
from testbed.config import load_config

NEAR = {"loss_db": 0, "noise_db": -120}  # a good SNR within a few steps of the gain


@pytest.fixture(autouse=True)
def only_the_test_device(monkeypatch):
    hide_other_modules(monkeypatch)


def blocks_through(bench, count=2, **settings):
    """Send some blocks, and hold every sample to the true taps. Gives the report and warnings."""
    config, warnings = bench.config(**settings), []
    with radio_for(config, warn=warnings.append) as radio:
        for block in range(count):
            stream = random_stream(config, block)
            taps, samples = carry(radio, block, stream)
            true = turned_like(bench.taps, taps)
            assert taps == pytest.approx(true, abs=0.02)
            assert samples == pytest.approx(through(true, stream), abs=0.08)
        report = json.loads(json.dumps(radio.report(), allow_nan=False))
    assert bench.is_silent()
    return report, warnings


def test_direct_measures_the_channel_and_receives_what_it_predicts(tmp_path):
    bench = Bench(tmp_path, antennas=40, users=3, **NEAR)  # more than one probe group
    report, warnings = blocks_through(bench, 1)
    assert (report["timed"], report["misses"], warnings) == (True, {}, [])
    assert (report["emulated"], report["real"], report["backend"]) == (True, [], "soapy")
    assert "no hardware" in report["summary"]
    assert report["channel_drift"]["worst"] < 1e-3
    assert {held for _, held, _ in bench.events("end")} == {0}


def test_a_long_block_takes_several_bursts_with_one_gain_and_phase(tmp_path):
    report, _ = blocks_through(Bench(tmp_path, 2, 1, **NEAR), 1, link__slots_per_block=17_000)
    assert report["bursts"]["sent"] == 3


@pytest.mark.parametrize(
    ("trap", "timed", "miss"),
    [
        ({"mtu": 331}, True, None),
        ({"timestamps": "no"}, False, None),
        ({"timestamps": "claimed", "mtu": 1500}, False, None),
        ({"lead_ms": 70, "late": "write"}, True, None),
        ({"late_every": 3}, True, "late"),
        ({"overflow_every": 3}, True, "overflow"),
        ({"overflow_every": 3, "timestamps": "no"}, False, "overflow"),
        ({"gap_every": 3}, True, "overflow"),
        ({"underflow_every": 3}, True, "underflow"),
        ({"hole_every": 3}, True, "broken"),
    ],
    ids=str,
)
def test_each_trap_ends_in_right_samples_and_counted_misses(tmp_path, trap, timed, miss):
    bench = Bench(tmp_path, **NEAR, **trap)
    # Only a hole in a data burst matters, and every third burst is one within three blocks.
    report, _ = blocks_through(bench, {None: 1, "broken": 3}.get(miss, 2))
    assert report["timed"] == timed
    assert list(report["misses"]) == [miss] * bool(miss)
    assert sum(report["misses"].values()) == report["bursts"]["resent"]
    assert {held for _, held, _ in bench.events("end")} == {0}


def test_a_rounded_rate_is_read_back(tmp_path):
    report, warnings = blocks_through(Bench(tmp_path, **NEAR, clock_hz=30.72e6), 1)
    assert (report["sample_rate_hz"], report["misses"]) == (3.84e6, {})
    assert "from 4,000,000 to 3,840,000" in warnings[0]


def test_new_phases_after_tuning_are_sounded_and_never_change_again(tmp_path):
    bench = Bench(tmp_path, **NEAR, phases=1)
    config = bench.config()
    with radio_for(config) as radio:
        taps, samples = carry(radio, 0, stream := random_stream(config))
    assert np.abs(taps) == pytest.approx(np.abs(bench.taps), abs=0.02)
    assert np.abs(taps - turned_like(bench.taps, taps)).max() > 0.3
    assert samples == pytest.approx(through(taps, stream), abs=0.08)
    kinds = [kind for kind, *_ in bench.events("tune", "burst")]
    assert "tune" not in kinds[kinds.index("burst") :]


def test_skewed_antennas_fit_in_the_sounding(tmp_path):
    config = Bench(tmp_path, **NEAR, skew=7).config(channel__taps=12)
    with radio_for(config) as radio:
        taps, samples = carry(radio, 0, stream := random_stream(config))
        outside = radio.report()["power_outside_taps"]
    assert outside < 0.004
    assert np.mean(np.abs(samples - through(taps, stream)) ** 2) < outside + 0.002


def test_a_method_that_cannot_use_precursors_is_timed_to_the_main_tap(tmp_path):
    bench = Bench(tmp_path, **NEAR)
    weighted = bench.taps * np.array([0.2, 1, 0.9])[:, None, None]
    weighted.astype("<c8").tofile(tmp_path / "taps.bin")
    weighted *= np.linalg.norm(bench.taps) / np.linalg.norm(weighted)
    config = bench.config(precoder__method="max-sum-min")
    with radio_for(config) as radio:
        taps, samples = carry(radio, 0, stream := random_stream(config))
    true = weighted * np.exp(1j * np.angle(np.vdot(weighted[1 : 1 + len(taps)], taps)))
    assert taps[0] == pytest.approx(true[1], abs=0.02)
    assert samples[:-1] == pytest.approx(through(true, stream)[1:], abs=0.08)


def test_the_drift_is_measured_without_the_noise(tmp_path):
    found, warnings = {}, []
    for degrees in (0, 15):
        config = Bench(tmp_path, 16, 2, drift_deg=degrees, noise_db=-42).config(
            radio__tx_gain_db=-10
        )
        with radio_for(config, warn=warnings.append) as radio:
            for block in range(3):
                carry(radio, block, random_stream(config))
            found[degrees] = radio.report()["channel_drift"]["mean"]
        assert any("channel changed" in warning for warning in warnings) == bool(degrees)
    assert found[0] < 0.002
    # The common part of the 16 phase steps is tracked, and so it is no drift.
    assert found[15] == pytest.approx(np.radians(15) ** 2 * 15 / 16, rel=0.35)


@pytest.mark.parametrize(
    ("shared", "timed", "offset_hz"),
    [
        ({}, False, 31_000),
        ({"radio__clock_source": "EXTERNAL", "radio__time_source": "external"}, True, 0),
    ],
)
def test_a_second_device_receives(tmp_path, shared, timed, offset_hz):
    bench = Bench(tmp_path, loss_db=0, bench=tmp_path.name)
    receiver = device_args(
        bench=tmp_path.name, tx=0, rx=2, phases=0, noise_db=-130, offset_hz=31_000
    )
    report, _ = blocks_through(bench, 1, radio__rx_args=receiver, **shared)
    assert (report["timed"], len(report["devices"])) == (timed, 2)
    assert report["carrier_offset_hz"] == pytest.approx(offset_hz, abs=5)


@pytest.mark.parametrize("timestamps", ["yes", "no"])
def test_virtual_array_gives_the_simulators_samples(tmp_path, timestamps):
    bench = Bench(tmp_path, 1, 1, **NEAR, timestamps=timestamps)
    sizes = {"link__antennas": 8, "link__users": 2, "link__slots_per_block": 64}
    config = bench.config(radio__mode="virtual-array", link__snr_db=200, **sizes)
    with radio_for(config) as radio:
        _, samples = carry(radio, 0, stream := random_stream(config))
    assert samples == pytest.approx(config.simulator().open(0).push(stream), abs=0.08)


def test_the_gain_starts_at_the_bottom_and_rises_only_as_far_as_needed(tmp_path):
    bench = Bench(tmp_path, tx=6, rx=2, channel="", loss_db=10, noise_db=-100)
    config = bench.config(radio__tx_channels=[5, 0, 1, 2])
    with radio_for(config) as radio:
        radio.sound(0)
        report = radio.report()
    gains = [gain for _, _, gain in bench.events("burst")]
    assert (gains[0], gains) == (0, sorted(gains))
    assert np.diff(gains).max() <= 10
    assert gains[-1] == 89 + report["tx_gain_db"] < 89 - 40
    assert 34 < report["measured_snr_db"] < 38
    assert {gain for _, n, gain in bench.events("tx_gain") if n in (3, 4)} == {0}
    assert bench.events("tx_gain", "tune")[0][0] == "tx_gain"


def test_the_gain_stops_before_the_receiver_is_in_danger(tmp_path):
    bench = Bench(tmp_path, loss_db=0, noise_db=-35)
    with radio_for(bench.config(radio__tx_gain_db=0)) as radio:
        report = radio.report()
    # Four antennas in phase, each at half of full scale.
    assert report["tx_gain_db"] + 20 * np.log10(4 * 0.5) < -18


def test_the_soundings_make_a_channel_file_that_a_resumed_run_adds_to(tmp_path):
    config, sounded = Bench(tmp_path, **NEAR, drift_deg=20).config(radio__save_channels=True), []
    for blocks in ((0, 1), (1,)):
        with radio_for(config, folder=tmp_path / "run") as radio:
            sounded += [radio.sound(block) for block in blocks]
            saved = radio.report()["channel_file"]
    path = tmp_path / "run" / saved["name"]
    assert np.load(path) == pytest.approx(np.array(sounded), abs=1e-6)
    assert len(sdr.load_channel(path, axes=saved["axes"])) == 3
    np.save(path, np.arange(3))
    with radio_for(config, folder=path.parent) as radio, pytest.raises(RadioError, match="--out"):
        radio.sound(0)
    assert np.load(path).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("options", "settings", "remedy"),
    [
        ({}, {"link__antennas": 5}, "has 4 transmit channels, and this link needs 5. Lower link"),
        ({}, {"link__users": 3}, "has 2 receive channels, and this link needs 3. Lower link.users"),
        ({"locked": 0}, {"radio__clock_source": "external"}, "Check the 10 MHz cable"),
        ({"pps": 0}, {"radio__time_source": "external"}, "Check the PPS cable"),
        ({}, {"radio__clock_source": "gpsdo"}, "Choose from internal, external"),
        ({}, {"radio__rx_port": "LNAH"}, "Choose from RX2"),
        ({}, {"radio__carrier_hz": 7e9}, "70,000,000 to 6,000,000,000"),
        ({}, {"radio__rx_gain_db": 80}, "Choose from 0 to 70"),
        ({"clock_hz": 1e6}, {}, "took 1,000,000 for radio.sample_rate_hz"),
        ({"duplex": 0}, {}, "second device in radio.rx_args"),
        ({"loss_db": 200}, {"radio__tx_gain_db": -80}, "Check the cable"),
        ({}, {"radio__rx_args": "driver=nonesuch"}, "no driver 'nonesuch'.*\nInstall"),
        ({}, {"radio__rx_args": "driver=onebit_test,rx=x"}, "cannot open.*rx=x is no number"),
    ],
)
def test_a_failed_opening_names_the_remedy_and_leaves_silence(
    monkeypatch, tmp_path, options, settings, remedy
):
    monkeypatch.setattr(device, "_LOCK_S", 0.1)
    monkeypatch.setattr(device, "_PPS_S", 0.1)
    bench = Bench(tmp_path, **options)
    with pytest.raises(RadioError, match=remedy):
        radio_for(bench.config(**settings))
    assert bench.is_silent()
    assert bench.events("close")


@pytest.mark.parametrize("checks", [2, 5, 12, 20])
def test_a_stop_at_any_step_leaves_silence(tmp_path, checks):
    bench, left = Bench(tmp_path, **NEAR), iter(range(checks))

    def run():
        with radio_for(config := bench.config(), check=lambda: next(left)) as radio:
            for block in range(30):
                carry(radio, block, random_stream(config))

    with pytest.raises(StopIteration):
        run()
    assert bench.is_silent()
    assert bench.events("close")


@pytest.mark.parametrize("fault", ["mute_after", "hang_after"])
def test_a_device_that_stops_answering_gives_an_error_and_is_silenced(monkeypatch, tmp_path, fault):
    bench = Bench(tmp_path, **NEAR, **{fault: 20})

    def run():
        with radio_for(bench.config(radio__resends=0)) as radio:
            monkeypatch.setattr(streams, "_STALL_S", 0.1)
            monkeypatch.setattr(transceiver.Soapy, "time_limit_s", 2.0)
            for block in range(20):
                radio.sound(block)

    with pytest.raises(RadioError, match="does not answer"):
        run()
    assert bench.is_silent()


def test_the_radio_of_a_killed_driver_can_be_silenced(tmp_path):
    bench = Bench(tmp_path)
    assert silence_radio(bench.config().radio) is None
    assert bench.is_silent()
    assert not bench.events("burst", "tune")
    assert "unplug it" in silence_radio(bench.config(radio__args="driver=nonesuch").radio)


@pytest.mark.parametrize(
    "args",
    [
        *("", "type=x300", "driver=", "driver", "driver=uhd type=x300", "driver=uhd,driver="),
        *("driver=uhd\0", "driver=remote", "driver=remote,remote=127.0.0.1"),
    ],
)
@pytest.mark.parametrize("key", ["args", "rx_args"])
def test_arguments_that_would_start_a_search_are_refused(key, args):
    with pytest.raises(ValueError, match=f"{key} must"):
        load_config("soapy", {f"radio.{key}": args})


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({}, "make soapy DEVICE="),
        ({"radio.args": "driver=onebit_test", "radio.tx_channels": [0, 1]}, "one for each antenna"),
    ],
)
def test_a_link_is_checked_with_no_library(monkeypatch, settings, remedy):
    monkeypatch.setattr(library, "load", None)
    config = load_config("soapy", settings)
    with pytest.raises(ValueError, match=remedy):
        check_radio(config.radio, config.simulator())


def test_a_missing_library_or_compiler_gets_its_remedy(monkeypatch, tmp_path):
    needs_soapy()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", str(tmp_path / "c++"))
    with pytest.raises(RadioError, match=r"install .* g\+\+ libsoapysdr-dev"):
        emulator.build_module()
    monkeypatch.setattr(library, "_NAMES", ())
    monkeypatch.setattr(library.ctypes.util, "find_library", lambda name: None)
    with pytest.raises(RadioError, match=r"not installed(.|\n)*apt-get install.* libsoapysdr0.8"):
        library.load.__wrapped__()
