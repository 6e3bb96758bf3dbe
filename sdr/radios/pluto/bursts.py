"""Carrying numbered bursts through one Pluto or between two, and keeping count."""

import secrets
import time
from collections import Counter
from typing import Any

from precoder.arrays import Complex, Samples
from sdr.modem import sounding
from sdr.modem.frame import MAX_SEGMENTS, SEGMENT, modulate
from sdr.modem.receiver import Burst, MissedBurst, capture_length, demodulate
from sdr.radios.base import Hooks, RadioError
from sdr.radios.pluto import levels
from sdr.radios.pluto.device import Device
from sdr.radios.settings import RadioSettings

# A radio is given up after this many lost bursts in a row, or this long with none heard.
_MOST_LOST, _PATIENCE_S = 5, 6.0
_LEAST_LOSS_DB, _MOST_LOSS_DB = 12.0, 50.0
_REMEDIES = {
    "unheard": "Check the cable and the attenuator from TX to RX (on two channels, TX1's), "
    "or raise radio.tx_gain_db",
    "stale": "The radio gives other bursts than those sent. Stop any other run that uses it, "
    "or plug it in again",
    "broken": "Captures have gaps or interference. Lower radio.sample_rate_hz, "
    "or try another radio.carrier_hz",
}


class BurstLink:
    """A tuned and levelled path from `antennas` transmitters to `users` receivers."""

    def __init__(self, settings: RadioSettings, antennas: int, users: int, hooks: Hooks) -> None:
        self._settings, self._antennas, self._users, self._hooks = settings, antennas, users, hooks
        self._devices: list[Device] = []
        self._warned: set[str] = set()
        # A random start, so that a burst left over from another run is not taken for ours.
        self._number = secrets.randbits(48)
        self._bursts = {"sent": 0, "resent": 0, "lost": 0}
        self._misses: Counter[str] = Counter()
        self._measured: dict[str, float] = {}
        self._lost_in_a_row, self._failing_s, self._clipped = 0, 0.0, 0
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        settings = self._settings
        for uri in filter(None, (settings.uri, settings.rx_uri)):
            self._hooks.check()
            self._devices.append(Device(uri))
            self._devices[-1].tune(settings, self._hooks.check)
        self._sender, self._receiver = self._devices[0], self._devices[-1]
        self.facts = [device.facts for device in self._devices]
        self.emulated = any(device.emulated for device in self._devices)
        for device, key, needed in (
            (self._sender, "antennas", self._antennas),
            (self._receiver, "users", self._users),
        ):
            if needed > device.channels:
                raise RadioError(
                    f"link.{key} is {needed}, but the Pluto at {device.uri} has one channel. "
                    f"Set link.{key} = 1, or use radio.mode = virtual-array"
                )
        for device in self._devices:
            device.expect_captures(capture_length(MAX_SEGMENTS * SEGMENT) / settings.sample_rate_hz)

        probe = sounding.probe(self._antennas)
        self._rx_gain_db, loss_db = levels.raise_gains(
            settings,
            lambda gain_db: self._sender.set_tx_gain(gain_db, self._antennas),
            self._receiver,
            lambda: self._listen(probe),
        )
        self.send_with_retry(probe)
        self._bursts = dict.fromkeys(self._bursts, 0)
        self._misses.clear()
        self._clipped = 0
        if loss_db < _LEAST_LOSS_DB:
            self.warn(
                "attenuator",
                f"the path from TX to RX loses only about {max(loss_db, 0):.0f} dB. "
                "Fit a 30 dB attenuator before you raise radio.tx_gain_db",
            )
        elif loss_db > _MOST_LOSS_DB:
            self.warn(
                "cable",
                f"the path from TX to RX loses about {loss_db:.0f} dB. If you meant to use a "
                "cable, check it: a Pluto also hears itself through leakage",
            )

    def warn(self, kind: str, message: str) -> None:
        """Show the first warning of each kind."""
        if kind not in self._warned:
            self._warned.add(kind)
            self._hooks.warn(message)

    def _exchange(self, payload: Complex, wait_s: float = 0.0) -> Samples:
        """Send the payload as a new burst, and capture its repeats."""
        self._hooks.check()
        self._number += 1
        self._sender.send(modulate(payload, self._number))
        time.sleep(wait_s)
        capture = self._receiver.capture(capture_length(payload.shape[1]), self._users)
        self._sender.stop_sending()
        return capture

    def _listen(self, probe: Complex) -> levels.Level:
        """The level of a burst. A capture from before the last change of gain would mislead."""
        for attempt in range(3):
            capture = self._exchange(probe, 0.01 * attempt)
            try:
                demodulate(capture, probe.shape[1], self._number)
            except MissedBurst:
                continue
            break
        return levels.level_of(capture)

    def carry(self, payload: Complex) -> Burst | None:
        """The payload [antenna, symbol] as it was heard; None if every try was missed."""
        self._bursts["sent"] += 1
        for attempt in range(self._settings.resends + 1):
            self._bursts["resent"] += attempt > 0
            began = time.monotonic()
            # The wait grows in case this radio is slow to start sending.
            capture = self._exchange(payload, min(0.01 * attempt, 0.05))
            level = levels.level_of(capture)
            try:
                burst = demodulate(capture, payload.shape[1], self._number)
            except MissedBurst as miss:
                reason = miss.reason
            else:
                self._note(burst, level)
                return burst
            self._misses[reason] += 1
            self._failing_s += time.monotonic() - began
            if self._failing_s > _PATIENCE_S:
                break
        self._bursts["lost"] += 1
        self._lost_in_a_row += 1
        if self._lost_in_a_row >= _MOST_LOST or self._failing_s > _PATIENCE_S:
            raise RadioError(f"no burst gets through the radio. {self._remedy(reason, level)}")
        return None

    def send_with_retry(self, payload: Complex) -> Burst:
        """`carry`, for a burst that cannot be done without."""
        while (burst := self.carry(payload)) is None:
            pass  # `carry` raises before long
        return burst

    def _remedy(self, reason: str, level: levels.Level) -> str:
        if level.clipped:
            return "The receiver is clipping: lower radio.rx_gain_db or radio.tx_gain_db"
        settings = self._settings
        # Two crystals may be 50 ppm apart, and the modem follows 8% of the sample rate.
        least_hz = 50e-6 * settings.carrier_hz / 0.08
        if settings.rx_uri and settings.sample_rate_hz < least_hz:
            return f"Two radios' carriers differ: raise radio.sample_rate_hz to {least_hz:.2g}"
        return _REMEDIES[reason]

    def _note(self, burst: Burst, level: levels.Level) -> None:
        self._lost_in_a_row, self._failing_s = 0, 0.0
        self._clipped += level.clipped
        self._measured = {
            "level_dbfs": round(level.rms_dbfs, 1),
            "carrier_offset_hz": round(burst.carrier_offset * self._settings.sample_rate_hz, 1),
            "clock_offset_ppm": round(burst.clock_offset * 1e6, 2),
        }
        if trouble := levels.advice(level, self._rx_gain_db, self._receiver.rx_gain_range[1]):
            self.warn(*trouble)

    def report(self) -> dict[str, Any]:
        """The devices, the gains, the counts, and what was measured on the last burst."""
        return {
            "emulated": self.emulated,
            "devices": self.facts,
            "tx_gain_db": self._settings.tx_gain_db,
            "rx_gain_db": self._rx_gain_db,
            "bursts": {**self._bursts, "clipped": self._clipped},
            "misses": dict(self._misses),
            **self._measured,
        }

    def close(self) -> None:
        """Silence and free the radios. Safe to call twice."""
        silent = [(device.uri, device.close()) for device in self._devices]
        self._devices = []
        for uri in (uri for uri, confirmed in silent if not confirmed):
            self.warn(uri, f"could not silence the Pluto at {uri}. If it has power, unplug it")
