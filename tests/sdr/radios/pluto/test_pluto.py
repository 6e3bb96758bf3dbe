"""The driver against the emulator, through the real pyadi-iio and libiio."""

import functools
import json
import subprocess
import sys

import numpy as np
import pytest
from emulated import carry, config_for, emulator, is_silent, needs_libiio, radio_for, random_stream

from sdr.radios.base import RadioError
from sdr.radios.pluto import libiio
from sdr.radios.pluto.device import Device
from sdr.radios.pluto.emulator.scene import Echo
from sdr.radios.registry import check_radio
from sims.metrics.scoring import detect
from testbed.config import load_config

SMALL = {"link__antennas": 4, "link__users": 2, "link__slots_per_block": 64}
BLOCKS = 20
# One and two slots late at the default rate.
ECHOES = (Echo(delay_ns=500, gain_db=-6, phase_deg=90), Echo(delay_ns=1000, gain_db=-12))
PATHS = np.array([1, 10 ** (-6 / 20) * 1j, 10 ** (-12 / 20)])


@functools.cache
def paper_stream(block):
    config = load_config("pluto")
    return config.design(config.simulator().known_taps(block), config.payload(block))[0]


def paper_errors(config):
    with radio_for(config) as radio:
        samples = [carry(radio, block, paper_stream(block))[1] for block in range(BLOCKS)]
        assert np.isfinite(samples).all()
        wrong = sum(
            detect(config, y, config.payload(b)).errors.sum() for b, y in enumerate(samples)
        )
        return wrong, radio.report()


@functools.cache
def loopback_errors():
    return paper_errors(load_config("pluto", {"radio.backend": "loopback"}))[0]


@pytest.mark.parametrize(
    "scene",
    [
        {},
        {"radios": 2, "ppm": 50},
        {"radios": 2, "ppm": -50, "echoes": (Echo(delay_ns=700, gain_db=-6, phase_deg=70),)},
    ],
    ids=["clean", "50 ppm", "50 ppm and an echo"],
)
def test_virtual_array_gives_the_loopbacks_ber(scene):
    with emulator(**scene) as bench:
        errors, report = paper_errors(config_for(bench, radio__carrier_hz=2.4e9))
        assert is_silent(bench)
    assert loopback_errors() > 200
    assert errors == pytest.approx(loopback_errors(), rel=0.1)
    assert 0.003 < report["evm"] < 0.015
    assert report["carrier_offset_hz"] == pytest.approx(2400 * scene.get("ppm", 0), abs=200)
    assert report["clock_offset_ppm"] == pytest.approx(scene.get("ppm", 0), abs=1)


def test_the_ber_rises_with_the_radios_noise():
    errors = [loopback_errors()]
    for noise_figure_db in (47, 53):
        with emulator(noise_figure_db=noise_figure_db) as bench:
            wrong, report = paper_errors(config_for(bench))
        errors.append(wrong)
        # -49 dBm of signal, against noise over 2 MHz.
        snr_db = -49 - (-174 + noise_figure_db + 63)
        assert -20 * np.log10(report["evm"]) == pytest.approx(snr_db, abs=1)
    assert errors[0] * 1.15 < errors[1] < errors[2] / 1.15


def test_slots_may_come_in_pieces_and_a_block_may_take_several_bursts():
    sizes = {"link__antennas": 70, "link__slots_per_block": 301, "link__snr_db": 200}
    with emulator() as bench, radio_for(config := config_for(bench, **sizes)) as radio:
        stream = random_stream(config)
        taps = radio.sound(3)
        radio.begin(3)
        pieces = [radio.transmit(piece) for piece in np.split(stream, [1, 2, 200])]
        assert radio.report()["bursts"]["sent"] == 2
    expected = sum(np.pad(stream @ tap.T, ((lag, 0), (0, 0)))[:301] for lag, tap in enumerate(taps))
    error = np.abs(np.concatenate(pieces) - expected / np.sqrt(140))
    assert 1e-3 < error.max() < 0.04  # the radio's distortion is there, not sliced away


