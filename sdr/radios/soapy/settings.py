"""The keys of `[radio]` for SoapySDR."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from sdr.settings import Count, Settings

_EXAMPLE = 'as in "driver=uhd,serial=31A0B2C"'


def parse_args(text: str, key: str = "args") -> dict[str, str]:
    """SoapySDR's device arguments, if they name a driver. Without one it would try every driver.

    >>> parse_args(" Driver = uhd, type=x300")
    {'driver': 'uhd', 'type': 'x300'}
    """
    args: dict[str, str] = {}
    for pair in filter(str.strip, text.split(",")):
        name, _, value = (part.strip() for part in pair.partition("="))
        name = "driver" if name.lower() == "driver" else name
        if name in args or not pair.strip().isprintable():
            raise ValueError(f"{key} must have each name once, in printable text, not {text!r:.80}")
        args[name] = value
    if not args.get("driver") or "=" in args["driver"]:
        raise ValueError(
            f"{key} must name a driver, {_EXAMPLE}, with commas between the pairs. "
            "Without one, SoapySDR would search the network"
        )
    if args["driver"].lower() == "remote" and not (
        args.get("remote") and args.get("remote:driver")
    ):
        raise ValueError(
            f"{key} must name the server and its driver, as in "
            '"driver=remote,remote=HOST,remote:driver=lime". Otherwise SoapyRemote would search'
        )
    return args


def _distinct(channels: list[int]) -> list[int]:
    if len(set(channels)) < len(channels):
        raise ValueError("list each channel once")
    return channels


Channels = Annotated[list[Annotated[Count, Field(ge=0, lt=2**16)]], AfterValidator(_distinct)]


class SoapySettings(Settings):
    """Which SoapySDR devices send and receive, and how they are connected."""

    args: str | None = None
    """For `soapy`: the device's arguments, such as `driver=uhd,type=x300`. They must name a
    driver. Your own Transceiver may read this text as it likes."""

    rx_args: str | None = None
    """For `soapy`: the arguments of a second device, which receives."""

    tx_channels: Channels | None = None
    """For `soapy`: the device's channel of each antenna; by default 0, 1, 2 and so on."""

    rx_channels: Channels | None = None
    """For `soapy`: the device's channel of each user; by default 0, 1, 2 and so on."""

    tx_port: str | None = None
    """For `soapy`: the connector that sends (SoapySDR's "antenna"), such as `TX/RX` or `BAND2`."""

    rx_port: str | None = None
    """For `soapy`: the connector that receives, such as `RX2` or `LNAH`."""

    clock_source: str | None = None
    """For `soapy`: the reference clock of every device, such as `external`. It must lock."""

    time_source: str | None = None
    """For `soapy`: the PPS input of every device, such as `external`. Time is set on its edge."""

    @model_validator(mode="after")
    def _two_devices_differ(self) -> Self:
        if self.rx_args is not None and self.rx_args == self.args:
            raise ValueError(
                "rx_args is the same as args. Leave it out for one device; for two, "
                "give each its own serial or address"
            )
        return self
