"""One Pluto, or one that sends and one that receives, as a Transceiver."""

import functools
from collections.abc import Callable
from typing import Any

from precoder.arrays import Samples
from sdr.modem.array_frame import BURST_SLOTS, ArrayFrame
from sdr.modem.array_receiver import array_capture_length
from sdr.modem.frame import MAX_SEGMENTS, SEGMENT
from sdr.modem.receiver import capture_length
from sdr.radios.base import RadioError
from sdr.radios.pluto import libiio
from sdr.radios.pluto.device import Device
from sdr.radios.settings import RadioSettings
from sdr.radios.transceiver import GainLimits, Transceiver

_TX_DBM = 1.0  # a burst at a TX gain of 0 dB, to within some 10 dB
_LEAST_LOSS_DB, _MOST_LOSS_DB = 12.0, 50.0


def _library_version() -> str:
    major, minor, _ = libiio.load("iio").version
    libiio.load("adi")
    note = f" (before 0.24, the emulator needs --port {libiio.IIOD_PORT})" if minor < 24 else ""
    return f"version {major}.{minor}{note}"


def _identify(uri: str) -> str:
    """Open the radio and release it, changing nothing."""
    device = Device(uri)
    device.release()
    return "{model} at {uri}, firmware {firmware}, {channels} channel(s)".format(**device.facts)


class Pluto(Transceiver):
    """A Pluto has no timestamps, so it repeats each burst while the receiver captures."""

    extra = "pluto"
    time_limit_s = 60.0  # libiio limits each request itself, and one step may make many

    @classmethod
    def check(cls, settings: RadioSettings, antennas: int, users: int) -> None:
        if antennas > 2 or users > 2:
            raise ValueError(
                f"direct mode has the Pluto's own one or two channels, not {antennas} "
                f"antennas and {users} users. Start from the preset pluto-direct, "
                "or use radio.mode = virtual-array"
            )

    @classmethod
    def doctor_checks(cls, settings: RadioSettings) -> dict[str, Callable[[], str]]:
        checks: dict[str, Callable[[], str]] = {"libiio": _library_version}
        checks["radio"] = functools.partial(_identify, settings.uri)
        if settings.rx_uri:
            checks["second radio"] = functools.partial(_identify, settings.rx_uri)
        return checks

    def __init__(self, settings: RadioSettings) -> None:
        super().__init__(settings)
        self._sender = self._receiver = Device(settings.uri)
        self._devices = [self._sender]
        if settings.rx_uri:
            try:
                self._receiver = Device(settings.rx_uri)
            except RadioError:
                self._sender.close()
                raise
            self._devices.append(self._receiver)
        self.emulated = any(device.emulated for device in self._devices)
        self.one_clock = not settings.rx_uri

    def tune(self, antennas: int, users: int, step: Callable[[], None]) -> None:
        self._antennas, self._users = antennas, users
        for device, key, needed in (
            (self._sender, "antennas", antennas),
            (self._receiver, "users", users),
        ):
            if needed > device.channels:
                raise RadioError(
                    f"link.{key} is {needed}, but the Pluto at {device.uri} has one channel. "
                    f"Set link.{key} = 1, or use radio.mode = virtual-array"
                )
        longest = capture_length(MAX_SEGMENTS * SEGMENT)
        if self.settings.mode == "direct":
            longest = array_capture_length(ArrayFrame(antennas, BURST_SLOTS))
        for device in self._devices:
            device.tune(self.settings, step)
            device.expect_captures(longest / self.sample_rate_hz)
        # The input is damaged above +2.5 dBm.
        self.gains = GainLimits(
            -50.0, self._receiver.rx_gain_range, enough_snr_db=None, safe_input_dbm=-12.0
        )

    def set_tx_gain(self, gain_db: float) -> None:
        self._sender.set_tx_gain(gain_db, self._antennas)

    def set_rx_gain(self, gain_db: int) -> None:
        self._receiver.set_rx_gain(gain_db)

    def send(self, waveform: Samples) -> None:
        self._sender.send(waveform)

    def capture(self, count: int) -> Samples:
        return self._receiver.capture(count, self._users)

    def stop_sending(self) -> None:
        self._sender.stop_sending()

    def recover(self) -> None:
        for device in self._devices:
            device.reconnect_if_failed()

    def describe(self) -> list[dict[str, Any]]:
        return [device.facts for device in self._devices]

    def path_warning(self, input_dbm: float, tx_gain_db: float) -> str | None:
        loss_db = _TX_DBM + tx_gain_db - input_dbm
        if loss_db < _LEAST_LOSS_DB:
            return (
                f"the path from TX to RX loses only about {max(loss_db, 0):.0f} dB. "
                "Fit a 30 dB attenuator before you raise radio.tx_gain_db"
            )
        if loss_db > _MOST_LOSS_DB:
            return (
                f"the path from TX to RX loses about {loss_db:.0f} dB. If you meant to use a "
                "cable, check it: a Pluto also hears itself through leakage"
            )
        return None

    def close(self) -> None:
        if unconfirmed := [device.uri for device in self._devices if not device.close()]:
            raise RadioError(f"the Pluto at {' and at '.join(unconfirmed)} does not answer")