@pytest.mark.parametrize("phase_deg", [0, 22, 45, 90, 135, 250])
def test_the_direct_preset_makes_no_errors_at_any_phase(phase_deg):
    with emulator(phase_deg=phase_deg) as bench:
        config = config_for(bench, "pluto-direct")
        with radio_for(config) as radio:
            for block in range(2):
                stream, _ = config.design(radio.sound(block), config.payload(block))
                radio.begin(block)
                samples = radio.transmit(stream)
                assert np.abs(samples).min() > 0.9
                assert detect(config, samples, config.payload(block)).errors.sum() == 0


@pytest.mark.parametrize(
    ("scene", "slots"),
    [({}, 1), ({"radios": 2, "ppm": 50}, 13_000), ({"radios": 2, "ppm": -20, "channels": 2}, 500)],
)
def test_direct_recovers_a_known_channel_and_hears_what_it_predicts(scene, slots):
    size = scene.get("channels", 1)
    sizes = {"link__antennas": size, "link__users": size, "link__slots_per_block": slots}
    with emulator(echoes=ECHOES, **scene) as bench:
        config = config_for(bench, "pluto-direct", channel__taps=4, **sizes)
        stream = random_stream(config)
        with radio_for(config) as radio:
            taps, samples = carry(radio, 0, stream)
        assert is_silent(bench)
    true = np.append(PATHS, 0)[:, None, None] * bench.air.coupling[:size, :size]
    true *= size / np.linalg.norm(true) * np.exp(1j * np.angle(np.vdot(true, taps)))
    assert taps == pytest.approx(true, abs=0.02)
    expected = sum(np.pad(stream @ h.T, ((lag, 0), (0, 0)))[:slots] for lag, h in enumerate(true))
    assert samples == pytest.approx(expected / np.sqrt(2 * size), abs=0.08)


def test_direct_warns_when_the_channel_is_longer_than_the_taps():
    warnings = []
    with emulator(echoes=ECHOES) as bench:
        config = config_for(bench, "pluto-direct", channel__taps=1)
        with radio_for(config, warn=warnings.append) as radio:
            radio.sound(0)
            outside = radio.report()["power_outside_taps"]
    assert outside == pytest.approx(1 - 1 / np.sum(np.abs(PATHS) ** 2), abs=0.01)
    assert "Raise channel.taps" in warnings[0]


@pytest.mark.parametrize("preset", ["pluto", "pluto-direct"])
def test_an_emulated_run_never_reads_as_hardware(preset):
    with emulator() as bench, radio_for(config_for(bench, preset)) as radio:
        report = json.loads(json.dumps(radio.report(), allow_nan=False))
    assert (report["emulated"], report["real"]) == (True, [])
    assert "Emulated Pluto, no hardware" in report["summary"]
    assert report["mode"] in report["summary"]


def test_glitches_cost_resends_or_whole_blocks_but_never_wrong_samples():
    with emulator(glitch_rate=0.25, busy_rate=0.05) as bench:
        config = config_for(bench, radio__resends=1, link__snr_db=200, **SMALL)
        lost = 0
        with radio_for(config) as radio:
            for block in range(40):
                stream = random_stream(config, block)
                _, samples = carry(radio, block, stream)
                if np.isnan(samples).all():
                    lost += 1
                else:
                    expected = config.simulator().open(block).push(stream)
                    assert samples == pytest.approx(expected, abs=0.06)
            report = radio.report()
    bursts = report["bursts"]
    assert (bursts["sent"], bursts["lost"]) == (40, lost)
    assert 0 < lost < bursts["resent"]
    assert sum(report["misses"].values()) == bursts["resent"] + lost
    assert report["misses"]["stale"] > 0


def test_a_pulled_cable_loses_a_few_blocks_then_ends_the_run():
    with emulator() as bench:
        config = config_for(bench, **SMALL)
        with radio_for(config) as radio:
            bench.radios[0].chip.tx.powered_down = 1
            for block in range(4):
                assert np.isnan(carry(radio, block, random_stream(config))[1]).all()
            with pytest.raises(RadioError, match="Check the cable"):
                carry(radio, 4, random_stream(config))
        assert is_silent(bench)


