"""The interface to radio hardware. The burst, gain and mode code uses nothing else."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from precoder.arrays import Samples
from sdr.radios.base import RadioError
from sdr.radios.settings import RadioSettings


class TransferError(RadioError):
    """A call failed, but the radio may be healthy: it is recovered, and the call is repeated.

    Args:
        reason: One word, under which the result counts the miss, such as `late` or `overflow`.
        message: The cause and the remedy, shown if the fault does not go away.
    """

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(frozen=True)
class GainLimits:
    """How the gains may be raised. A TX gain is in dB relative to the radio's highest."""

    first_tx_db: float = -90.0
    """The TX gain of the first burst."""

    rx_db: tuple[float, float] = (0.0, 0.0)
    """The lowest and the highest RX gain."""

    enough_snr_db: float | None = 35.0
    """The TX gain stops rising at this SNR. With None, it rises to `radio.tx_gain_db`."""

    full_scale_dbm: float = 0.0
    """A rough figure for the input power that fills the ADC at an RX gain of 0 dB."""

    safe_input_dbm: float = -20.0
    """The TX gain is never raised so far that the receiver would get more than this."""


class Transceiver(abc.ABC):
    """The transmitters and receivers of one bench, which may be one device or two.

    The constructor opens the hardware and sends nothing. All methods are called on one thread;
    only after a call has hung is `close` called on another. Raise RadioError for a failure, with
    its cause and remedy, and TransferError if another try may succeed.
    """

    extra: ClassVar[str | None] = None
    """The optional dependencies of onebit-testbed that this radio needs."""

    time_limit_s: ClassVar[float] = 6.0
    """A call that takes longer has hung. Each step of `tune` counts as one call."""

    emulated = False
    """True if no hardware is involved. Results then say so."""

    timed = False
    """If True, `send` sends the waveform once, and `capture` starts when the waveform starts.
    If False, `send` repeats the waveform until `stop_sending`, and `capture` starts at any time."""

    one_clock = False
    """Whether the transmitters and the receivers share a reference clock."""

    carrier_offset_hz = 0.0
    """The TX carrier minus the RX carrier, as they were rounded by the hardware."""

    gains = GainLimits()

    def __init__(self, settings: RadioSettings) -> None:
        self.settings = settings
        self.name = type(self).__name__
        self.sample_rate_hz = float(settings.sample_rate_hz)

    @classmethod  # noqa: B027
    def check(cls, settings: RadioSettings, antennas: int, users: int) -> None:
        """Raise ValueError if no such radio can do this. No hardware is opened."""

    @classmethod
    def doctor_checks(cls, settings: RadioSettings) -> dict[str, Callable[[], str]]:
        """Named checks for `onebit doctor`. Each says what it found, or raises RadioError."""
        return {}

    @abc.abstractmethod
    def tune(self, antennas: int, users: int, step: Callable[[], None]) -> None:
        """Set the lowest TX gain, then the carrier and sample rate of `self.settings`.

        This is called once. Call `step` between slow steps; it raises if the run has ended.
        The attributes above are read afterwards.
        """

    @abc.abstractmethod
    def set_tx_gain(self, gain_db: float) -> None:
        """Set the gain of all antennas, in dB relative to the radio's highest."""

    @abc.abstractmethod
    def set_rx_gain(self, gain_db: int) -> None:
        """Set the gain of all receivers. It must then stay fixed, so turn any AGC off."""

    @abc.abstractmethod
    def send(self, waveform: Samples) -> None:
        """Start sending [antenna, sample], and return. I and Q stay within ±1.5."""

    @abc.abstractmethod
    def capture(self, count: int) -> Samples:
        """`count` consecutive new samples, [user, sample], where the ADC's full scale is 1."""

    def stop_sending(self) -> None:  # noqa: B027
        """End the burst. This follows every `send`, also after a failure."""

    def recover(self) -> None:  # noqa: B027
        """Get ready for another try after a TransferError, without tuning again."""

    def describe(self) -> list[dict[str, Any]]:
        """JSON-ready facts about each device, for the result."""
        return []

    def path_warning(self, input_dbm: float, tx_gain_db: float) -> str | None:
        """A warning about the cabling, given a rough figure for the receiver's input power."""
        return None

    @abc.abstractmethod
    def close(self) -> None:
        """Silence every transmitter and free the hardware. Raise if one may still be on."""
