"""The `[channel]` section of the config."""

from typing import Annotated

from pydantic import Field

from precoder.limits import MAX_TAPS
from sdr.settings import Count, Settings, one_of


class ChannelSettings(Settings):
    """Where the taps come from, and what the precoder is told of them."""

    model: Annotated[str, one_of("channel model", "rayleigh")] = "rayleigh"
    taps: Count = Field(default=3, ge=1, le=MAX_TAPS)
    path: str | None = None
