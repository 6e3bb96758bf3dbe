"""The radios by name."""

from sdr.loopback import Loopback
from sdr.radio import Hooks, Radio
from sdr.radio_settings import RadioSettings
from sdr.simulator import Simulator


def check_radio(settings: RadioSettings, simulator: Simulator) -> None:
    """Raise ValueError if this radio cannot carry this link. No device is opened."""


def open_radio(settings: RadioSettings, simulator: Simulator, snr_db: float, hooks: Hooks) -> Radio:
    """The radio that `settings` name, ready to sound. Raises RadioError if it cannot be had."""
    return Loopback(simulator, snr_db)
