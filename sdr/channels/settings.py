"""The `[channel]` section of the config."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from precoder.limits import MAX_SNR_DB, MAX_TAPS, MAX_USERS
from precoder.names import plain_name
from sdr.channels.registry import MODELS
from sdr.settings import Count, Settings, one_of

_DEFAULT_TAPS = 3
_Decibels = Annotated[float, Field(ge=-MAX_SNR_DB, le=MAX_SNR_DB)]


def _plain(value: object) -> object:
    return plain_name(value) if isinstance(value, str) else value


def _switch(value: object) -> object:
    return ("user" if value else "none") if isinstance(value, bool) else value


def _joined(value: object) -> object:
    return ",".join(map(str, value)) if isinstance(value, list) else value


class ChannelSettings(Settings):
    """Where the taps come from, and what the precoder is told of them; see docs/channels.md."""

    model: Annotated[str, one_of("channel model", *MODELS)] = "rayleigh"
    symbol_rate_hz: float = Field(default=10e6, ge=1, le=1e12)
    path_loss_db: list[_Decibels] | None = Field(default=None, min_length=1, max_length=MAX_USERS)
    doppler_hz: float = Field(default=0.0, ge=0, le=1e12)

    # Read by some models only: see `Model.keys`.
    taps: Count = Field(default=_DEFAULT_TAPS, ge=1, le=MAX_TAPS)
    tap_powers_db: list[_Decibels] | None = Field(default=None, min_length=1, max_length=MAX_TAPS)
    k_factor_db: _Decibels = 10.0
    correlation: float = Field(default=0.0, ge=0, le=1)
    delay_spread_ns: float | None = Field(default=None, ge=0, le=1e12)
    path: str | None = None
    axes: Annotated[str | None, BeforeValidator(_joined)] = None
    variable: str | None = None
    delays: str | None = None
    normalise: Annotated[
        str, one_of("normalisation", "user", "draw", "file", "none"), BeforeValidator(_switch)
    ] = "user"

    # What the receivers lock to, and what the precoder is told.
    timing: Annotated[
        Annotated[Count, Field(ge=0, lt=MAX_TAPS)] | Literal["auto", "per-user"],
        BeforeValidator(_plain),
    ] = "auto"
    known_taps: Annotated[
        Annotated[Count, Field(ge=1, le=MAX_TAPS)] | Literal["auto", "all"], BeforeValidator(_plain)
    ] = "auto"
    pilot_snr_db: _Decibels | None = None
    age_slots: Count = Field(default=0, ge=0, le=10**12)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model == "file" and not self.path:
            raise ValueError('model "file" needs channel.path, the file to read')
        if self.tap_powers_db and self.taps not in (_DEFAULT_TAPS, len(self.tap_powers_db)):
            raise ValueError(
                f"taps is {self.taps}, but tap_powers_db lists {len(self.tap_powers_db)}. "
                "Leave taps out"
            )
        return self
