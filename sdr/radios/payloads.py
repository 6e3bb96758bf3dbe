"""The two kinds of burst, in the one form in which `BurstLink` sends them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from precoder.arrays import Complex, Samples
from sdr.modem.array_frame import ArrayFrame, modulate_array, random_beam
from sdr.modem.array_receiver import ArrayBurst, array_capture_length, receive_array
from sdr.modem.frame import modulate
from sdr.modem.receiver import Burst, capture_length, demodulate


class Received(Protocol):
    """What is measured on every burst."""

    @property
    def carrier_offset(self) -> float: ...
    @property
    def clock_offset(self) -> float: ...
    @property
    def snr_db(self) -> float: ...


R_co = TypeVar("R_co", bound=Received, covariant=True)


@dataclass(frozen=True)
class Search:
    """What is known about a burst before it is looked for; see `receive_array`."""

    starts: int | None
    carrier_offset: float
    one_clock: bool


class Payload(Protocol[R_co]):
    """The contents of a burst. Each try to send it has a new number."""

    def period(self, number: int) -> Samples:
        """One period of the waveform, [antenna, sample]."""

    def capture_length(self, starts: int | None) -> int: ...

    def receive(self, capture: Samples, number: int, search: Search) -> R_co:
        """The burst in `capture`. Raises MissedBurst."""


@dataclass(frozen=True)
class Symbols:
    """Symbols from one antenna to one receiver, which equalises them."""

    symbols: Complex

    def period(self, number: int) -> Samples:
        return modulate(self.symbols[None], number)

    def capture_length(self, starts: int | None) -> int:
        return capture_length(len(self.symbols), starts)

    def receive(self, capture: Samples, number: int, search: Search) -> Burst:
        return demodulate(capture, len(self.symbols), number, search.starts)


@dataclass(frozen=True)
class ArraySlots:
    """Probes from all antennas, then `frame.slots` slots of `stream` from slot `first`."""

    frame: ArrayFrame
    stream: Complex | None = None
    first: int = 0
    beam: Complex | None = None
    """The markers' antenna weights. By default each try has new ones, in case some fade."""

    verify: Callable[[ArrayBurst], None] = lambda burst: None
    """A further test of the burst, which may raise MissedBurst."""

    def period(self, number: int) -> Samples:
        beam = random_beam(self.frame.antennas, number) if self.beam is None else self.beam
        return modulate_array(self.frame, number, beam, self.stream, self.first)

    def capture_length(self, starts: int | None) -> int:
        return array_capture_length(self.frame, starts)

    def receive(self, capture: Samples, number: int, search: Search) -> ArrayBurst:
        burst = receive_array(capture, self.frame, number, **vars(search))
        self.verify(burst)
        return burst
