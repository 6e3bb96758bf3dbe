"""How the host's time for a block in `direct` mode grows with the antennas, on the test device."""

import contextlib
import math
import statistics
import time
from collections.abc import Iterator

import numpy as np

from sdr.radios.base import Hooks, RadioError
from sdr.radios.registry import open_radio
from sdr.radios.soapy import emulator
from sdr.radios.soapy.device import Device
from testbed.bench.row import Row
from testbed.config import load_config

_USERS, _ANTENNAS, _BLOCKS = 8, (16, 32, 64), 7


def _seconds_per_block(antennas: int) -> float:
    """CPU time to sound, send and receive, without the precoder and the device's own work."""
    args = f"driver={emulator.DRIVER},tx={antennas},rx={_USERS}"
    sizes = {"link.antennas": antennas, "link.users": _USERS}
    config = load_config("soapy", sizes | {"radio.args": args, "radio.save_channels": False})
    simulator, times = config.simulator(), []
    stream = np.random.default_rng(1).choice([-1.0, 1.0], (simulator.slots, 2 * antennas))
    with contextlib.ExitStack() as stack:
        radio = open_radio(config.radio, simulator, 0.0, Hooks())
        stack.callback(radio.close)
        device = Device(args)  # SoapySDR gives the same device for the same arguments
        stack.callback(device.release)
        for block in range(_BLOCKS + 1):
            times.append(time.process_time() - float(device.call("readSensor", "cpu_s")))
            radio.sound(block)
            radio.begin(block)
            radio.transmit(stream.view(np.complex128))
        if not radio.report()["evm"] < 0.05:
            raise RuntimeError("the radio gave wrong samples, so its speed means nothing")
    return statistics.median(np.diff(times).tolist())


def run() -> Iterator[Row]:
    """An exponent of 1 is linear growth."""
    try:
        emulator.build_module()
    except RadioError as error:
        yield Row("SoapySDR: not measured", math.nan, detail=" ".join(str(error).split()))
        return
    seconds = [_seconds_per_block(antennas) for antennas in _ANTENNAS]
    for antennas, each in zip(_ANTENNAS, seconds, strict=True):
        yield Row(f"direct mode, host time for a block at {antennas} x {_USERS}", each * 1e3, "ms")
    exponent = math.log(seconds[-1] / seconds[-2]) / math.log(_ANTENNAS[-1] / _ANTENNAS[-2])
    name = f"its exponent in the antennas, from {_ANTENNAS[-2]} to {_ANTENNAS[-1]}"
    yield Row(name, exponent, at_most=1.2)
