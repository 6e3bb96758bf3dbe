"""Carrying numbered bursts through a Transceiver, sending missed ones again, and counting."""

import dataclasses
import secrets
import time
from collections import Counter
from typing import Any, TypeVar

import numpy as np

from precoder.arrays import Samples
from sdr.modem.array_frame import ArrayFrame
from sdr.modem.frame import known_symbols
from sdr.modem.receiver import UNUSED_START, MissedBurst
from sdr.radios.base import Hooks, RadioError
from sdr.radios.gain_control import GainControl, Level, level_of
from sdr.radios.payloads import ArraySlots, Payload, Received, Search, Symbols
from sdr.radios.session import Session
from sdr.radios.settings import RadioSettings
from sdr.radios.transceiver import Transceiver, TransferError

R = TypeVar("R", bound=Received)

# A radio is given up after this many lost bursts in a row, or this long with none received.
_MOST_LOST, _PATIENCE_S = 5, 6.0
# A timed burst may arrive this many samples before or after its time.
_EARLY, _LATE = 640, 2432
_REMEDIES = {
    "unheard": "Check the cable and the attenuator from TX to RX, or raise radio.tx_gain_db",
    "stale": "The radio gives other bursts than those sent. Stop any other run that uses it, "
    "or plug it in again",
    "broken": "Captures have gaps or interference. Lower radio.sample_rate_hz, "
    "or try another radio.carrier_hz",
}


