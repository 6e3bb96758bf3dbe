"""The attributes of one emulated Pluto: their values, their rules, and their description."""

import errno
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree import ElementTree

from sdr.radios.pluto.device import EMULATOR_ATTRIBUTE
from sdr.radios.pluto.emulator.protocol import Refusal
from sdr.radios.pluto.emulator.scene import Scene

PHY, DAC, ADC = "iio:device0", "iio:device2", "iio:device3"
_NAMES = {PHY: "ad9361-phy", DAC: "cf-ad9361-dds-core-lpc", ADC: "cf-ad9361-lpc"}
_FORMATS = {DAC: "le:S16/16>>0", ADC: "le:S12/16>>0"}
_NOT_SUPPORTED = 95
_LEAST_RATE_HZ = 25_000_000 // 12  # without the FIR
_STATUS_REGISTER = 0x80000088

# libiio checks the description against the DTD that comes with it, and complains without one.
_CHILDREN = {
    "context": "(context-attribute|device)*",
    "context-attribute": "EMPTY",
    "device": "(channel|attribute|debug-attribute)*",
    "channel": "(scan-element|attribute)*",
    "scan-element": "EMPTY",
    "attribute": "EMPTY",
    "debug-attribute": "EMPTY",
}
_FIELDS = ("id", "name", "type", "value", "description", "index", "format")


class _Attribute(NamedTuple):
    read: Callable[[], object]
    write: Callable[[str], None] | None = None


def _number(text: str, low: float, high: float, whole: bool = False) -> float:
    try:
        value = int(text) if whole else float(text.removesuffix("dB"))
    except ValueError:
        raise Refusal from None
    if not low <= value <= high:
        raise Refusal
    return value


@dataclass
class Side:
    """The settings of the transmitter or of the receiver."""

    lo_hz: float
    gains_db: list[float]
    powered_down: float = 0
    bandwidth_hz: float = 18_000_000
    fpga_factor: int = 1
    tunings: int = 0


@dataclass
class Tone:
    """One of the DAC's tone generators."""

    raw: float = 1
    scale: float = 0.0
    frequency: float = 1_000_000
    phase: float = 0


