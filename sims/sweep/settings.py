"""The `[measure]` section of the config."""

from typing import Annotated

from pydantic import Field

from sdr.settings import Count, Settings, one_of


class MeasureSettings(Settings):
    """How a sweep measures each point. `link.blocks` caps the blocks of a point."""

    errors: Annotated[str, one_of("way to measure errors", "exact", "counted")] = "exact"
    """`exact` averages over the noise in closed form. `counted` draws the noise, and gives the
    counts of `onebit run` with the same seed and blocks."""
    precision: float | None = Field(default=None, ge=0, lt=1)
    """Stop a point once both ends of its 95% interval are within this fraction of its BER. Unset
    or 0: run to `link.blocks`."""
    min_blocks: Count = Field(default=50, ge=2)
    """No point stops for its precision before this many blocks. A channel that may have a line
    of sight waits longer; see docs/statistics.md."""
    target_ber: float = Field(default=1e-3, gt=0, lt=0.5)
    """`targets.csv` gives the SNR that each curve needs for this BER."""
    stop_below_ber: float | None = Field(default=None, gt=0, lt=0.5)
    """Skip the higher SNRs of a curve once a finished point has a BER below this."""