class BurstLink:
    """A tuned path from the transmitters to the receivers, with its gains set.

    It has one of each for `Symbols`, or with `array` that many antennas and users.
    """

    def __init__(
        self,
        kind: type[Transceiver],
        settings: RadioSettings,
        hooks: Hooks,
        array: tuple[int, int] | None = None,
    ) -> None:
        self.settings, self._hooks = settings, hooks
        self._antennas, self._users = array or (1, 1)
        self._warned: set[str] = set()
        # A random start, so that a burst left over from another run is not taken for ours.
        self._number = secrets.randbits(48)
        self._bursts = {"sent": 0, "resent": 0, "lost": 0, "clipped": 0}
        self._misses: Counter[str] = Counter()
        self._measured: dict[str, float] = {}
        self._lost_in_a_row, self._failing_s = 0, 0.0
        self._session = Session(kind, settings, hooks)
        self.radio = self._session.radio
        probe: Payload[Received] = Symbols(known_symbols("probe", 2048))
        try:
            self._open(ArraySlots(ArrayFrame(self._antennas)) if array else probe)
        except BaseException:
            self.close()
            raise

    def _open(self, probe: Payload[Received]) -> None:
        session, radio, asked_hz = self._session, self.radio, self.settings.sample_rate_hz
        session.call_with_retry(lambda: radio.tune(self._antennas, self._users, session.step))
        if abs(radio.sample_rate_hz / asked_hz - 1) > 1e-4:
            self.warn(
                "rate",
                f"the radio rounded radio.sample_rate_hz from {asked_hz:,} to "
                f"{radio.sample_rate_hz:,.0f}. The taps are four of its samples apart",
            )
        self._carrier_offset = radio.carrier_offset_hz / radio.sample_rate_hz
        self._gains = gains = GainControl(session, self._antennas)
        gains.raise_gains(lambda: self._listen(probe))
        self.send_with_retry(probe)
        self._bursts = dict.fromkeys(self._bursts, 0)
        self._misses.clear()
        self._devices = session.call(radio.describe)
        if warning := session.call(lambda: radio.path_warning(gains.input_dbm, gains.tx_db)):
            self.warn("path", warning)

    def warn(self, kind: str, message: str) -> None:
        """Show the first warning of each kind."""
        if kind not in self._warned:
            self._warned.add(kind)
            self._hooks.warn(message)

    def _exchange(self, payload: Payload[Received], wait_s: float) -> tuple[Samples, Search]:
        """Send the payload as a new burst, and capture it."""
        radio = self.radio
        self._number += 1
        starts = _EARLY + _LATE if radio.timed else None
        waveform, count = payload.period(self._number), payload.capture_length(starts)
        if starts:  # cut the part that a capture of the repeats would need
            waveform = waveform.take(np.arange(count) - UNUSED_START - _EARLY, axis=1, mode="wrap")

        def send_and_capture() -> Samples:
            try:
                radio.send(waveform)
                time.sleep(0 if starts else wait_s)
                return np.ascontiguousarray(radio.capture(count), np.complex64)
            finally:
                radio.stop_sending()

        capture = self._session.call(send_and_capture)
        if capture.shape != (self._users, count) or not np.isfinite(capture.view(np.float32)).all():
            raise RadioError(
                f"{radio.name}.capture must give finite samples of shape (user, sample) = "
                f"{(self._users, count)}; it gave shape {capture.shape}"
            )
        return capture, Search(starts, self._carrier_offset, radio.one_clock)

    def _try(self, payload: Payload[R], attempt: int) -> tuple[R | None, Level | None]:
        """The burst, if it was received, and the level, if there was a capture."""
        began, level = time.monotonic(), None
        try:
            # The wait grows in case this radio is slow to start sending.
            capture, search = self._exchange(payload, min(0.01 * attempt, 0.05))
            level = level_of(capture)
            burst = payload.receive(capture, self._number, search)
        except MissedBurst as miss:
            self._misses[miss.reason] += 1
            self._remedy = self._remedy_for(miss.reason, level)
        except TransferError as error:
            self._misses[error.reason] += 1
            self._remedy = str(error)[:1].upper() + str(error)[1:]
            self._session.recover()
        else:
            self._carrier_offset = burst.carrier_offset
            self._lost_in_a_row, self._failing_s = 0, 0.0
            return burst, dataclasses.replace(level, snr_db=burst.snr_db)
        self._failing_s += time.monotonic() - began
        return None, level

    def _listen(self, probe: Payload[Received]) -> Level:
        """The level of a burst. A capture from before the last change of gain would mislead."""
        self._failing_s, captures = 0.0, 0
        for attempt in range(12):
            burst, level = self._try(probe, captures)
            captures += level is not None
            if level and (burst or captures == (1 if self.radio.timed else 3) or attempt > 8):
                self._failing_s = 0.0
                return level
            if not level and self._failing_s > _PATIENCE_S:
                break
        raise self._given_up()

    def carry(self, payload: Payload[R]) -> R | None:
        """The burst as it was received; None if every try was missed."""
        self._bursts["sent"] += 1
        for attempt in range(self.settings.resends + 1):
            self._bursts["resent"] += attempt > 0
            burst, level = self._try(payload, attempt)
            if burst and level:
                self._note(burst, level)
                return burst
            if self._failing_s > _PATIENCE_S:
                break
        self._bursts["lost"] += 1
        self._lost_in_a_row += 1
        if self._lost_in_a_row >= _MOST_LOST or self._failing_s > _PATIENCE_S:
            raise self._given_up()
        return None

    def send_with_retry(self, payload: Payload[R]) -> R:
        """`carry`, for a burst that the run cannot do without."""
        while (burst := self.carry(payload)) is None:
            pass  # `carry` raises before long
        return burst

    def _given_up(self) -> RadioError:
        return RadioError(f"no burst gets through the radio. {self._remedy}")

    def _remedy_for(self, reason: str, level: Level | None) -> str:
        if level and level.clipped:
            return "The receiver is clipping: lower radio.rx_gain_db or radio.tx_gain_db"
        # Two crystals may be 50 ppm apart, and the modem follows 8% of the sample rate.
        least_hz = 50e-6 * self.settings.carrier_hz / 0.08
        if not self.radio.one_clock and self.radio.sample_rate_hz < least_hz:
            return f"Two radios' carriers differ: raise radio.sample_rate_hz to {least_hz:.2g}"
        return _REMEDIES[reason]

    def _note(self, burst: Received, level: Level) -> None:
        self._bursts["clipped"] += level.clipped
        self._measured = {
            "level_dbfs": round(level.rms_dbfs, 1),
            "carrier_offset_hz": round(burst.carrier_offset * self.radio.sample_rate_hz, 1),
            "clock_offset_ppm": round(burst.clock_offset * 1e6, 2),
        }
        if trouble := self._gains.advice(level):
            self.warn(*trouble)

    def report(self) -> dict[str, Any]:
        """The devices, the gains, the counts, and what was measured on the last burst."""
        return {
            "emulated": bool(self.radio.emulated),
            "devices": self._devices,
            "timed": bool(self.radio.timed),
            "sample_rate_hz": float(self.radio.sample_rate_hz),
            "tx_gain_db": self._gains.tx_db,
            "rx_gain_db": self._gains.rx_db,
            "bursts": dict(self._bursts),
            "misses": dict(self._misses),
            "recoveries": self._session.recoveries,
            **self._measured,
        }

    def close(self) -> None:
        """Silence and free the radio. Safe to call twice."""
        self._session.close()
