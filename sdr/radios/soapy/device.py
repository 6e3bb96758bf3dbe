"""One SoapySDR device: opening it, its clocks, and the settings of its channels."""

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any

from precoder.names import count_of
from sdr.radios.base import RadioError
from sdr.radios.settings import RadioSettings
from sdr.radios.soapy import emulator, library
from sdr.radios.soapy.library import RX, TX, DriverError
from sdr.radios.soapy.settings import parse_args

_LOCK_S, _PPS_S = 3.0, 1.5
_EMULATOR_KEY = "onebit_emulator"


def _driver_named(name: str) -> str:
    """The driver's own spelling, once its module is loaded."""
    if name.lower() == emulator.DRIVER:
        drivers = library.load_module(str(emulator.build_module()))
    else:
        drivers = library.installed_drivers()
    for driver in (*drivers, "null"):
        if driver.lower() == name.lower():
            return driver
    raise RadioError(
        f"SoapySDR has no driver {name!r}; it has {', '.join(drivers) or 'none'}.\n"
        "Install the radio's module (on Debian, a package soapysdr0.8-module-...), or add its "
        f"folder to SOAPY_SDR_PLUGIN_PATH. Without a radio, use driver={emulator.DRIVER}"
    )


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


class Device:
    """An open device. Every failure is a RadioError."""

    def __init__(self, text: str) -> None:
        args = parse_args(text)
        args["driver"] = _driver_named(args["driver"])
        self.args = text
        try:
            markup = ",".join(f"{name}={value}" for name, value in args.items())
            self.handle: int | None = library.call("makeStrArgs", markup)
        except DriverError as error:
            raise RadioError(
                f"cannot open the SoapySDR device {text}: {error}.\n"
                "Check the arguments, its cable and power, and that no other program is using it"
            ) from None
        try:
            info = self.call("getHardwareInfo")
            self.channels = {side: int(self.call("getNumChannels", side)) for side in (TX, RX)}
            self.facts: dict[str, Any] = {
                "args": text,
                "model": self.call("getHardwareKey") or args["driver"],
                "info": info,
                "tx_channels": self.channels[TX],
                "rx_channels": self.channels[RX],
                "emulated": _EMULATOR_KEY in info,
            }
        except RadioError:
            self.release()
            raise

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a function of the C interface on this device."""
        if not self.handle:
            raise RadioError(f"the SoapySDR device {self.args} is closed")
        try:
            return library.call(name, self.handle, *arguments)
        except DriverError as error:
            raise RadioError(
                f"the SoapySDR device {self.args} failed in {name}: {error}. "
                "Check the settings under [radio], and its cable and power"
            ) from None

    def _choice(self, key: str, name: str, choices: Sequence[str]) -> str:
        for choice in choices:
            if choice.lower() == name.strip().lower():
                return choice
        remedy = f"Choose from {', '.join(choices)}" if choices else "Leave it out"
        raise RadioError(f"the SoapySDR device {self.args} has no {key} {name!r}. {remedy}")

    def choose_channels(self, side: int, count: int, listed: list[int] | None) -> list[int]:
        """The first `count` channels, of those listed or of the device."""
        channels = list(range(count)) if listed is None else listed[:count]
        if max(channels) >= (present := self.channels[side]):
            kind, key = ("transmit", "antennas") if side == TX else ("receive", "users")
            remedy = f"Lower link.{key}, add a device, or use radio.mode = virtual-array"
            if listed is not None:
                remedy = f"radio.{'tx' if side == TX else 'rx'}_channels counts from 0"
            elif not present:
                remedy = "radio.args names the device that sends, and radio.rx_args a receiver"
            raise RadioError(
                f"the SoapySDR device {self.args} has {count_of(present, f'{kind} channel')}, "
                f"and this link needs {max(channels) + 1}. {remedy}"
            )
        return channels

    def gain_range(self, side: int, channel: int) -> tuple[float, float]:
        found = self.call("getGainRange", side, channel)
        return found.minimum, found.maximum

    def silence(self) -> None:
        """Set every transmitter to its lowest gain, even if some fail."""
        failures = []
        for channel in range(self.channels[TX]):
            try:
                self.call("setGain", TX, channel, self.gain_range(TX, channel)[0])
            except RadioError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def lock_clock(self, source: str) -> None:
        """Choose the reference clock, and wait for every sensor that says whether it is locked."""
        source = self._choice("radio.clock_source", source, self.call("listClockSources"))
        self.call("setClockSource", source)
        if source.lower() == "internal":  # some radios report a lock to an outside clock only
            return
        for sensor in self.call("listSensors"):
            relevant = "gps" not in sensor.lower() or "gps" in source.lower()
            if "lock" in sensor.lower().replace("clock", "") and relevant:
                self._await_lock(
                    ("readSensor", sensor),
                    f"does not lock to its {source} clock ({sensor} is false). Check the 10 MHz "
                    "cable and its level, or leave radio.clock_source out",
                )

    def _await_lock(self, question: tuple[Any, ...], trouble: str) -> None:
        if not _wait_until(lambda: self.call(*question).lower() not in ("false", "0"), _LOCK_S):
            raise RadioError(f"the SoapySDR device {self.args} {trouble}")

    def choose_time_source(self, source: str) -> None:
        source = self._choice("radio.time_source", source, self.call("listTimeSources"))
        self.call("setTimeSource", source)

    def last_pps_ns(self) -> int:
        return int(self.call("getHardwareTime", "PPS"))

    def await_pps(self) -> None:
        """Return just after the next pulse."""
        before = self.last_pps_ns()
        if not _wait_until(lambda: self.last_pps_ns() != before, _PPS_S):
            raise RadioError(
                f"the SoapySDR device {self.args} sees no pulse per second. "
                "Check the PPS cable, or leave radio.time_source out"
            )

    def tune(
        self, side: int, channel: int, settings: RadioSettings, port: str | None
    ) -> tuple[float, float]:
        """Set one channel up. Gives the sample rate and the carrier as the device rounded them."""
        where = (side, channel)
        rate, carrier = settings.sample_rate_hz, settings.carrier_hz
        ranges = self.call("getFrequencyRange", *where)
        if ranges and not any(low <= carrier <= high for low, high in ranges):
            listed = " or ".join(f"{low:,.0f} to {high:,.0f}" for low, high in ranges)
            raise RadioError(
                f"radio.carrier_hz = {carrier:,} is outside what the SoapySDR device {self.args} "
                f"can do. Choose from {listed}"
            )
        if port is not None:
            key = f"radio.{'tx' if side == TX else 'rx'}_port"
            self.call(
                "setAntenna", *where, self._choice(key, port, self.call("listAntennas", *where))
            )
        if self.call("hasGainMode", *where):
            self.call("setGainMode", *where, False)
        self.call("setSampleRate", *where, rate)
        wanted = settings.bandwidth_hz or rate
        # The narrowest filter that is wide enough, or else the widest.
        if ranges := self.call("getBandwidthRange", *where):
            wide = [max(low, wanted) for low, high in ranges if high >= wanted]
            self.call("setBandwidth", *where, min(wide, default=max(high for _, high in ranges)))
        self.call("setFrequency", *where, carrier, None)
        if "lo_locked" in self.call("listChannelSensors", *where):
            self._await_lock(
                ("readChannelSensor", *where, "lo_locked"),
                f"cannot lock the oscillator of channel {channel}. "
                "Check its reference clock, or try another radio.carrier_hz",
            )
        return (
            self._read_back("getSampleRate", where, "sample_rate_hz", rate, 0.25),
            self._read_back("getFrequency", where, "carrier_hz", carrier, 1e-4),
        )

    def _read_back(
        self, function: str, where: tuple[int, int], key: str, asked: int, tolerance: float
    ) -> float:
        found = float(self.call(function, *where)) or asked  # 0 from a driver that cannot tell
        if not abs(found / asked - 1) <= tolerance:
            raise RadioError(
                f"the SoapySDR device {self.args} took {found:,.0f} for radio.{key} = {asked:,}. "
                "Choose a value that it supports"
            )
        return found

    def release(self) -> None:
        with contextlib.suppress(RadioError):
            self.call("unmake")
        self.handle = None
