"""One Pluto: tuning it, one burst out, one capture in, and leaving it silent."""

import contextlib
import errno
import math
import re
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from precoder.arrays import Samples
from sdr.radios.base import RadioError
from sdr.radios.pluto import libiio
from sdr.radios.pluto.settings import RANGES
from sdr.radios.settings import RadioSettings
from sdr.radios.transceiver import TransferError
from sdr.radios.watchdog import Watchdog

SILENT_DB = RANGES["tx_gain_db"][0]
EMULATOR_ATTRIBUTE = "onebit,emulator"
_ADC_FULL_SCALE, _DAC_SCALE = 2048, 2**14
_PROMPT_S = 1.0  # a failure within this time is no time-out
_RECONNECT_S = 3.0
_RX_LO, _TX_LO = "altvoltage0", "altvoltage1"
_PHY, _DAC, _ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"


def _numbers(text: str) -> list[float]:
    return [float(word) for word in re.findall(r"-?[0-9]+(?:\.[0-9]+)?", text)]


def _ensure(attributes: Any, name: str, wanted: str, command: str | None = None) -> None:
    """Put back an attribute that an earlier program has changed, if this firmware has it."""
    if name in attributes and attributes[name].value.strip() != wanted:
        attributes[name].value = command or wanted


class Device:
    """An open Pluto. Opening it changes nothing on it; every failure is a RadioError."""

    def __init__(self, uri: str) -> None:
        self.uri = uri  # the context's own copy loses the port
        self._failure: str | None = None
        self._slow = False  # whether the last failure was a time-out
        self._reconnected_at = -math.inf
        self._timeout_ms: int | None = None
        self._adopt(libiio.open_context(uri))
        facts = self._context.attrs
        self.emulated = EMULATOR_ATTRIBUTE in facts
        self.facts = {
            "uri": uri,
            "model": facts.get("hw_model", "AD936x radio"),
            "serial": facts.get("hw_serial"),
            "firmware": facts.get("fw_version"),
            "channels": self.channels,
            "emulated": self.emulated,
        }

    def _connect_again(self) -> None:
        """libiio would wait 5 s for a silent radio, which is too long after another time-out."""
        self._adopt(Watchdog.once(lambda: libiio.open_context(self.uri), _RECONNECT_S))
        self._failure, self._slow, self._reconnected_at = None, False, time.monotonic()

    def _adopt(self, context: Any) -> None:
        adi, self._context = libiio.load("adi"), context
        self._phy, self._dac, self._adc = map(self._context.find_device, (_PHY, _DAC, _ADC))
        if None in (self._phy, self._dac, self._adc):
            raise RadioError(f"the IIO device at {self.uri} is not a Pluto. Check radio.uri")
        # `adi.ad9361` accepts a one-channel radio, and fails only when samples flow.
        second = self._dac.find_channel("voltage2", True) and self._adc.find_channel("voltage2")
        self.channels = 2 if second else 1
        self._sdr = (adi.ad9361 if second else adi.Pluto)(self._context)

    @contextlib.contextmanager
    def _talking(self, about: str) -> Iterator[None]:
        """Turn libiio's errors into RadioError, or into TransferError if a retry may help."""
        asked_at = time.monotonic()
        try:
            yield
        except BaseException as error:
            # The failed call's frames hold its buffer, which must not outlive the context.
            traceback.clear_frames(error.__traceback__)
            if isinstance(error, RadioError) or not isinstance(error, Exception):
                raise
            who = f"the Pluto at {self.uri}"
            if not isinstance(error, OSError):  # pyadi-iio found an attribute missing or odd
                trouble = f"gave {error!r} during {about}. Update its firmware"
            elif error.errno in (errno.EINVAL, errno.EOPNOTSUPP):
                trouble = f"refused {about}. Choose a value that it supports"
            elif error.errno == errno.EBUSY:
                trouble = f"is too busy for {about}. Close the other program that is using it"
                if asked_at - self._reconnected_at < _PROMPT_S:  # with our old connection's buffer
                    raise TransferError("busy", f"{who} {trouble}") from None
            else:
                self._slow = time.monotonic() - asked_at > _PROMPT_S
                self._failure = trouble = (
                    f"was lost during {about}: {libiio.cause(error)}. "
                    "Was it unplugged? Check its USB cable and power"
                )
                # A radio that hangs up has restarted or gone, and its settings with it.
                if self._slow or error.errno == errno.ETIMEDOUT:
                    raise TransferError("timeout", f"{who} {trouble}") from None
                if error.errno in (errno.EIO, errno.EAGAIN, errno.ENOMEM):
                    raise TransferError("io", f"{who} {trouble}") from None
            raise RadioError(f"{who} {trouble}") from None

    def reconnect_if_failed(self) -> None:
        """Make a new connection: on the old one, a late answer could be taken for the next."""
        if not (failure := self._failure):
            return
        self.release()
        began = time.monotonic()
        try:
            self._connect_again()
        except RadioError:
            self._slow = time.monotonic() - began > _PROMPT_S
            raise RadioError(f"the Pluto at {self.uri} {failure}") from None
        if self._timeout_ms is None:
            return  # it has not been tuned yet
        with self._talking("a new connection"):
            self._context.set_timeout(self._timeout_ms)
            restarted = self._sdr.tx_lo != self._tx_lo_hz
        if restarted:
            raise RadioError(f"the Pluto at {self.uri} has lost its settings. Check its power")

    def _set(self, name: str, value: float, key: str, tolerance: float) -> None:
        """Write a property and read it back, since some writes are dropped or clamped."""
        with self._talking(f"radio.{key} = {value}"):
            setattr(self._sdr, name, value)
            found = getattr(self._sdr, name)
        if abs(found - value) > tolerance:
            raise RadioError(
                f"the Pluto at {self.uri} took {found} for radio.{key} = {value}. "
                "Choose a value that it supports"
            )

    def _range(self, channel: str, output: bool, name: str) -> tuple[float, float] | None:
        """The range that the device advertises, if its firmware does."""
        attributes = self._phy.find_channel(channel, output).attrs
        if f"{name}_available" not in attributes:
            return None
        with self._talking(f"a question about its {name}"):
            low, *_, high = _numbers(attributes[f"{name}_available"].value)
        return low, high

    def _require(self, key: str, value: float, limits: tuple[float, float] | None) -> None:
        if limits and not limits[0] <= value <= limits[1]:
            raise RadioError(
                f"radio.{key} = {value:,} is outside what the Pluto at {self.uri} can do. "
                f"Choose from {limits[0]:,.0f} to {limits[1]:,.0f}"
            )

    def _set_lowest_gain(self) -> None:
        attributes = self._phy.attrs
        with self._talking("its wake-up"):
            # Asleep it refuses a gain. In `alert` it takes one, and does not yet transmit.
            if "ensm_mode" in attributes and attributes["ensm_mode"].value.strip() == "sleep":
                attributes["ensm_mode"].value = "alert"
        self.set_tx_gain(SILENT_DB, self.channels)

    def _wake(self) -> None:
        """Bring the radio to its working state at the lowest TX gain."""
        self._set_lowest_gain()
        with self._talking("its wake-up"):
            try:
                _ensure(self._phy.attrs, "ensm_mode", "fdd")
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
                raise RadioError(
                    f"the Pluto at {self.uri} is in TDD mode, so it cannot send and receive at "
                    "once. Plug it in again. If it starts in TDD mode, set the debug attributes "
                    "adi,frequency-division-duplex-mode-enable and then initialize to 1"
                ) from None

    def tune(self, settings: RadioSettings, step: Callable[[], None]) -> None:
        """Set everything that matters, since settings outlive the program that made them."""
        self._timeout_ms = None
        self._wake()  # first: tuning sends calibration tones
        with self._talking("the reset of its settings"):
            self._sdr.loopback = 0
            _ensure(self._phy.debug_attrs, "bist_prbs", "0")
            _ensure(self._phy.debug_attrs, "bist_tone", "0", "0 0 0 0")
            # The DAC returns to its tone generators whenever no buffer feeds it.
            self._sdr.dds_scales = [0] * 4 * self.channels
            self._sdr.disable_dds()
            for oscillator in (_RX_LO, _TX_LO):
                _ensure(self._phy.find_channel(oscillator, True).attrs, "powerdown", "0")
            for channel in range(self.channels):
                setattr(self._sdr, f"gain_control_mode_chan{channel}", "manual")

        rate, carrier = settings.sample_rate_hz, settings.carrier_hz
        bandwidth = settings.bandwidth_hz or min(rate, RANGES["bandwidth_hz"][1])
        for oscillator in (_RX_LO, _TX_LO):
            self._require("carrier_hz", carrier, self._range(oscillator, True, "frequency"))
        # The lowest rate that the device lists is the one without its FIR, which pyadi-iio loads.
        if rates := self._range("voltage0", False, "sampling_frequency"):
            self._require("sample_rate_hz", rate, (RANGES["sample_rate_hz"][0], rates[1]))
        for name, value, key in (
            ("sample_rate", rate, "sample_rate_hz"),
            ("rx_rf_bandwidth", bandwidth, "bandwidth_hz"),
            ("tx_rf_bandwidth", bandwidth, "bandwidth_hz"),
            ("rx_lo", carrier, "carrier_hz"),
            ("tx_lo", carrier, "carrier_hz"),
        ):
            step()
            self._set(name, value, key, tolerance=1e-5 * value)
        with self._talking("the bypass of its FPGA filters"):
            for converter, output in ((self._dac, True), (self._adc, False)):
                attributes = converter.find_channel("voltage0", output).attrs
                if "sampling_frequency_available" in attributes:  # the full rate and an eighth
                    full = max(_numbers(attributes["sampling_frequency_available"].value))
                    _ensure(attributes, "sampling_frequency", str(int(full)))
        # The gain table depends on the carrier.
        self.rx_gain_range = self._range("voltage0", False, "hardwaregain") or (0.0, 62.0)
        if settings.rx_gain_db is not None:
            self._require("rx_gain_db", settings.rx_gain_db, self.rx_gain_range)

    def expect_captures(self, longest_s: float) -> None:
        """Shorten the time limit from the 5 s that tuning needs. The radio gets half of it."""
        with self._talking("the setting of a time limit"):
            self._tx_lo_hz = self._sdr.tx_lo
            self._context.set_timeout(timeout_ms := round(2000 + 2000 * longest_s))
        self._timeout_ms = timeout_ms

    def set_tx_gain(self, gain_db: float, antennas: int) -> None:
        """The gain of the first `antennas` transmitters."""
        for channel in range(antennas):
            self._set(f"tx_hardwaregain_chan{channel}", float(gain_db), "tx_gain_db", 0.25)

    def set_rx_gain(self, gain_db: int) -> None:
        """The gain of every receiver."""
        for channel in range(self.channels):
            self._set(f"rx_hardwaregain_chan{channel}", int(gain_db), "rx_gain_db", 1)

    def send(self, waveform: Samples) -> None:
        """Repeat [antenna, sample], of about unit power, until `stop_sending`."""
        words = np.rint(waveform * _DAC_SCALE)
        # pyadi-iio casts to int16 as it is, and what wraps round would flip a symbol.
        if not np.abs(words.view(np.float32)).max() < 2**15 or words.shape[1] % 2:
            raise ValueError("a waveform must be finite, within ±2 and of even length")
        self.stop_sending()
        self._sdr.tx_enabled_channels = list(range(len(words)))
        self._sdr.tx_cyclic_buffer = True
        with self._talking("a burst"):
            for tries_left in (2, 1, 0):
                try:
                    self._sdr.tx(list(words) if len(words) > 1 else words[0])
                    return
                except OSError as error:
                    # The radio frees the last cyclic buffer some time after it has said so.
                    if error.errno != errno.EBUSY or not tries_left or self._sdr._txbuf:
                        raise
                time.sleep(0.05)

    def stop_sending(self) -> None:
        """End the repeats."""
        if self._failure and self._sdr._txbuf:
            self._sdr._txbuf.cancel()  # or freeing it waits for an answer
        self._sdr.tx_destroy_buffer()

    def capture(self, count: int, users: int) -> Samples:
        """The next `count` samples, [user, sample], where the full scale is 1.

        Each capture has a new buffer: an open one holds old blocks, and keeps its old length.
        """
        self._sdr.rx_enabled_channels = list(range(users))
        self._sdr.rx_buffer_size = count
        with self._talking("a capture"):
            samples = self._sdr.rx()
            self._sdr.rx_destroy_buffer()
        return np.atleast_2d(np.asarray(samples, np.complex64)) * np.float32(1 / _ADC_FULL_SCALE)

    def _silence(self) -> bool:
        """Whether the gain is now at its lowest. Each step runs even if one was refused."""
        oscillator = self._phy.find_channel(_TX_LO, True).attrs
        steps: list[Callable[[], object]] = [
            self._set_lowest_gain,
            self._free_buffers,
            self._sdr.disable_dds,
            lambda: _ensure(oscillator, "powerdown", "1"),  # or a weak carrier remains
        ]
        done = []
        for step in steps:
            with contextlib.suppress(RadioError), self._talking("its silencing"):
                step()
                done.append(step)
            if self._failure:  # the other steps would each wait as long
                break
        return steps[0] in done

    def _free_buffers(self) -> None:
        if self._failure and self._sdr._rxbuf:
            self._sdr._rxbuf.cancel()
        self.stop_sending()
        self._sdr.rx_destroy_buffer()

    def release(self) -> None:
        """Free the radio, after its buffers: libiio crashes if one outlives its context."""
        if self._sdr:
            self._free_buffers()
            self._sdr.close()
        self._sdr = self._phy = self._dac = self._adc = self._context = None

    def close(self) -> bool:
        """Silence and release the radio. Gives whether the radio confirmed its silence."""
        usable = self._sdr and not self._failure
        untried = self._sdr and self._failure  # the failure may be this connection's alone
        silent = bool(usable and self._silence())
        self.release()
        if untried or (self._failure and not self._slow):
            with contextlib.suppress(RadioError):
                self._connect_again()
                silent = self._silence()
            self.release()
        return silent
