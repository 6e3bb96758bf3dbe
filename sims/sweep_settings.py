"""The `[measure]` section of the config."""

from sdr.settings import Settings


class MeasureSettings(Settings):
    """How a sweep measures each point."""
