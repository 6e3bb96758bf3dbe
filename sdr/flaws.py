"""Hardware flaws of the simulated transmitter."""

from sdr.settings import Settings


class FlawSettings(Settings):
    """The `[flaws]` section of the config. Each flaw is off by default."""
