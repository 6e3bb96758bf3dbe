"""The Pluto's own keys of `[radio]`, and its ranges for the common ones."""

import contextlib
import ipaddress
import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, model_validator

from sdr.settings import Settings

# The widest of any Pluto. The driver checks them again against the device.
RANGES = {
    "carrier_hz": (70_000_000, 6_000_000_000),
    "sample_rate_hz": (521_000, 61_440_000),
    "bandwidth_hz": (200_000, 20_000_000),  # the device advertises more, and clamps silently
    "tx_gain_db": (-89.75, 0),
    "rx_gain_db": (-10, 73),
}


def check_pluto_ranges(values: Mapping[str, Any]) -> None:
    """Refuse a value that no Pluto accepts."""
    for key, (low, high) in RANGES.items():
        if values[key] is not None and not low <= values[key] <= high:
            raise ValueError(f"a Pluto's {key} is from {low:,} to {high:,}, not {values[key]:,}")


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


class PlutoSettings(Settings):
    """Which Pluto sends, and which receives."""

    uri: Uri = "usb:"
    """For `pluto`: `usb:` (the only one on USB), `usb:BUS.DEVICE.INTERFACE`, or
    `ip:ADDRESS[:PORT]` with a numeric IPv4 address. A port needs libiio 0.24."""

    rx_uri: Uri | None = None
    """For `pluto`: a second Pluto, which receives."""

    @model_validator(mode="after")
    def _two_radios_differ(self) -> Self:
        if self.rx_uri == self.uri:
            raise ValueError(
                "rx_uri is the same as uri. Leave it out for one radio; for two, "
                "give each its own URI (`onebit doctor` lists those on USB)"
            )
        return self
