"""The radios by name: checking, opening and silencing the one that the settings name."""

import pkgutil
from typing import TYPE_CHECKING

from precoder.limits import check_memory
from precoder.plugins.files import load_object
from sdr.radios.base import Hooks, Radio, RadioError
from sdr.radios.settings import BACKENDS, RadioSettings
from sdr.radios.simulated import Loopback
from sdr.simulation.simulator import Simulator

if TYPE_CHECKING:
    from sdr.radios.transceiver import Transceiver

_SILENCING_S = 6.0


def find_transceiver(settings: RadioSettings) -> "type[Transceiver]":
    """The class of `radio.backend`, which is not the loopback. A user's file is run."""
    from sdr.radios.transceiver import Transceiver

    if settings.backend in BACKENDS:
        kind = pkgutil.resolve_name(BACKENDS[settings.backend])
    else:
        file, _, name = settings.backend.rpartition(":")
        kind = load_object(file, name, "radio")
    if not (isinstance(kind, type) and issubclass(kind, Transceiver)):
        raise ValueError(f"{settings.backend} must be a subclass of sdr.Transceiver")
    if missing := sorted(kind.__abstractmethods__):
        raise ValueError(f"{settings.backend} must also define {', '.join(missing)}")
    return kind


def check_radio(settings: RadioSettings, simulator: Simulator) -> None:
    """Raise ValueError if this radio cannot carry this link. No device is opened."""
    if settings.backend == "loopback":
        return
    from sdr.modem.array_frame import BURST_SLOTS, MAX_TAPS, ArrayFrame

    kind, needed_bytes = find_transceiver(settings), 80.0 * simulator.slots * simulator.antennas
    if settings.mode == "direct":
        kind.check(settings, simulator.antennas, simulator.users)
        if (taps := simulator.known_count) > MAX_TAPS:
            raise ValueError(
                f"direct mode measures up to {MAX_TAPS} taps, not {taps}. Lower channel.taps"
            )
        frame = ArrayFrame(simulator.antennas, min(simulator.slots, BURST_SLOTS))
        needed_bytes += frame.samples * (32.0 * simulator.antennas + 128.0 * simulator.users)
    else:
        kind.check(settings, 1, 1)
    check_memory(needed_bytes, "a block on its way through the radio", "Lower link.slots_per_block")


def open_radio(settings: RadioSettings, simulator: Simulator, snr_db: float, hooks: Hooks) -> Radio:
    """The radio that `settings` name, ready to sound. Raises RadioError if it cannot be had."""
    if settings.backend == "loopback":
        return Loopback(simulator, snr_db)
    from sdr.radios.burst_link import BurstLink
    from sdr.radios.channel_log import CHANNELS, ChannelLog
    from sdr.radios.modes import Direct, VirtualArray

    check_radio(settings, simulator)
    kind = find_transceiver(settings)
    if settings.mode != "direct":
        return VirtualArray(BurstLink(kind, settings, hooks), simulator, snr_db)
    log = None
    if settings.save_channels:
        if hooks.folder is None:
            raise ValueError("radio.save_channels needs --out, the folder for the file")
        log = ChannelLog(hooks.folder / CHANNELS)
    link = BurstLink(kind, settings, hooks, (simulator.antennas, simulator.users))
    return Direct(link, simulator, log)


def silence_radio(settings: RadioSettings) -> str | None:
    """Open the radio only to silence it, after its driver was killed.

    Gives a warning if that failed. It never raises, and its waits have time limits.
    """
    if settings.backend == "loopback":
        return None
    from sdr.radios.session import Session

    warnings: list[str] = []
    try:
        Session(find_transceiver(settings), settings, Hooks(warnings.append), _SILENCING_S).close()
    except (RadioError, ValueError) as error:
        return f"could not silence the radio. If it has power, unplug it ({error})"
    return warnings[0] if warnings else None
