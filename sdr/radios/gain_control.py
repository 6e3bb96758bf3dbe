"""Raising the gains safely, and what to say about the levels that result."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from precoder.arrays import Samples
from sdr.radios.base import RadioError
from sdr.radios.session import Session

_TX_STEP_DB = 10.0
_FIRST_RX_DB = 20
_PEAK_DBFS = -9.0
_GOOD_SNR_DB = 30.0


@dataclass(frozen=True)
class Level:
    """How strong a capture is, relative to the ADC's full scale."""

    peak_dbfs: float
    rms_dbfs: float
    snr_db: float = -math.inf
    """Of the burst in it, if one was found."""

    @property
    def clipped(self) -> bool:
        return self.peak_dbfs > -0.1  # an 8-bit converter ends at -0.07


def level_of(capture: Samples, snr_db: float = -math.inf) -> Level:
    """The level of the strongest channel of [channel, sample]. DC counts towards the peak only."""
    parts = capture.view(np.float32)
    peak = max(parts.max(), -parts.min(), 1e-5)
    power = max(np.vdot(row, row).real / len(row) - abs(row.mean()) ** 2 for row in capture)
    return Level(float(20 * np.log10(peak)), float(10 * np.log10(max(power, 1e-11))), snr_db)


class GainControl:
    """Chooses the gains once. They then stay fixed, since a change of gain moves the phase.

    Attributes:
        input_dbm: A rough figure for the power at the strongest receiver, good to some 10 dB.
    """

    def __init__(self, session: Session, antennas: int) -> None:
        self._session, self._radio = session, session.radio
        self._limits, self._settings = session.radio.gains, session.radio.settings
        # Precoded streams add up in phase at a user, so they can be this much above the probes.
        self._array_gain_db = 10 * math.log10(antennas)
        self.tx_db = min(self._limits.first_tx_db, self._settings.tx_gain_db)
        self.rx_db = self._within_range(_FIRST_RX_DB)
        self.input_dbm = -math.inf

    def _within_range(self, rx_db: float) -> int:
        low, high = self._limits.rx_db
        return int(min(max(rx_db, math.ceil(low)), math.floor(high)))

    def _set_rx(self, gain_db: int) -> None:
        self.rx_db = gain_db
        self._session.call_with_retry(lambda: self._radio.set_rx_gain(gain_db))

    def _fit_rx(self, gain_db: int, listen: Callable[[], Level]) -> Level:
        """Set the RX gain that leaves room for the data's peaks. Gives the level there."""
        for _ in range(6):
            self._set_rx(gain_db)
            level = listen()
            room_db = _PEAK_DBFS - self._array_gain_db - level.peak_dbfs
            change_db = min(room_db, -20) if level.clipped else room_db
            gain_db = self._within_range(gain_db + round(change_db))
            if abs(gain_db - self.rx_db) <= 2:
                break
        return level

    def raise_gains(self, listen: Callable[[], Level]) -> None:
        """Step the TX gain up, stopping if the next step could harm the receiver."""
        limits, rx_db, before_db = self._limits, self.rx_db, -math.inf
        while True:
            self._session.call_with_retry(lambda: self._radio.set_tx_gain(self.tx_db))
            level = self._fit_rx(rx_db, listen)
            self.input_dbm = limits.full_scale_dbm + level.rms_dbfs - self.rx_db
            step_db = min(_TX_STEP_DB, self._settings.tx_gain_db - self.tx_db)
            safe_db = limits.safe_input_dbm - self.input_dbm - self._array_gain_db
            if limits.enough_snr_db is not None:
                # If the last step hardly helped, distortion sets the SNR and more gain is useless.
                stuck = level.snr_db > 20 and level.snr_db < before_db + 1
                needed_db = 0.0 if stuck else limits.enough_snr_db - level.snr_db
                step_db = min(step_db, float(np.ceil(needed_db)), float(np.floor(safe_db)))
            if step_db <= 0:
                break
            if step_db > safe_db:
                raise RadioError(
                    f"stopped at a TX gain of {self.tx_db:g} dB: the receiver already gets about "
                    f"{self.input_dbm:.0f} dBm, and more could damage it. "
                    "Fit a 30 dB attenuator between TX and RX, or lower radio.tx_gain_db"
                )
            self.tx_db += step_db
            rx_db, before_db = self._within_range(self.rx_db - step_db), level.snr_db
        if self._settings.rx_gain_db is not None:
            self._set_rx(self._settings.rx_gain_db)

    def advice(self, level: Level) -> tuple[str, str] | None:
        """The kind of trouble with this level, if any, and a warning that says what to change."""
        rx_db, (low, high) = self.rx_db, self._limits.rx_db
        if level.clipped:
            return "clipping", (
                f"the receiver is clipping at an RX gain of {rx_db} dB. Lower radio.rx_gain_db "
                "(or leave it out, and it is chosen for you), or lower radio.tx_gain_db"
            )
        if level.snr_db > _GOOD_SNR_DB or low == high:
            return None
        if rx_db >= high - 8:
            return "weak", (
                f"the signal is weak: the RX gain is {rx_db} dB, near its limit. "
                "Check the cable and the attenuator, or raise radio.tx_gain_db"
            )
        if level.rms_dbfs < -40 - self._array_gain_db:
            return "weak", (
                f"the signal is weak: {level.rms_dbfs:.0f} dB of the receiver's full scale. "
                f"Check the cable, or raise radio.rx_gain_db from {rx_db} dB"
            )
        return None
