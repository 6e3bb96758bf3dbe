"""The `[channel]` section of the config."""

import os
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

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


def _indices(value: object) -> object:
    """A list of whole numbers, from one number or from text with ranges.

    >>> _indices("0-2, 32 60-61"), _indices(5), _indices("none")
    ([0, 1, 2, 32, 60, 61], [5], [])
    """
    if isinstance(value, int):
        return [value]
    if not isinstance(value, str):
        return value
    found: list[int] = []
    for word in re.sub(r"\s*-\s*", "-", value).replace(",", " ").split():
        ends = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", word)
        if ends and int(ends[1]) <= int(ends[2] or ends[1]):
            found += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
        elif plain_name(value) != "none":
            raise ValueError(f'{word!r} is no number and no rising range. Write as in "0-5,32"')
    return found


def _each_once(indices: list[int]) -> list[int]:
    if len(set(indices)) < len(indices):
        raise ValueError("a number is listed twice; list each once")
    return indices


_Indices = Annotated[
    list[Annotated[Count, Field(ge=0)]], BeforeValidator(_indices), AfterValidator(_each_once)
]


class ChannelSettings(Settings):
    """Where the taps come from, and what the precoder is told of them; see docs/channels.md."""

    model: Annotated[str, one_of("channel model", *MODELS)] = "rayleigh"
    """`rayleigh`, `rician`, `tdl-a` to `tdl-e`, `epa`, `eva`, `etu` or `file`."""

    symbol_rate_hz: float = Field(default=10e6, ge=1, le=1e12)
    """Turns delays, Doppler and carrier offset into symbol periods. It does not tune a radio."""

    path_loss_db: list[_Decibels] | None = Field(default=None, min_length=1, max_length=MAX_USERS)
    """A loss for each user, such as `[0, 0, 3, 10]`. The noise stays as it is."""

    doppler_hz: float = Field(default=0.0, ge=0, le=1e12)
    """The greatest Doppler shift."""

    # Read by some models only: see `Model.keys`.
    taps: Count = Field(default=_DEFAULT_TAPS, ge=1, le=MAX_TAPS)
    """The number of taps of equal power, for `rayleigh` and `rician`."""

    tap_powers_db: list[_Decibels] | None = Field(default=None, min_length=1, max_length=MAX_TAPS)
    """Relative tap powers, such as `[0, -6, -12]`, in place of `taps`."""

    k_factor_db: _Decibels = 10.0
    """The power of the line of sight over that of all scattered taps, for `rician`."""

    correlation: float = Field(default=0.0, ge=0, le=1)
    """The correlation c of neighbouring antennas; antennas n apart have c^n. Not for `file`."""

    delay_spread_ns: float | None = Field(default=None, ge=0, le=1e12)
    """The RMS delay spread of a 3GPP profile; by default 100 for TDL, the standard's for LTE."""

    path: str | None = None
    """The channel file, relative to the config."""

    axes: Annotated[str | None, BeforeValidator(_joined)] = None
    """A name for each axis of the file's array, in order, as in `"draw,user,antenna,tap"`."""

    variable: str | None = None
    """The array's name, as in `"H"`, `"ch.H"` or `"H{2}"`. Needed only if there are several."""

    imaginary: str | None = None
    """The name of the array's imaginary part, if it is saved apart from the real part."""

    delays: str | None = None
    """With a `path` axis, the name of the array of path delays in seconds."""

    unused_subcarriers: _Indices | None = None
    """The subcarriers to fill, from 0 in the file's order, as in `"0-5,32"`. Found if not set."""

    pick_users: _Indices | None = None
    """Which of the file's users to use, from 0, as in `[0, 3]`. By default, the first ones."""

    pick_antennas: _Indices | None = None
    """Which of the file's antennas to use, from 0, as in `"0-7,16-23"`. By default, the first."""

    normalise: Annotated[
        str, one_of("normalisation", "user", "draw", "file", "none"), BeforeValidator(_switch)
    ] = "user"
    """What is scaled to unit power in a file: each `user`, each `draw`, the `file`, or `none`."""

    # What the receivers lock to, and what the precoder is told.
    timing: Annotated[
        Annotated[Count, Field(ge=0, lt=MAX_TAPS)] | Literal["auto", "per-user"],
        BeforeValidator(_plain),
    ] = "auto"
    """The tap that receivers lock to: `"auto"`, `"per-user"` (each user's main tap) or a number."""

    known_taps: Annotated[
        Annotated[Count, Field(ge=1, le=MAX_TAPS)] | Literal["auto", "all"], BeforeValidator(_plain)
    ] = "auto"
    """How many taps the CSI holds: `"auto"` (what suits the method), `"all"` or a count."""

    pilot_snr_db: _Decibels | None = None
    """The CSI is a least-squares estimate from pilots at this SNR. Exact if not set."""

    age_slots: Count = Field(default=0, ge=0, le=10**12)
    """The CSI is this many symbol periods older than the block. It needs `doppler_hz`."""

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

    @property
    def files(self) -> list[str]:
        """The channel's file, and any beside it that hold its delays or its imaginary part."""
        if self.model != "file" or not self.path:
            return []
        folder, names = os.path.dirname(self.path), filter(None, (self.delays, self.imaginary))
        return [self.path, *filter(os.path.isfile, (os.path.join(folder, name) for name in names))]

    @property
    def has_unequal_users(self) -> bool:
        """Whether the users' mean powers may differ."""
        as_stored = self.model == "file" and self.normalise != "user"
        return as_stored or len(set(self.path_loss_db or [0])) > 1
