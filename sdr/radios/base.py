"""The interface between the driver process and a radio, simulated or real."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from precoder.arrays import Complex, Samples


class RadioError(RuntimeError):
    """The radio is missing or has failed. The message gives the cause and the remedy."""


@dataclass(frozen=True)
class Hooks:
    """How a radio talks to whoever runs it."""

    warn: Callable[[str], None] = lambda message: None
    """Shows the user a warning."""

    check: Callable[[], None] = lambda: None
    """Raises when the run must stop. A radio calls it between the steps of slow work."""

    folder: Path | None = None
    """Where the radio may save what it measures."""


class Radio(Protocol):
    """Carries blocks of one-bit slots to the users. Each block starts from silence."""

    blocks_ahead: int
    """How many blocks may be sounded and not yet sent in full; 1 if soundings go stale."""

    def sound(self, block: int) -> Complex:
        """The taps that the precoder should design this block for, [tap, user, antenna]."""

    def begin(self, block: int) -> None:
        """Start a block that has been sounded."""

    def transmit(self, stream: Complex) -> Samples:
        """Send the block's next slots [slot, antenna]; give the samples now ready, [slot, user].

        Samples come in order and may trail the input, but the call that takes the block's last
        slot gives all that remain. A slot that the radio lost is a row of NaN.
        """

    def report(self) -> dict[str, Any]:
        """JSON-ready facts so far: `backend`, `simulated` and `real` (lists of phrases), and
        `summary` (one line for people); then any of the radio's own, such as `mode`."""

    def close(self) -> None:
        """Silence and free the radio. Never raises; safe to call twice."""
