"""The two ways to put a many-antenna link through a radio with one or two transmitters."""

import math
from typing import Any

import numpy as np

from precoder.arrays import Complex, Samples
from precoder.limits import check_memory
from sdr.modem import sounding
from sdr.modem.frame import MAX_SEGMENTS, SEGMENT
from sdr.radios.base import Hooks, Radio
from sdr.radios.pluto.bursts import BurstLink
from sdr.radios.settings import RadioSettings
from sdr.simulation.propagation import MultipathChannel
from sdr.simulation.simulator import Simulator, add_noise

_POOR_EVM = 0.1


class _WholeBlocks:
    """What both modes share: a block is held until its last slot, then sent in bursts."""

    mode: str

    def __init__(self, link: BurstLink, simulator: Simulator) -> None:
        self._link, self._simulator = link, simulator
        self._error_energy = self._signal_energy = 0.0

    def begin(self, block: int) -> None:
        self._block, self._held = block, 0
        self._stream = np.empty((self._simulator.slots, self._simulator.antennas), np.complex128)

    def transmit(self, stream: Complex) -> Samples:
        self._stream[self._held : self._held + len(stream)] = stream
        self._held += len(stream)
        if self._held < len(self._stream) or not len(stream):
            return self._lost(0)
        return self._send(self._stream)

    def _send(self, stream: Complex) -> Samples:
        raise NotImplementedError

    def _parts(self) -> tuple[list[str], list[str]]:
        """What is simulated, and what the radio does."""
        raise NotImplementedError

    def _lost(self, slots: int) -> Samples:
        return np.full((slots, self._simulator.users), complex(np.nan, np.nan), np.complex64)

    def _compare(self, heard: Complex, expected: Complex) -> None:
        self._error_energy += float(np.sum(np.abs(heard - expected) ** 2))
        self._signal_energy += float(np.sum(np.abs(expected) ** 2))
        if (evm := self._evm()) is not None and evm > _POOR_EVM:
            self._link.warn(
                "evm",
                f"the radio's EVM is {evm:.0%}, which will show in the BER. If the receiver is "
                "not clipping, raise radio.tx_gain_db; see docs/pluto.md for other causes",
            )

    def _evm(self) -> float | None:
        return math.sqrt(self._error_energy / self._signal_energy) if self._signal_energy else None

    def report(self) -> dict[str, Any]:
        link, evm = self._link.report(), self._evm()
        simulated, carried = self._parts()
        if self._link.emulated:
            origin = f"Emulated Pluto, no hardware, {self.mode} mode. Through the emulator"
            all_simulated, real = [*simulated, *(f"{part} (emulator)" for part in carried)], []
        else:
            origin = f"Pluto, {self.mode} mode. Through the radio"
            all_simulated, real = simulated, carried
        software = f"Simulated: {', '.join(simulated)}"
        if not simulated:
            software = (
                "Not applied: link.snr_db, [impairments], and [channel] but for its tap count"
            )
        quality = "" if evm is None else f"Radio EVM {evm:.2%}. "
        counts = "Bursts: {sent} sent, {resent} resent, {lost} lost.".format(**link["bursts"])
        return {
            "backend": "pluto",
            "mode": self.mode,
            "simulated": all_simulated,
            "real": real,
            "summary": f"{origin}: {', '.join(carried)}. {software}. {quality}{counts}",
            "evm": evm,
            **link,
        }

    def close(self) -> None:
        self._link.close()


