"""Bringing the gains up safely, and what to say about the levels that result."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from precoder.arrays import Samples
from sdr.radios.base import RadioError
from sdr.radios.pluto.device import ADC_FULL_SCALE, Device
from sdr.radios.settings import RadioSettings

_FIRST_TX_DB, _TX_STEP_DB = -50.0, 10.0
_FIRST_RX_DB = 20
_PEAK_DBFS = -9.0
# Rough figures, good to some 10 dB. The input is damaged above +2.5 dBm.
_TX_DBM = 1.0  # a burst at a TX gain of 0 dB
_FULL_SCALE_DBM = 0.0  # at an RX gain of 0 dB
_SAFE_INPUT_DBM = -12.0


@dataclass(frozen=True)
class Level:
    """How loud a capture is, against the ADC's full scale."""

    peak_dbfs: float
    rms_dbfs: float

    @property
    def clipped(self) -> bool:
        return self.peak_dbfs > -0.02


def level_of(capture: Samples) -> Level:
    """The level of the loudest channel of [channel, sample]. DC counts towards the peak only."""
    parts = capture.view(np.float32)
    peak = max(parts.max(), -parts.min(), 1.0)
    power = max(
        max(np.vdot(row, row).real / len(row) - abs(row.mean()) ** 2, 0.1) for row in capture
    )
    return Level(
        float(20 * np.log10(peak / ADC_FULL_SCALE)), float(10 * np.log10(power / ADC_FULL_SCALE**2))
    )


def _fit_rx_gain(receiver: Device, gain_db: int, listen: Callable[[], Level]) -> tuple[int, Level]:
    """The RX gain that puts the peaks near _PEAK_DBFS, and the level there."""
    low, high = receiver.rx_gain_range
    for tries_left in range(5, -1, -1):
        receiver.set_rx_gain(gain_db)
        level = listen()
        change_db = -20 if level.clipped else round(_PEAK_DBFS - level.peak_dbfs)
        better_db = int(min(max(gain_db + change_db, low), high))
        if abs(better_db - gain_db) <= 2 or not tries_left:
            break
        gain_db = better_db
    return gain_db, level


def raise_gains(
    settings: RadioSettings,
    set_tx_gain: Callable[[float], None],
    receiver: Device,
    listen: Callable[[], Level],
) -> tuple[int, float]:
    """Step the TX gain up to its setting, stopping if the next step could harm the receiver.

    Returns:
        The RX gain, which then stays fixed, and a rough figure for the path's loss in dB.
    """
    tx_db, rx_db = min(_FIRST_TX_DB, settings.tx_gain_db), _FIRST_RX_DB
    while True:
        set_tx_gain(tx_db)
        rx_db, level = _fit_rx_gain(receiver, rx_db, listen)
        input_dbm = _FULL_SCALE_DBM + level.rms_dbfs - rx_db
        step_db = min(_TX_STEP_DB, settings.tx_gain_db - tx_db)
        if step_db <= 0:
            break
        if input_dbm + step_db > _SAFE_INPUT_DBM:
            raise RadioError(
                f"stopped at a TX gain of {tx_db:g} dB: the receiver already gets about "
                f"{input_dbm:.0f} dBm, and more could damage it. "
                "Fit a 30 dB attenuator between TX and RX, or lower radio.tx_gain_db"
            )
        tx_db += step_db
        rx_db = int(max(rx_db - step_db, receiver.rx_gain_range[0]))
    if settings.rx_gain_db is not None:
        rx_db = settings.rx_gain_db
        receiver.set_rx_gain(rx_db)
    return rx_db, _TX_DBM + tx_db - input_dbm


def advice(level: Level, rx_db: int, top_rx_db: float) -> tuple[str, str] | None:
    """The kind of trouble with this level, if any, and a warning that says what to change."""
    if level.clipped:
        return "clipping", (
            f"the receiver is clipping at an RX gain of {rx_db} dB. Lower radio.rx_gain_db "
            "(or leave it out, and it is chosen for you), or lower radio.tx_gain_db"
        )
    if rx_db >= top_rx_db - 8:
        return "weak", (
            f"the signal is weak: the RX gain is {rx_db} dB, near its limit. "
            "Check the cable and the attenuator, or raise radio.tx_gain_db"
        )
    if level.rms_dbfs < -40:
        return "weak", (
            f"the signal is weak: {level.rms_dbfs:.0f} dB of the receiver's full scale. "
            f"Check the cable, or raise radio.rx_gain_db from {rx_db} dB"
        )
    return None
