"""The radios by name."""

import importlib
from typing import Protocol, cast

from sdr.radios.base import Hooks, Radio
from sdr.radios.settings import BACKENDS, RadioSettings
from sdr.radios.simulated import Loopback
from sdr.simulation.simulator import Simulator


class _Backend(Protocol):
    """What the module of each radio in `BACKENDS` defines."""

    def check(self, settings: RadioSettings, simulator: Simulator) -> None: ...

    def connect(
        self, settings: RadioSettings, simulator: Simulator, snr_db: float, hooks: Hooks
    ) -> Radio: ...


def _backend(settings: RadioSettings) -> _Backend:
    return cast(_Backend, importlib.import_module(BACKENDS[settings.backend]))


def check_radio(settings: RadioSettings, simulator: Simulator) -> None:
    """Raise ValueError if this radio cannot carry this link. No device is opened."""
    if settings.backend != "loopback":
        _backend(settings).check(settings, simulator)


def open_radio(settings: RadioSettings, simulator: Simulator, snr_db: float, hooks: Hooks) -> Radio:
    """The radio that `settings` name, ready to sound. Raises RadioError if it cannot be had."""
    if settings.backend == "loopback":
        return Loopback(simulator, snr_db)
    return _backend(settings).connect(settings, simulator, snr_db, hooks)
