"""The JSON payloads of the control channel. They are data only: compared, counted or shown."""

from pathlib import PurePath
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from testbed.config import Config

Role = Literal["precoder", "driver", "receiver"]
ROLES: tuple[Role, ...] = ("precoder", "driver", "receiver")
EXIT_CODES = {"complete": 0, "failed": 1, "interrupted": 130}
_OF_ONE_HOST = ("radio.uri", "radio.rx_uri", "radio.args", "radio.rx_args")
_LATER_KEYS = ("link.modulation", "link.waveform", "ofdm.", "receiver.")
Whole = Annotated[int, Field(ge=0, lt=2**63)]


class ControlMessage(BaseModel):
    """Unknown fields are ignored, so that later releases can add some."""

    model_config = ConfigDict(allow_inf_nan=False)

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()


class StageTimes(ControlMessage):
    """How long a role took over a slot, and the slot rate it could hold if it never waited."""

    median_us: float
    p99_us: float
    worst_us: float
    max_slots_per_second: float


class RoleStats(ControlMessage):
    """What a role has done so far."""

    positions: dict[str, Whole] = Field(default_factory=dict)
    fallbacks: Whole = 0
    lost: Whole = 0
    late: Whole = 0
    ignored: Whole = 0
    warnings: list[str] = Field(default_factory=list)
    radio: dict[str, Any] = Field(default_factory=dict)
    times: StageTimes | None = None
    versions: dict[str, str] = Field(default_factory=dict)
    waiting_for: Role | None = None
    lead_in_slots: Whole = 0
    out_of_band: float | None = None


class Outcome(ControlMessage):
    """How a run ended."""

    status: Literal["complete", "interrupted", "failed"]
    reason: str | None = None


class Status(ControlMessage):
    """A heartbeat, an end marker or a stop, with the sender's facts and those it passes on."""

    facts: dict[Role, RoleStats] = Field(default_factory=dict)
    outcome: Outcome | None = None


class Start(ControlMessage):
    """Where the run starts. The receiver knows, since it holds the results."""

    first_block: Whole = 0
    resumed: bool = False
    emulated: bool | None = None
    """Whether the counts so far came through an emulated radio; None if that does not arise."""


class Hello(ControlMessage):
    """A precoder or receiver asks to join."""

    role: Literal["precoder", "receiver"]
    settings: dict[str, Any]
    start: Start = Start()


def shared_settings(config: Config) -> dict[str, Any]:
    """The keys that decide the counts. Files go by name, as hosts keep them in other folders."""
    shared = {
        key: value
        for key, value in config.flat().items()
        if not key.startswith(("wire.", "measure.", "sweep.")) and key not in _OF_ONE_HOST
    }
    # Where the formats mean the same, a peer of the first release is still welcome.
    if config.keeps_first_defaults:
        del shared["format"]
    for key, default in Config().flat().items():
        if key.startswith(_LATER_KEYS) and shared[key] == default:
            del shared[key]
    for key in {"channel.path", "precoder.method", "radio.backend"} & shared.keys():
        shared[key] = PurePath(shared[key]).name
    return shared


def differences(ours: dict[str, Any], theirs: dict[str, Any], we: str, they: str) -> str:
    """The keys on which two sets of settings differ, in words; empty if there are none.

    >>> differences({"seed": 1}, {"seed": 2}, "here", "there")
    'seed is 1 here but 2 there'
    """
    keys = [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]
    return "; ".join(
        f"{key:.60} is {ours.get(key, 'unset')!s:.60} {we} "
        f"but {theirs.get(key, 'unset')!s:.60} {they}"
        for key in keys[:8]
    ) + (f"; and {len(keys) - 8} more" if len(keys) > 8 else "")
