"""A healthy Pluto that is slow, asleep or fails once; and what is left when a program ends."""

import ctypes
import ctypes.util
import subprocess
import sys

import numpy as np
import pytest
from emulated import carry, config_for, emulator, is_silent, needs_libiio, radio_for, random_stream

from sdr.radios import burst_link
from sdr.radios.base import RadioError
from sdr.radios.pluto import libiio
from sdr.radios.registry import silence_radio

SMALL = {"link__antennas": 4, "link__users": 2, "link__slots_per_block": 64, "link__snr_db": 200}
CUE = 1000  # the count of bursts jumps to this once the radio is open


def blocks_through(bench, count, preset="pluto"):
    config = config_for(bench, preset, **(SMALL if preset == "pluto" else {}))
    streams = [random_stream(config, block) for block in range(count)]
    with radio_for(config) as radio:
        bench.radios[0].pushes = CUE
        taps, samples = zip(*(carry(radio, *each) for each in enumerate(streams)), strict=True)
        report = radio.report()
    assert is_silent(bench)
    for channel, stream, received in zip(taps, streams, samples, strict=True):
        late = (np.pad(stream @ tap.T, ((lag, 0), (0, 0))) for lag, tap in enumerate(channel))
        expected = sum(each[: len(stream)] for each in late) / np.sqrt(2 * stream.shape[1])
        assert received == pytest.approx(expected, abs=0.06)
    return np.array(samples), report


def test_a_sleeping_or_slow_radio_gives_the_very_same_samples(monkeypatch):
    monkeypatch.setattr(burst_link.secrets, "randbits", lambda bits: 1)
    outcomes = []
    for scene in ({}, {"asleep": True}, {"calibration_s": 0.05}):
        with emulator(**scene) as bench:
            samples, report = blocks_through(bench, 2)
        outcomes.append((samples.tobytes(), report["bursts"]))
    assert outcomes[0] == outcomes[1] == outcomes[2]


def test_a_radio_in_tdd_mode_is_named_so():
    with emulator(tdd=True) as bench:
        with pytest.raises(RadioError, match=r"in TDD mode.*frequency-division-duplex"):
            radio_for(config_for(bench))
        assert is_silent(bench)


@pytest.mark.parametrize(
    ("scene", "preset", "reason"),
    [
        ({"stall_after": CUE}, "pluto", "timeout"),
        ({"timeout_after": CUE, "radios": 2}, "pluto", "timeout"),
        ({"eio_after": CUE}, "pluto-direct", "io"),
    ],
    ids=str,
)
def test_one_failed_transfer_is_sent_again_and_counted(scene, preset, reason):
    with emulator(glitch_rate=0, **scene) as bench:
        _, report = blocks_through(bench, 2, preset)
    assert (report["misses"], report["recoveries"]) == ({reason: 1}, 1)
    assert (report["bursts"]["resent"], report["bursts"]["lost"]) == (1, 0)
    assert bench.radios[0].chip.tx.tunings == 1  # tuning again would change the phase


@pytest.mark.parametrize("fault", ["timeout_after", "eio_after"])
def test_a_failure_while_the_gains_are_set_costs_no_burst(fault):
    with emulator(glitch_rate=0, **{fault: 0}) as bench:
        _, report = blocks_through(bench, 1)
    assert (report["misses"], report["bursts"]["resent"], report["recoveries"]) == ({}, 0, 1)


def test_a_radio_that_has_lost_its_settings_is_not_used_again():
    with emulator(eio_after=CUE) as bench, radio_for(config := config_for(bench, **SMALL)) as radio:
        bench.radios[0].pushes, bench.radios[0].chip.tx.lo_hz = CUE, 2_450_000_000
        with pytest.raises(RadioError, match="lost its settings"):
            carry(radio, 0, random_stream(config))


def test_a_board_with_an_lvds_interface_takes_the_full_rate_on_two_channels():
    with emulator(channels=2, lvds=True) as bench:
        radio_for(config_for(bench, radio__sample_rate_hz=40e6)).thing.close()
    assert bench.radios[0].chip.rate_hz == 40e6


def test_a_radio_that_another_program_left_on_can_be_silenced():
    with emulator(radios=2, asleep=True) as bench:
        settings = config_for(bench).radio
        assert silence_radio(settings) is None
        assert is_silent(bench)
    assert "unplug it" in silence_radio(settings)


def test_a_link_that_is_never_closed_is_silenced_at_exit():
    script = (
        "import sys; from sdr.radios import base, registry; from testbed.config import load_config;"
        "c = load_config('pluto', {'radio.uri': sys.argv[1]});"
        "radio = registry.open_radio(c.radio, c.simulator(), 5.0, base.Hooks())"
    )
    with emulator() as bench:
        subprocess.run([sys.executable, "-c", script, bench.uris[0]], check=True, timeout=100)
        assert bench.radios[0].pushes
        assert is_silent(bench)


def test_an_old_libiio_is_named_with_the_least_version_that_works(monkeypatch):
    class OldLibrary(ctypes.CDLL):
        def __getattr__(self, name):
            if name == "iio_device_get_label":  # new in 0.22
                raise AttributeError(f"undefined symbol: {name}")
            if name == "iio_library_get_version":
                return lambda major, minor, tag: setattr(minor._obj, "value", 21)
            return super().__getattr__(name)

    needs_libiio()
    monkeypatch.delitem(sys.modules, "iio")
    monkeypatch.setattr(ctypes, "CDLL", OldLibrary)
    with pytest.raises(RadioError, match=r"libiio 0\.21 does not work.*0\.22 or later"):
        libiio.load("iio")
