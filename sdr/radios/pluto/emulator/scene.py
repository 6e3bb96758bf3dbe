"""What is on the emulated bench, and what goes wrong there."""

from typing import Self

from pydantic import Field, model_validator

from sdr.settings import Settings


class Echo(Settings):
    """A later copy of the signal, relative to the first path."""

    delay_ns: float = Field(ge=0, le=100_000)
    gain_db: float = Field(ge=-100, le=20)
    phase_deg: float = 0.0


class Scene(Settings):
    """The radios, the path between them, and their faults. docs/emulator.md explains each."""

    seed: int = Field(default=1, ge=0)
    radios: int = Field(default=1, ge=1, le=2)
    channels: int = Field(default=1, ge=1, le=2)
    loss_db: float = Field(default=30.0, ge=0, le=300)
    noise_figure_db: float = Field(default=8.0, ge=0, le=150)
    ppm: float = Field(default=0.0, ge=-200, le=200)
    phase_deg: float | None = None
    echoes: tuple[Echo, ...] = Field(default=(), max_length=32)
    glitch_rate: float = Field(default=0.02, ge=0, le=1)
    busy_rate: float = Field(default=0.0, ge=0, le=1)
    """The chance that a cyclic buffer is refused once, as if the last were not yet freed."""
    unplug_after: int | None = Field(default=None, ge=0)
    freeze_after: int | None = Field(default=None, ge=0)
    timeout_after: int | None = Field(default=None, ge=0)
    eio_after: int | None = Field(default=None, ge=0)
    stall_after: int | None = Field(default=None, ge=0)
    stall_s: float = Field(default=2.5, ge=0, le=60)
    calibration_s: float = Field(default=0.0, ge=0, le=60)
    asleep: bool = False
    tdd: bool = False
    lvds: bool = False

    @model_validator(mode="after")
    def _an_offset_takes_two_crystals(self) -> Self:
        if self.ppm and self.radios == 1:
            raise ValueError("one radio has one crystal; add --radios 2 for an offset")
        return self
