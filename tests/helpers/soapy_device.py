"""The SoapySDR test device, reached through the real library."""

import os

import numpy as np
from support import require

from sdr.radios.base import RadioError
from sdr.radios.soapy import emulator
from testbed.config import load_config


def hide_other_modules(monkeypatch):
    """For a test that names another driver. The test device is always loaded alone."""
    monkeypatch.setenv("SOAPY_SDR_ROOT", os.path.dirname(__file__))  # it has no modules
    monkeypatch.delenv("SOAPY_SDR_PLUGIN_PATH", raising=False)


def needs_soapy():
    """The test device's module."""
    try:
        return emulator.build_module()
    except RadioError as error:
        remedy = " ".join(str(error).split())
    require(False, remedy)


def device_args(**options):
    needs_soapy()
    return ",".join(f"{key}={value}" for key, value in {"driver": "onebit_test", **options}.items())


class Bench:
    """A test device with known taps [tap, user, antenna], and a log of what was done to it."""

    def __init__(self, folder, antennas=4, users=2, **options):
        taps = np.random.default_rng(antennas).standard_normal((3, users, 2 * antennas))
        self.taps = taps.view(complex) * np.sqrt(antennas * users) / np.linalg.norm(taps)
        self.taps.astype("<c8").tofile(folder / "taps.bin")
        self._log = folder / "device.log"
        known = {"tx": antennas, "rx": users, "channel": folder / "taps.bin", "phases": 0}
        self.args = device_args(**known | {"log": self._log} | options)

    def settings(self, **settings):
        _, users, antennas = self.taps.shape
        usual = {"link__antennas": antennas, "link__users": users, "radio__args": self.args}
        return usual | {"channel__taps": 3, "radio__save_channels": False} | settings

    def config(self, **settings):
        named = self.settings(**settings).items()
        return load_config("soapy", {key.replace("__", "."): value for key, value in named})

    def events(self, *kinds):
        lines = [line.split() for line in self._log.read_text().splitlines()]
        return [(kind, float(a), float(b)) for kind, a, b in lines if kind in kinds]

    def is_silent(self):
        gains = {channel: gain for _, channel, gain in self.events("tx_gain")}
        return len(gains) >= self.taps.shape[2] and set(gains.values()) == {0}


def through(taps, stream):
    """The model's formula, y_t = sum_l H_l x_{t-l} / sqrt(2N)."""
    late = (
        np.pad(stream @ tap.T, ((lag, 0), (0, 0)))[: len(stream)] for lag, tap in enumerate(taps)
    )
    return sum(late) / np.sqrt(2 * stream.shape[1])


def turned_like(true, found):
    """`true` with the common phase of `found`, which no receiver can know."""
    return true * np.exp(1j * np.angle(np.vdot(true, found)))
