"""The `[measure]` section of the config."""

from typing import Annotated

from pydantic import Field

from sdr.settings import Count, Settings, one_of


class MeasureSettings(Settings):
    """How a sweep measures each point. `link.blocks` caps the blocks of a point."""

    errors: Annotated[str, one_of("way to measure errors", "exact", "counted")] = "exact"
    precision: float | None = Field(default=None, ge=0, lt=1)
    """Stop a point once its interval lies within this fraction of its BER; 0 or None: never."""
    min_blocks: Count = Field(default=50, ge=2)
    target_ber: float = Field(default=1e-3, gt=0, lt=0.5)
