"""The `[radio]` section of the config."""

import contextlib
import ipaddress
import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from sdr.settings import Count, Settings, one_of

BACKENDS = {"pluto": "sdr.radios.pluto.modes"}
"""The module of each real radio, imported only when it is used; see `sdr.radios.registry`."""


def check_uri(uri: str) -> str:
    """`uri` as libiio wants it, if it names a radio without a search of the network.

    libiio searches when the host is empty, and asks by mDNS for any name that DNS does not know.

    >>> check_uri(" USB:1.4.5")
    'usb:1.4.5'
    """
    plain = uri.strip().lower()
    if re.fullmatch(r"usb:([0-9]{1,3}(\.[0-9]{1,3}){1,2})?", plain):
        return plain
    if match := re.fullmatch(r"ip:([0-9.]+)(?::([1-9][0-9]{0,4}))?", plain):
        with contextlib.suppress(ValueError):
            address = ipaddress.IPv4Address(match[1])
            one_host = not (address.is_unspecified or address.is_multicast or address.is_reserved)
            if one_host and int(match[2] or 1) < 2**16:
                return plain
    raise ValueError(
        f"{uri!r:.80} does not name one radio. Use usb:, usb:BUS.DEVICE.INTERFACE or "
        "ip:ADDRESS[:PORT] with a numeric IPv4 address; a host name or an empty one "
        "would make libiio search the network"
    )


Uri = Annotated[str, AfterValidator(check_uri)]


class RadioSettings(Settings):
    """Which radio carries the slots, and how it is tuned.

    The ranges are the widest of any Pluto. The driver checks them again against the device.
    """

    backend: Annotated[str, one_of("radio backend", "loopback", *BACKENDS)] = "loopback"
    uri: Uri = "usb:"
    rx_uri: Uri | None = None
    mode: Annotated[str, one_of("radio mode", "virtual-array", "direct")] = "virtual-array"
    carrier_hz: Count = Field(default=2_475_000_000, ge=70_000_000, le=6_000_000_000)
    sample_rate_hz: Count = Field(default=8_000_000, ge=521_000, le=61_440_000)
    bandwidth_hz: Count | None = Field(default=None, ge=200_000, le=20_000_000)
    tx_gain_db: float = Field(default=-20.0, ge=-89.75, le=0)
    rx_gain_db: Count | None = Field(default=None, ge=-10, le=73)
    resends: Count = Field(default=3, ge=0, le=20)

    @model_validator(mode="after")
    def _two_radios_differ(self) -> Self:
        if self.rx_uri == self.uri:
            raise ValueError(
                "rx_uri is the same as uri. Leave it out for one radio; for two, "
                "give each its own URI (`onebit doctor` lists those on USB)"
            )
        return self