@pytest.mark.parametrize("rate_hz", [521_000, 2_000_000, 30_720_000])
def test_the_device_is_set_as_asked_from_low_power_up(rate_hz):
    asked = {"radio__carrier_hz": 915e6, "radio__tx_gain_db": -14.5, "radio__rx_gain_db": 25}
    warnings = []
    with emulator(channels=2) as bench:
        config = config_for(bench, radio__sample_rate_hz=rate_hz, **asked)
        with radio_for(config, warn=warnings.append):
            chip = bench.radios[0].chip
            assert (chip.tx.lo_hz, chip.rx.lo_hz) == (915e6, 915e6)
            assert chip.rate_hz == pytest.approx(rate_hz, abs=1)
            assert (chip.tx.gains_db, chip.rx.gains_db[0]) == ([-14.5, -89.75], 25)
    assert list(dict.fromkeys(bench.radios[0].push_gains_db)) == [-50, -40, -30, -20, -14.5]
    assert warnings == []


@pytest.mark.parametrize(
    ("scene", "settings", "advice"),
    [
        ({}, {"radio__rx_gain_db": 46}, "clipping at an RX gain of 46 dB. Lower radio.rx_gain_db"),
        ({}, {"radio__rx_gain_db": 0}, "raise radio.rx_gain_db"),
        ({}, {"radio__tx_gain_db": -55}, "raise radio.tx_gain_db"),
        ({"loss_db": 0}, {}, "Fit a 30 dB attenuator"),
        ({"loss_db": 58}, {}, "hears itself through leakage"),
    ],
)
def test_a_bad_level_gets_one_warning_that_says_what_to_change(scene, settings, advice):
    warnings = []
    with emulator(**scene) as bench:
        config = config_for(bench, **SMALL, **settings)
        with radio_for(config, warn=warnings.append) as radio:
            for block in range(2):
                carry(radio, block, random_stream(config))
    assert sum(advice in warning and "EVM" not in warning for warning in warnings) == 1


@pytest.mark.parametrize(
    ("scene", "preset", "settings", "cause"),
    [
        ({"loss_db": 0}, "pluto", {"radio__tx_gain_db": 0}, "could damage it"),
        ({"loss_db": 200}, "pluto", {}, "Check the cable"),
        ({}, "pluto", {"radio__carrier_hz": 5.8e9}, "325,000,000 to 3,800,000,000"),
        ({}, "pluto", {"radio__rx_gain_db": 73}, "-3 to 71"),
        ({"channels": 2}, "pluto", {"radio__sample_rate_hz": 40e6}, "to 30,720,000"),
        ({}, "pluto-direct", {"link__antennas": 2}, "has one channel"),
        ({"radios": 2, "ppm": 50}, "pluto", {"radio__sample_rate_hz": 6e5}, "raise radio.sample_r"),
    ],
)
def test_a_failed_opening_names_the_cause_and_leaves_silence(scene, preset, settings, cause):
    with emulator(**scene) as bench:
        with pytest.raises(RadioError, match=cause):
            radio_for(config_for(bench, preset, **settings))
        assert is_silent(bench)
    assert bench.air.strongest_input_dbm < -5


@pytest.mark.parametrize("checks", [2, 5, 9, 25])
def test_a_stop_at_any_step_leaves_silence(checks):
    left = iter(range(checks))

    def run():
        with radio_for(config, check=lambda: next(left)) as radio:
            for block in range(25):
                carry(radio, block, random_stream(config))

    with emulator() as bench:
        config = config_for(bench, **SMALL)
        with pytest.raises(StopIteration):
            run()
        assert is_silent(bench)


def test_after_a_dropped_connection_the_radio_is_reached_again_and_silenced():
    with emulator() as bench:
        config = config_for(bench, **SMALL)
        with radio_for(config) as radio:
            bench.drop_connections()
            with pytest.raises(RadioError, match="was lost"):
                carry(radio, 0, random_stream(config))
        assert is_silent(bench)
        radio.close()


@pytest.mark.timeout(30)
def test_a_frozen_radio_gives_an_error_and_says_that_it_is_not_silenced():
    warnings = []

    def run():
        with radio_for(config, warn=warnings.append) as radio:
            for block in range(30):
                carry(radio, block, random_stream(config))

    with emulator(freeze_after=20) as bench:
        config = config_for(bench, **SMALL)
        with pytest.raises(RadioError, match="does not answer"):
            run()
    assert "could not silence" in warnings[-1]


