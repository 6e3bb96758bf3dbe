"""The sections of the config that say what is sent, and how it is received."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from precoder import limits
from precoder.checks import SOLVERS
from precoder.constellations.base import Constellation
from precoder.constellations.registry import FAMILIES, find_constellation, split_modulation
from precoder.registry import spell
from precoder.waveforms.ofdm import Ofdm
from sdr.settings import Count, Settings, one_of

MAX_BLOCKS = 1_000_000_000
Decibels = Annotated[float, Field(ge=-limits.MAX_SNR_DB, le=limits.MAX_SNR_DB)]


def _family(name: str) -> str:
    return split_modulation(name)[0]


class LinkSettings(Settings):
    """The `[link]` section of the config."""

    antennas: Count = Field(default=64, ge=1, le=limits.MAX_ANTENNAS)
    """Transmit antennas, N. A channel file sets it."""
    users: Count = Field(default=4, ge=1, le=limits.MAX_USERS)
    """Users, K; at most N. A channel file sets it."""
    modulation: Annotated[str, AfterValidator(_family)] = "psk"
    """`psk` or `qam`. A name such as `16qam`, `QPSK` or `8-PSK` also sets the order."""
    order: Count = 8
    """The number of points: 2, 4, ... 64 for PSK; 4, 16, ... 1024 for QAM (default 16)."""
    waveform: Annotated[str, one_of("waveform", "single-carrier", "ofdm")] = "single-carrier"
    """`single-carrier` or `ofdm`."""
    slots_per_block: Count = Field(default=256, ge=1, le=limits.MAX_SLOTS)
    """Slots (symbol periods) that share one channel realisation. With OFDM, `[ofdm]` sets it."""
    blocks: Count = Field(default=200, ge=1, le=MAX_BLOCKS)
    """Blocks to send. In a sweep, the most for each point."""
    snr_db: Decibels = 5.0
    """Total transmit power over each user's noise power, in each slot."""
    warmup_slots: Count = Field(default=0, ge=0)
    """Slots at each block's start that are not counted. In the paper's setting, taps - 1 gives the
    steady state. OFDM has none."""

    @model_validator(mode="before")
    @classmethod
    def _order_from_name(cls, values: Any) -> Any:
        if isinstance(values, dict) and "modulation" in values:
            family, order = split_modulation(values["modulation"])
            if order is not None:
                return values | {"order": order}
            return {"order": FAMILIES[family].default_order} | values
        return values

    @field_validator("order")
    @classmethod
    def _order_exists(cls, order: int, known: ValidationInfo) -> int:
        return find_constellation(known.data.get("modulation", "psk"), order).order

    @model_validator(mode="after")
    def _some_slot_counts(self) -> Self:
        if self.warmup_slots >= self.slots_per_block:
            raise ValueError(
                f"warmup_slots ({self.warmup_slots}) leaves no slot to count; "
                f"make it less than slots_per_block ({self.slots_per_block})"
            )
        return self

    @property
    def constellation(self) -> Constellation:
        return find_constellation(self.modulation, self.order)


class OfdmSettings(Settings):
    """The `[ofdm]` section of the config. It applies if `link.waveform` is `ofdm`."""

    fft_size: Count = 1024
    """Samples in an OFDM symbol, without its prefix; at most 32,768."""
    subcarriers: Count = 600
    """Subcarriers with data: an even number, around an empty DC subcarrier, or all of them."""
    prefix: Count | None = None
    """The cyclic prefix in samples. By default it covers the channel, precursor taps included."""
    symbols: Count = Field(default=1, ge=1, le=limits.MAX_SLOTS)
    """OFDM symbols in a block."""

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        Ofdm(self.fft_size, self.subcarriers, self.prefix)
        return self


class ReceiverSettings(Settings):
    """The `[receiver]` section of the config."""

    gain: Annotated[str, one_of("kind of gain", "blind", "ideal")] = "blind"
    """How a QAM receiver finds its scale in each block: `blind`, from its own noisy samples, or
    `ideal`, from the true symbols, as most papers do."""


class PrecoderSettings(Settings):
    """The `[precoder]` section of the config."""

    method: Annotated[str, AfterValidator(spell)] = "max-sum-min"
    """A built-in method, or `FILE.py:FUNCTION`. From Python, a function too."""
    solver: Annotated[str, one_of("solver", *SOLVERS)] = "native"
    """`native`, `highs` or `exact`, for the paper's methods."""
    lookahead: Count | None = Field(default=None, ge=0, le=limits.MAX_TAPS)
    """Symbols of look-ahead for `horizon`, chosen from the channel if unset. Others ignore it."""
    design_snr_db: Decibels | Literal["link"] | None = None
    """The SNR that a method designs for: a number, or `"link"` for `link.snr_db`. If unset, it is
    the link's for methods that need one, and for `horizon` and `anneal` if users' powers differ."""
    options: dict[str, Any] | None = None
    """A method's own options, or keyword arguments of your function, as `{ reg = 0.1 }`. Each is
    also a key, `precoder.options.reg`. In a sweep, a method gets those that it has."""
