"""What a precoding method is: the contract between a method's module and the rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from precoder.arrays import Bits, Complex, Ints
from precoder.bits import to_bits
from precoder.constellations.base import Constellation
from precoder.constellations.registry import find_constellation
from precoder.waveforms.base import Waveform
from precoder.waveforms.single_carrier import SingleCarrier


class Option(NamedTuple):
    """An option of one method. `check` gives the value in a plain type, or raises ValueError."""

    default: Any = None
    check: Callable[[Any], Any] = lambda value: value


@dataclass(frozen=True)
class Options:
    """The checked options of one precoding job. `own` has those that the method declares."""

    order: int
    snr_db: float | None = None
    warmup_slots: int = 0
    own: Mapping[str, Any] = field(default_factory=dict)
    modulation: str = "psk"
    waveform: Waveform = field(default_factory=SingleCarrier)

    @property
    def constellation(self) -> Constellation:
        return find_constellation(self.modulation, self.order)


class TapWindow(NamedTuple):
    """The taps that suit a method which cannot use precursor taps.

    They run from the first tap within `first_db` of the strongest, where the receivers sample, to
    the last within `last_db` of it.
    """

    first_db: float
    last_db: float


class Size(NamedTuple):
    """The dimensions of a job. With OFDM, `slots` counts the rows of symbols."""

    antennas: int
    users: int
    taps: int
    slots: int


class Engine(Protocol):
    """One block's precoder, from a cold start.

    One that is fast enough for Python's overhead to matter may add `each_packed(symbols)`, which
    pushes a slot at a time and yields each designed slot in packed form.
    """

    fallbacks: int
    """Programs whose native answer failed its certificate and went to HiGHS."""

    def push(self, symbols: Ints, final: bool) -> Bits:
        """Take checked symbols [slot, user]; give the slots now designed, [slot, 2 * antenna].

        `symbols` may be empty. `final` ends the block, and all remaining slots come out. The
        bits never depend on how the symbols were split between calls.
        """


BlockDesign = Callable[[Complex, Ints, Options], Complex]
"""(channel [tap, user, antenna], symbols [slot, user], options) -> signal [slot, antenna]."""


class WholeBlock:
    """The engine of a method that needs all symbols first; it sends the design's signs."""

    def __init__(self, design: BlockDesign, channel: Complex, options: Options) -> None:
        self.fallbacks = 0
        self._design, self._channel, self._options = design, channel, options
        self._symbols: list[Ints] = []

    def push(self, symbols: Ints, final: bool) -> Bits:
        if len(symbols):
            self._symbols.append(symbols.copy())
        if not (final and self._symbols):
            return np.zeros((0, 2 * self._channel.shape[2]), np.bool_)
        return to_bits(self._design(self._channel, np.concatenate(self._symbols), self._options))


@dataclass(frozen=True)
class Method:
    """A precoding method. Exactly one of `engine` and `reference` is set."""

    memory_bytes: Callable[[Size, Options], float]
    """An upper estimate of the working memory. Raises ValueError for a size it refuses."""

    engine: Callable[[Complex, Options], Engine] | None = None
    """Builds a one-bit precoder for a checked channel [tap, user, antenna]."""

    reference: BlockDesign | None = None
    """Gives a bound's unquantised signal, on the scale where one bit is ±1±1j."""

    delay: Callable[[int, Options], int | None] | None = None
    """Slots of look-ahead, given the number of taps; None for the whole block."""

    snr: Literal["unused", "optional", "needed"] = "unused"
    uses_warmup: bool = True
    """False if its signal is the same whatever `warmup_slots` is. A sweep then precodes once."""

    options: Mapping[str, Option] = field(default_factory=dict)
    """Its own options. `precode` takes them by name, and a config as `precoder.options.NAME`."""

    modulations: tuple[str, ...] = ("psk",)
    waveforms: tuple[str, ...] = ("single-carrier",)
    csi: TapWindow | None = None
    """The taps that it is told of by default; None for all, precursor taps included."""

    advice: Callable[[Complex], str | None] | None = None
    """A warning, if the method is known to do badly on this channel."""

    def supports(self, modulation: str, waveform: str) -> bool:
        return modulation in self.modulations and waveform in self.waveforms
