"""The radios by name. The module of each real one has `check` and `connect`."""

import importlib
from typing import cast

from sdr.radios.base import Hooks, Radio
from sdr.radios.settings import BACKENDS, RadioSettings
from sdr.radios.simulated import Loopback
from sdr.simulation.simulator import Simulator


def check_radio(settings: RadioSettings, simulator: Simulator) -> None:
    """Raise ValueError if this radio cannot carry this link. No device is opened."""
    if settings.backend != "loopback":
        importlib.import_module(BACKENDS[settings.backend]).check(settings, simulator)


def open_radio(settings: RadioSettings, simulator: Simulator, snr_db: float, hooks: Hooks) -> Radio:
    """The radio that `settings` name, ready to sound. Raises RadioError if it cannot be had."""
    if settings.backend == "loopback":
        return Loopback(simulator, snr_db)
    backend = importlib.import_module(BACKENDS[settings.backend])
    return cast(Radio, backend.connect(settings, simulator, snr_db, hooks))