@pytest.mark.parametrize("waveform", [[2.0, 0], [np.nan, 0], [1, 1, 1]])
def test_what_the_dac_would_wrap_or_cut_is_refused(waveform):
    with emulator() as bench:
        device = Device(bench.uris[0])
        with pytest.raises(ValueError, match="waveform"):
            device.send(np.array([waveform], np.complex64))
        device.close()
    assert bench.radios[0].pushes == 0


@pytest.mark.parametrize(
    "uri",
    [
        *("", "ip:", "ip::30431", "ip:radio.invalid", "ip:localhost", "ip:0.0.0.0", "ip:224.0.0.1"),
        *("ip:255.255.255.255", "ip:127.1", "ip:127.0.0.1:0", "ip:127.0.0.1:070", "127.0.0.1"),
        *("ip:127.0.0.1:65536", "local:", "xml:a.xml", "usb", "usb:1", "usb:1.2\nip:"),
    ],
)
@pytest.mark.parametrize("key", ["radio.uri", "radio.rx_uri"])
def test_settings_refuse_a_uri_that_is_not_one_radio(key, uri):
    with pytest.raises(ValueError, match=f"{key}: .* does not name one radio"):
        load_config("pluto", {key: uri})


@pytest.mark.parametrize(
    "setting",
    [
        *("carrier_hz=2400", "sample_rate_hz=5e5", "sample_rate_hz=7e7", "bandwidth_hz=4e7"),
        *("tx_gain_db=1", "tx_gain_db=nan", "rx_gain_db=80", "rx_gain_db=2.5", "resends=-1"),
        "rx_uri=usb:",
    ],
)
def test_settings_refuse_what_no_pluto_can_do(setting):
    with pytest.raises(ValueError, match=setting.partition("=")[0]):
        load_config("pluto", [f"radio.{setting}"])


@pytest.mark.parametrize(
    ("setting", "cause"), [("link.antennas=3", "one or two channels"), ("channel.taps=33", "32")]
)
def test_direct_refuses_a_link_that_is_too_large(setting, cause):
    config = load_config("pluto-direct", [setting])
    with pytest.raises(ValueError, match=cause):
        check_radio(config.radio, config.simulator())


def test_checking_a_pluto_config_loads_no_radio_library():
    script = (
        "import sys; from sdr.radios.registry import check_radio;"
        "from testbed.config import load_config;"
        "c = load_config('pluto'); check_radio(c.radio, c.simulator());"
        "sys.exit(bool({'adi', 'iio'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=100)


def test_the_usb_scan_asks_libiio_for_usb_alone(monkeypatch):
    needs_libiio()
    iio, asked = libiio.load("iio"), []
    create = iio._create_scan_context

    def spy(backends, flags):
        asked.append(backends)
        return create(b"usb", flags)

    monkeypatch.setattr(iio, "_create_scan_context", spy)
    assert all(uri.startswith("usb:") for uri in libiio.usb_radios())
    assert asked == [b"usb"]


@pytest.mark.parametrize(
    ("found", "product", "node", "cause"),
    [
        ({}, None, None, "middle USB port"),
        ({}, "b674", None, "DFU"),
        ({}, "b673", None, "container"),
        ({}, "b673", "locked", "udev"),
        ({}, "b673", "open", "Let it boot"),
        ({"usb:1.4.5": "one", "usb:1.6.5": "two"}, None, None, "usb:1.6.5  two"),
    ],
)
def test_no_single_radio_on_usb_gives_the_remedy(
    monkeypatch, tmp_path, found, product, node, cause
):
    needs_libiio()
    monkeypatch.setattr(libiio, "usb_radios", lambda: found)
    monkeypatch.setattr(libiio, "_SYSFS_USB", tmp_path)
    monkeypatch.setattr(libiio, "_DEV_USB", tmp_path)
    monkeypatch.setattr(libiio.os, "access", lambda *_: node == "open")
    if product:
        (tmp_path / "1-2").mkdir()
        facts = {"idVendor": "0456", "idProduct": product, "busnum": "1", "devnum": "14"}
        for name, value in facts.items():
            (tmp_path / "1-2" / name).write_text(f"{value}\n")
    if node:
        (tmp_path / "001" / "014").mkdir(parents=True)
    with pytest.raises(RadioError, match=cause):
        libiio.open_context("usb:")
