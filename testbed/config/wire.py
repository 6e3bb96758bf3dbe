"""The `[wire]` section of the config: where the roles meet, and how long they wait."""

import ipaddress
import re
from typing import Self

from pydantic import Field, model_validator

from sdr.settings import Count, Settings


def split_address(address: str, ports: int = 1) -> tuple[str, int]:
    """The host and first port of `tcp://HOST:PORT`, where `ports` in a row are needed.

    >>> split_address("tcp://127.0.0.1:5600")
    ('127.0.0.1', 5600)
    """
    found = re.fullmatch(r"tcp://([\w.*-]+):(\d{1,5})", address, re.ASCII)
    if not found or not 0 < int(found[2]) <= 65536 - ports:
        raise ValueError(
            f"{address!r} is not an address; write tcp://HOST:PORT, with a host name or IPv4 "
            f"address and a port from 1 to {65536 - ports}"
        )
    return found[1], int(found[2])


def is_local(host: str) -> bool:
    """Whether only this machine can reach `host`."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class WireSettings(Settings):
    """Nothing here changes a count, so the roles need not agree on it."""

    batch: Count = Field(default=1, ge=1, le=65_536)
    """Slots in each message from the precoder."""
    slot_rate_hz: float | None = Field(default=None, ge=0.1, le=1e9)
    """Paces the link at this rate, as a DAC's clock would. If unset, it runs as fast as it can."""
    address: str | None = None
    """The driver's `tcp://HOST:PORT`, for a link between hosts. If unset, the roles meet on private
    sockets of this machine."""
    keys: str | None = None
    """The folder of CURVE keys from `onebit keys`. Any address but a loopback one needs it."""
    tap: str | None = None
    """A `tcp://127.0.0.1:PORT` on which GNU Radio can listen to the received samples."""
    start_timeout_s: float | None = Field(default=None, gt=0, le=1e6)
    """How long a role waits for the others. By default, 10 s under `onebit run`; for a role alone,
    120 s at a terminal and 12 s in a script. Also how long a sweep waits for a Dask cluster that
    has no worker: 3600 s by default."""
    silence_timeout_s: float = Field(default=8.0, ge=1, le=1e6)
    """How long a role may miss its heartbeats before the run fails."""
    stall_timeout_s: float = Field(default=600.0, ge=1, le=1e6)
    """How long a live role may send nothing before the run fails. In a sweep, the time limit for
    one block."""

    @model_validator(mode="after")
    def _stay_private(self) -> Self:
        if self.address and not is_local(split_address(self.address, 4)[0]) and not self.keys:
            raise ValueError(
                f"{self.address} reaches beyond this machine, which needs keys: run "
                "`onebit keys DIR` and set wire.keys to that folder"
            )
        if self.keys and not self.address:
            raise ValueError("keys protect a TCP link; set wire.address too")
        if self.tap and not is_local(split_address(self.tap)[0]):
            raise ValueError("the tap has no encryption, so it must be on 127.0.0.1")
        return self
