"""One SoapySDR device, or one that sends and one that receives, as a Transceiver."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

from precoder.arrays import Samples
from sdr.radios.base import RadioError
from sdr.radios.settings import RadioSettings
from sdr.radios.soapy import emulator, library
from sdr.radios.soapy.device import Device
from sdr.radios.soapy.library import RX, TX
from sdr.radios.soapy.streams import Streams
from sdr.radios.transceiver import GainLimits, Transceiver

_NO_ARGS = (
    "radio.args must name the device, as in `make soapy DEVICE='driver=uhd,serial=31A0B2C'` or "
    f"--set radio.args=driver=lime. Without a radio, use driver={emulator.DRIVER}"
)


def _identify(args: str | None) -> str:
    """Open the device and release it. Nothing is sent."""
    if args is None:
        drivers = ", ".join(library.installed_drivers()) or "none"
        raise RadioError(f"{_NO_ARGS}.\nInstalled drivers: {drivers}")
    with contextlib.ExitStack() as stack:
        device = Device(args)
        stack.callback(device.release)
        found = "{model}, {tx_channels} TX and {rx_channels} RX channel(s)".format(**device.facts)
        sources = ", ".join(device.call("listClockSources")) or "none"
        return f"{found}; clock sources: {sources}"


class Soapy(Transceiver):
    """Timed bursts where the devices share a time, and repeated bursts otherwise."""

    time_limit_s = 8.0

    @classmethod
    def check(cls, settings: RadioSettings, antennas: int, users: int) -> None:
        if settings.args is None:
            raise ValueError(_NO_ARGS)
        for key, listed, count, what in (
            ("tx_channels", settings.tx_channels, antennas, "antenna"),
            ("rx_channels", settings.rx_channels, users, "user"),
        ):
            if listed is not None and len(listed) < count:
                raise ValueError(
                    f"radio.{key} lists {len(listed)}, but the link needs {count}: "
                    f"one for each {what}"
                )

    @classmethod
    def doctor_checks(cls, settings: RadioSettings) -> dict[str, Callable[[], str]]:
        checks: dict[str, Callable[[], str]] = {
            "SoapySDR": lambda: f"version {library.version()}",
            "radio": functools.partial(_identify, settings.args),
        }
        if settings.rx_args:
            checks["second radio"] = functools.partial(_identify, settings.rx_args)
        return checks

    def __init__(self, settings: RadioSettings) -> None:
        super().__init__(settings)
        self._streams: Streams | None = None
        self._thread = threading.current_thread()
        self._devices: list[Device] = []
        try:
            for args in filter(None, (settings.args, settings.rx_args)):
                self._devices.append(Device(args))
            self._sender, self._receiver = self._devices[0], self._devices[-1]
            if settings.rx_args and self._sender.handle == self._receiver.handle:
                raise RadioError("radio.args and radio.rx_args name one device. Leave rx_args out")
        except RadioError:
            self.close()
            raise
        self.emulated = any(device.facts["emulated"] for device in self._devices)
        self.name = f"SoapySDR device ({' and '.join(d.facts['model'] for d in self._devices)})"

    def tune(self, antennas: int, users: int, step: Callable[[], None]) -> None:
        settings, sender, receiver = self.settings, self._sender, self._receiver
        self._silence()  # first: tuning may send calibration tones
        self._antennas = sender.choose_channels(TX, antennas, settings.tx_channels)
        self._users = receiver.choose_channels(RX, users, settings.rx_channels)
        if sender is receiver and not sender.call("getFullDuplex", TX, self._antennas[0]):
            raise RadioError(
                f"the SoapySDR device {sender.args} cannot receive while it sends. "
                "Name a second device in radio.rx_args"
            )
        if settings.clock_source:
            for device in self._devices:
                step()
                device.lock_clock(settings.clock_source)
        self._tune_channels(step)
        self._silence()  # the range of gains may depend on the carrier
        self._read_gain_limits()
        # Last, since a change of sample rate may restart a device's time.
        one_time = self._share_time(step) if settings.time_source else sender is receiver
        if self._streams:
            self._streams.close()
        self._streams = streams = Streams(self.sample_rate_hz)
        step()
        streams.open(sender, self._antennas, receiver, self._users)
        if one_time and all(device.call("hasHardwareTime", "") for device in self._devices):
            streams.try_timed(step)
        self.timed = streams.timed

    def _tune_channels(self, step: Callable[[], None]) -> None:
        settings, tuned = self.settings, []
        for device, side, channels, port in (
            (self._sender, TX, self._antennas, settings.tx_port),
            (self._receiver, RX, self._users, settings.rx_port),
        ):
            for channel in channels:
                step()
                tuned.append(device.tune(side, channel, settings, port))
        rates = [rate for rate, _ in tuned]
        if max(rates) / min(rates) - 1 > 1e-6:
            raise RadioError(
                f"the channels rounded radio.sample_rate_hz to both {min(rates):,.0f} and "
                f"{max(rates):,.0f}. Choose a rate that all of them support"
            )
        self.sample_rate_hz, self._carrier_hz = tuned[0]
        self.carrier_offset_hz = self._carrier_hz - tuned[-1][1]
        shared = (settings.clock_source or "internal").lower() != "internal"
        self.one_clock = shared or self._sender is self._receiver

    def _read_gain_limits(self) -> None:
        self._tx_ranges = [self._sender.gain_range(TX, channel) for channel in self._antennas]
        rx_ranges = [self._receiver.gain_range(RX, channel) for channel in self._users]
        low, high = max(low for low, _ in rx_ranges), min(high for _, high in rx_ranges)
        if (wanted := self.settings.rx_gain_db) is not None and not low <= wanted <= high:
            raise RadioError(
                f"radio.rx_gain_db = {wanted} is outside what the SoapySDR device "
                f"{self._receiver.args} can do. Choose from {low:g} to {high:g}"
            )
        lowest_tx_db = min(low - high for low, high in self._tx_ranges)
        self.gains = GainLimits(lowest_tx_db, (low, high), full_scale_dbm=low)

    def _share_time(self, step: Callable[[], None]) -> bool:
        """Set every device's time on the same pulse. Gives whether they then agree."""
        assert self.settings.time_source
        for device in self._devices:
            device.choose_time_source(self.settings.time_source)
        for device in self._devices:
            step()
            device.await_pps()
        for device in self._devices:  # almost a second remains before the next pulse
            device.call("setHardwareTime", 0, "PPS")
        step()
        self._sender.await_pps()
        # One read of each may fall on either side of a pulse, but not two.
        return any(len({d.last_pps_ns() for d in self._devices}) == 1 for _ in range(2))

    def set_tx_gain(self, gain_db: float) -> None:
        for channel, (low, high) in zip(self._antennas, self._tx_ranges, strict=True):
            self._sender.call("setGain", TX, channel, max(low, high + gain_db))

    def set_rx_gain(self, gain_db: int) -> None:
        for channel in self._users:
            self._receiver.call("setGain", RX, channel, gain_db)

    def send(self, waveform: Samples) -> None:
        assert self._streams
        self._streams.send(waveform)

    def capture(self, count: int) -> Samples:
        assert self._streams
        return self._streams.capture(count)

    def stop_sending(self) -> None:
        assert self._streams
        self._streams.stop()

    def describe(self) -> list[dict[str, Any]]:
        sender, *others = (device.facts for device in self._devices)
        tuned = {"carrier_hz": self._carrier_hz, "tx_gain_range_db": list(self._tx_ranges[0])}
        return [sender | tuned, *others]

    def _silence(self) -> None:
        with contextlib.ExitStack() as stack:  # each runs even if another fails
            for device in self._devices:
                stack.callback(device.silence)

    def close(self) -> None:
        if self._streams:
            self._streams.stop_writing()
        try:
            self._silence()
        finally:
            # After a hang, another thread is still inside the driver, and freeing it would crash.
            if threading.current_thread() is self._thread:
                if self._streams:
                    self._streams.close()
                for device in self._devices:
                    device.release()