class Chip:
    """Starts as another program may have left it: a tone on, looped back, an oscillator off."""

    def __init__(self, scene: Scene, serial: int) -> None:
        self.channels = channels = scene.channels
        self._serial = serial
        self._modes = ("sleep", "wait", "alert", *(("rx", "tx") if scene.tdd else ("fdd",)))
        self.mode = "sleep" if scene.asleep else self._modes[3]
        # A CMOS interface carries two channels at half the rate. LVDS has no such limit.
        self._top_rate_hz = 61_440_000 // (1 if scene.lvds else channels)
        self.tx = Side(2_450_000_000, [-10.0] * channels, powered_down=1)
        self.rx = Side(2_400_000_000, [71.0] * channels, fpga_factor=8)
        self.gain_modes = ["slow_attack"] * channels
        self.tones = [Tone(scale=0.25 * (index == 0)) for index in range(4 * channels)]
        self.rate_hz, self.loopback = 30_720_000, 1
        self.fir: tuple[float, ...] = ()
        self.fir_factor, self.fir_on = 1, False
        self.status = {DAC: 1, ADC: 0}  # the idle DAC reports underflow
        self._register = {DAC: 0, ADC: 0}
        self._attributes: dict[tuple[str, str, str], _Attribute] = {}
        self._add_transceiver()
        self._add_converters()

    def read(self, device: str, scope: str, name: str) -> str:
        return str(self._find(device, scope, name).read())

    def write(self, device: str, scope: str, name: str, text: str) -> None:
        if (write := self._find(device, scope, name).write) is None:
            raise Refusal(errno.EACCES)
        if self.mode == "sleep" and device == PHY and name != "ensm_mode":
            raise Refusal
        write(text.strip("\0 \n"))

    def _find(self, device: str, scope: str, name: str) -> _Attribute:
        if (device, scope, name) not in self._attributes:
            raise Refusal(errno.ENOENT if device in _NAMES else errno.ENODEV)
        return self._attributes[device, scope, name]

    def _add(self, device: str, scope: str, **attributes: _Attribute) -> None:
        self._attributes.update({(device, scope, name): a for name, a in attributes.items()})

    @staticmethod
    def _field(owner: object, name: str, low: float, high: float, whole: bool = True) -> _Attribute:
        return _Attribute(
            lambda: getattr(owner, name),
            lambda text: setattr(owner, name, _number(text, low, high, whole)),
        )

    def _add_transceiver(self) -> None:
        self._add_side(self.rx, "INPUT", "altvoltage0", advertised_hz=56_000_000)
        self._add_side(self.tx, "OUTPUT", "altvoltage1", advertised_hz=40_000_000)
        for channel in range(self.channels):
            self._add_gains(channel)
        fir_enable = _Attribute(lambda: int(self.fir_on), self._switch_fir)
        self._add(PHY, "INPUT out", voltage_filter_fir_en=fir_enable)
        self._add(PHY, "DEBUG", loopback=self._field(self, "loopback", 0, 2))
        self._add(
            PHY,
            "",
            ensm_mode=_Attribute(lambda: self.mode, self._set_mode),
            ensm_mode_available=_Attribute(lambda: " ".join(self._modes)),
            tx_path_rates=_Attribute(self._path_rates),
            filter_fir_config=_Attribute(
                lambda: "FIR Rx: {0},{1} Tx: {0},{1}".format(len(self.fir), self.fir_factor),
                self._load_fir,
            ),
        )

    def _set_mode(self, text: str) -> None:
        if text not in self._modes:
            raise Refusal
        self.mode = text

    def _add_side(self, side: Side, direction: str, oscillator: str, advertised_hz: int) -> None:
        def tune(text: str) -> None:
            side.lo_hz = _number(text, 325e6, 3800e6, whole=True) // 4 * 4  # the synthesiser's step
            side.tunings += 1

        def set_bandwidth(text: str) -> None:
            side.bandwidth_hz = min(max(_number(text, 0, 2**32, whole=True), 200_000), 20_000_000)

        self._add(
            PHY,
            f"OUTPUT {oscillator}",
            frequency=_Attribute(lambda: side.lo_hz, tune),
            frequency_available=_Attribute(lambda: "[325000000 1 3800000000]"),
            powerdown=self._field(side, "powered_down", 0, 1),
        )
        for channel in range(self.channels):
            self._add(
                PHY,
                f"{direction} voltage{channel}",
                rf_bandwidth=_Attribute(lambda: side.bandwidth_hz, set_bandwidth),
                rf_bandwidth_available=_Attribute(lambda: f"[200000 1 {advertised_hz}]"),
                sampling_frequency=_Attribute(lambda: self.rate_hz, self._set_rate),
                sampling_frequency_available=_Attribute(
                    lambda: f"[{self._least_rate_hz()} 1 {self._top_rate_hz}]"
                ),
            )

    def _rx_gain_range(self) -> tuple[int, int]:
        return (-3, 71) if self.rx.lo_hz > 1.3e9 else (-1, 73)

    def _add_gains(self, channel: int) -> None:
        def set_tx(text: str) -> None:
            self.tx.gains_db[channel] = math.ceil(4 * _number(text, -89.75, 0)) / 4

        def set_rx(text: str) -> None:
            if self.gain_modes[channel] != "manual":
                raise Refusal(_NOT_SUPPORTED)
            low, high = self._rx_gain_range()
            self.rx.gains_db[channel] = max(int(_number(text, -1000, high)), low)

        def set_mode(text: str) -> None:
            if text not in ("manual", "fast_attack", "slow_attack", "hybrid"):
                raise Refusal
            self.gain_modes[channel] = text

        self._add(
            PHY,
            f"OUTPUT voltage{channel}",
            hardwaregain=_Attribute(lambda: f"{self.tx.gains_db[channel]:.6f} dB", set_tx),
            hardwaregain_available=_Attribute(lambda: "[-89.750000 0.250000 0.000000]"),
        )
        self._add(
            PHY,
            f"INPUT voltage{channel}",
            hardwaregain=_Attribute(lambda: f"{self.rx.gains_db[channel]:.6f} dB", set_rx),
            hardwaregain_available=_Attribute(lambda: "[{} 1 {}]".format(*self._rx_gain_range())),
            gain_control_mode=_Attribute(lambda: self.gain_modes[channel], set_mode),
        )

    def _least_rate_hz(self) -> int:
        return _LEAST_RATE_HZ // (self.fir_factor if self.fir_on else 1)

    def _set_rate(self, text: str) -> None:
        asked = int(_number(text, self._least_rate_hz(), self._top_rate_hz, whole=True))
        self.rate_hz = asked - (asked % 3 == 2)  # the clock tree often misses by a hertz

    def _path_rates(self) -> str:
        factors = {"BBPLL": 32, "DAC": 4, "T2": 4, "T1": 2, "TF": 1, "TXSAMP": 1}
        return " ".join(f"{name}:{self.rate_hz * factor}" for name, factor in factors.items())

    def _load_fir(self, text: str) -> None:
        lines = text.split("\n")
        taps = [_number(line.split(",")[0], -(2**15), 2**15) for line in lines[2:] if line]
        factor = int(_number(lines[0].rpartition(" ")[2], 1, 4, whole=True))
        if not 16 <= len(taps) <= 128 or len(taps) % 16 or sum(taps) <= 0:
            raise Refusal
        self.fir, self.fir_factor = tuple(taps), factor

    def _switch_fir(self, text: str) -> None:
        on = bool(_number(text, 0, 1, whole=True))
        if (on and not self.fir) or (not on and self.rate_hz < _LEAST_RATE_HZ - 1):
            raise Refusal
        self.fir_on = on

    def _add_converters(self) -> None:
        self._add_converter(DAC, "OUTPUT", self.tx)
        self._add_converter(ADC, "INPUT", self.rx)
        for index, tone in enumerate(self.tones):
            self._add(
                DAC,
                f"OUTPUT altvoltage{index}",
                raw=self._field(tone, "raw", 0, 1),
                scale=self._field(tone, "scale", 0, 1, whole=False),
                frequency=self._field(tone, "frequency", 0, 30_720_000),
                phase=self._field(tone, "phase", 0, 360_000),
            )

    def _add_converter(self, device: str, direction: str, side: Side) -> None:
        def set_rate(text: str) -> None:
            factors = {str(self.rate_hz // factor): factor for factor in (1, 8)}
            if text not in factors:
                raise Refusal
            side.fpga_factor = factors[text]

        def access(text: str) -> None:
            try:
                self._register[device], *written = (int(word, 0) for word in text.split())
            except ValueError:
                raise Refusal from None
            if written and self._register[device] == _STATUS_REGISTER:
                self.status[device] &= ~written[0]

        def register() -> str:
            return hex(self.status[device] * (self._register[device] == _STATUS_REGISTER))

        self._add(device, "DEBUG", direct_reg_access=_Attribute(register, access))
        for index in range(2 * self.channels):
            self._add(
                device,
                f"{direction} voltage{index}",
                sampling_frequency=_Attribute(lambda: self.rate_hz // side.fpga_factor, set_rate),
                sampling_frequency_available=_Attribute(
                    lambda: f"{self.rate_hz} {self.rate_hz // 8} "
                ),
            )

    def describe(self) -> bytes:
        """The context's XML. Its attributes say that this is the emulator."""
        add = ElementTree.SubElement
        root = ElementTree.Element("context", name="network", description="onebit emulate-pluto")
        for name, value in {
            "hw_model": "Emulated ADALM-Pluto (no hardware)",
            "hw_serial": f"emulator-{self._serial}",
            "fw_version": "emulated",
            EMULATOR_ATTRIBUTE: "1",
        }.items():
            add(root, "context-attribute", name=name, value=value)
        nodes = {(key, ""): add(root, "device", id=key, name=name) for key, name in _NAMES.items()}
        for device, scope, name in self._attributes:
            if scope == "DEBUG":
                add(nodes[device, ""], "debug-attribute", name=name)
                continue
            if (device, scope) not in nodes:
                direction, channel = scope.lower().split()
                node = add(nodes[device, ""], "channel", id=channel, type=direction)
                if device in _FORMATS and channel.startswith("voltage"):
                    add(node, "scan-element", index=channel[-1], format=_FORMATS[device])
                nodes[device, scope] = node
            add(nodes[device, scope], "attribute", name=name)
        fields = " ".join(f"{field} CDATA #IMPLIED" for field in _FIELDS)
        rules = "".join(
            f"<!ELEMENT {tag} {children}><!ATTLIST {tag} {fields}>"
            for tag, children in _CHILDREN.items()
        )
        head = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{rules}]>'
        return head.encode() + ElementTree.tostring(root)