class VirtualArray(_WholeBlocks):
    """Each antenna's stream goes through the radio in turn, then through the simulated channel."""

    mode = "virtual-array"
    blocks_ahead = 2

    def __init__(self, link: BurstLink, simulator: Simulator, snr_db: float) -> None:
        super().__init__(link, simulator)
        self._snr_db = snr_db

    def sound(self, block: int) -> Complex:
        return self._simulator.known_taps(block)

    def _send(self, stream: Complex) -> Samples:
        in_turn = stream.T.ravel()
        heard = []
        for piece in np.array_split(in_turn, -(-len(in_turn) // (MAX_SEGMENTS * SEGMENT))):
            if (burst := self._link.carry(piece[None])) is None:
                return self._lost(len(stream))  # every slot needs every antenna
            self._compare(burst.payload, piece)
            heard.append(burst.payload)
        distorted = np.ascontiguousarray(np.concatenate(heard).reshape(stream.T.shape).T)
        clean = self._simulator.open(self._block).push(distorted)
        return add_noise(clean, self._simulator.noise(self._block), self._snr_db)

    def _parts(self) -> tuple[list[str], list[str]]:
        array = f"the array of {self._simulator.antennas} antennas"
        return [array, *self._simulator.describe(), "noise"], ["each antenna's stream in turn"]


class Direct(_WholeBlocks):
    """Real antennas and the real channel, sounded before each block."""

    mode = "direct"
    blocks_ahead = 1

    def __init__(self, link: BurstLink, simulator: Simulator) -> None:
        super().__init__(link, simulator)
        self._taps = simulator.known_count
        self._probe = sounding.probe(simulator.antennas)
        self._soundings: dict[int, sounding.Sounding] = {}
        self._latest: dict[str, float] = {}

    def sound(self, block: int) -> Complex:
        found = sounding.measure(
            self._link.send_with_retry(self._probe), len(self._probe), self._taps
        )
        self._soundings[block] = found
        self._latest = {
            "measured_snr_db": round(-10 * math.log10(found.noise), 1),
            "power_outside_taps": found.left_out,
        }
        if found.left_out > 0.02 + found.noise:
            self._link.warn(
                "taps",
                f"{found.left_out:.0%} of the channel's power lies outside the {self._taps} "
                "taps that the precoder is told of. Raise channel.taps",
            )
        return found.taps

    def _send(self, stream: Complex) -> Samples:
        found = self._soundings.pop(self._block)
        expected = MultipathChannel(found.taps).push(stream)
        samples = self._lost(len(stream))
        for first in range(0, len(stream), sounding.BURST_SLOTS):
            slots = slice(first, first + sounding.BURST_SLOTS)
            if burst := self._link.carry(sounding.lay_out(stream, first)):
                samples[slots] = heard = sounding.pick_up(burst, found, len(samples[slots]))
                self._compare(heard, expected[slots])
        return samples

    def _parts(self) -> tuple[list[str], list[str]]:
        return [], ["the antennas' streams", "the channel", "noise"]

    def report(self) -> dict[str, Any]:
        return {**super().report(), **self._latest}


def check(settings: RadioSettings, simulator: Simulator) -> None:
    """Refuse a link that no Pluto can carry."""
    check_memory(
        80.0 * simulator.slots * simulator.antennas,
        "a block on its way through the Pluto",
        "Lower link.slots_per_block",
    )
    if settings.mode != "direct":
        return
    if simulator.antennas > 2 or simulator.users > 2:
        raise ValueError(
            f"direct mode has the Pluto's own one or two channels, not {simulator.antennas} "
            f"antennas and {simulator.users} users. Start from the preset pluto-direct, "
            "or use radio.mode = virtual-array"
        )
    if (taps := simulator.known_count) > sounding.MAX_TAPS:
        raise ValueError(
            f"direct mode measures up to {sounding.MAX_TAPS} taps, not {taps}. Lower channel.taps"
        )


def connect(settings: RadioSettings, simulator: Simulator, snr_db: float, hooks: Hooks) -> Radio:
    """Open, tune and level the radio, and hear one burst through it."""
    check(settings, simulator)
    if settings.mode == "direct":
        return Direct(BurstLink(settings, simulator.antennas, simulator.users, hooks), simulator)
    return VirtualArray(BurstLink(settings, 1, 1, hooks), simulator, snr_db)
