"""The loopback radio: DACs, channel and noise, all simulated."""

from typing import Any

from precoder.arrays import Complex, Samples
from sdr.simulation.simulator import Simulator, add_noise


class Loopback:
    """A `Radio` with no hardware in it."""

    blocks_ahead = 8

    def __init__(self, simulator: Simulator, snr_db: float) -> None:
        self._simulator, self._snr_db = simulator, snr_db

    def sound(self, block: int) -> Complex:
        return self._simulator.known_taps(block)

    def begin(self, block: int) -> None:
        self._channel = self._simulator.open(block)
        self._noise = self._simulator.noise(block)

    def transmit(self, stream: Complex) -> Samples:
        clean = self._channel.push(stream)
        noise, self._noise = self._noise[: len(clean)], self._noise[len(clean) :]
        return add_noise(clean, noise, self._snr_db)

    def report(self) -> dict[str, Any]:
        simulated = ["one-bit DACs", *self._simulator.describe(), "noise"]
        return {
            "backend": "loopback",
            "simulated": simulated,
            "real": [],
            "summary": f"Simulated: {', '.join(simulated)}. Nothing went through a radio.",
        }

    def close(self) -> None:
        """There is nothing to free."""
