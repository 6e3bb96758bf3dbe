"""The `[radio]` section of the config."""

from typing import Annotated

from sdr.settings import Settings, one_of


class RadioSettings(Settings):
    """Which radio carries the slots, and how it is tuned."""

    backend: Annotated[str, one_of("radio backend", "loopback", "pluto")] = "loopback"
    uri: str = "usb:"
    mode: Annotated[str, one_of("radio mode", "virtual-array", "direct")] = "virtual-array"
