"""The `[radio]` section of the config: the keys that all radios share, and each radio's own."""

from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from precoder.names import choose
from sdr.radios.pluto.settings import PlutoSettings, check_pluto_ranges
from sdr.radios.soapy.settings import SoapySettings, parse_args
from sdr.settings import Count, Settings, one_of

BACKENDS = {
    "pluto": "sdr.radios.pluto.transceiver:Pluto",
    "soapy": "sdr.radios.soapy.transceiver:Soapy",
}
"""The Transceiver of each real radio, imported only when it is used."""


def _backend(name: object) -> str:
    if isinstance(name, str):
        if name.strip().lower().endswith(".py"):
            raise ValueError(f"name the class too, as in '{name}:MyRadio'")
        if name.rpartition(":")[0].lower().endswith(".py"):
            return name.strip()
    return choose(name, ("loopback", *BACKENDS), "radio backend")


def _below_top(gain_db: float) -> float:
    if gain_db > 0:
        raise ValueError(
            f"must be 0 or less, not {gain_db:g}: it counts from the radio's highest gain. "
            "On a device whose own scale ends at 89 dB, write -29 for a gain of 60"
        )
    return gain_db


class _CommonSettings(Settings):
    backend: Annotated[str, BeforeValidator(_backend)] = "loopback"
    """`loopback` (a simulated radio, which ignores the other keys), `pluto`, `soapy`, or
    `FILE.py:CLASS` for your own `sdr.Transceiver`."""

    mode: Annotated[str, one_of("radio mode", "virtual-array", "direct")] = "virtual-array"
    """`virtual-array` sends each antenna's stream through one transmitter in turn, and simulates
    the channel. `direct` sends from real antennas at once, through the real channel."""

    carrier_hz: Count = Field(default=2_475_000_000, ge=100_000, le=10**12)
    """The signal lies between 0.09 and 0.41 of the sample rate above this frequency."""

    sample_rate_hz: Count = Field(default=8_000_000, ge=100_000, le=10**10)
    """A slot takes four samples."""

    bandwidth_hz: Count | None = Field(default=None, ge=100_000, le=10**10)
    """The width of the analogue filters; by default, the sample rate."""

    tx_gain_db: Annotated[float, AfterValidator(_below_top)] = Field(default=-20.0, ge=-150)
    """In dB relative to the radio's highest gain. A Pluto is raised to this gain. Other radios
    stop below it once the SNR is 35 dB."""

    rx_gain_db: Count | None = Field(default=None, ge=-100, le=150)
    """On the device's own scale. By default it is chosen once, to leave room for the peaks."""

    resends: Count = Field(default=3, ge=0, le=20)
    """How often a missed burst is sent again before it counts as lost."""

    save_channels: bool | None = None
    """In `direct` mode, save every sounding in `channels.npy` in the run's folder."""


class RadioSettings(SoapySettings, PlutoSettings, _CommonSettings):
    """Which radio carries the slots, and how it is tuned."""

    @model_validator(mode="after")
    def _suits_the_radio(self) -> Self:
        if self.backend == "pluto":
            check_pluto_ranges(vars(self))
        if self.backend == "soapy":
            for key in ("args", "rx_args"):
                if (text := getattr(self, key)) is not None:
                    parse_args(text, key)
        if self.save_channels and self.mode != "direct" and self.backend != "loopback":
            raise ValueError('only mode = "direct" sounds a channel; set save_channels = false')
        return self
