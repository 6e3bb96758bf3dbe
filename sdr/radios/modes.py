"""The two ways to put the link through a radio: one antenna at a time, or all at once."""

import math
import time
from typing import Any

import numpy as np

from precoder.arrays import Complex, Samples
from sdr.channels import csi
from sdr.modem import sounding
from sdr.modem.array_frame import BURST_SLOTS, ArrayFrame
from sdr.modem.array_receiver import ArrayBurst
from sdr.modem.frame import MAX_SEGMENTS, SEGMENT
from sdr.modem.receiver import MissedBurst
from sdr.radios.burst_link import BurstLink
from sdr.radios.channel_log import AXES, ChannelLog
from sdr.radios.payloads import ArraySlots, Symbols
from sdr.simulation.propagation import MultipathChannel
from sdr.simulation.simulator import Simulator, add_noise

_POOR_EVM = 0.1
_LARGE_DRIFT = 0.01
_GROUP = 64  # slots that are judged together when a burst is checked for holes


def _decibels(ratio: float) -> float:
    return round(10 * math.log10(max(ratio, 1e-12)), 1)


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

    def _findings(self) -> tuple[str, dict[str, Any]]:
        """What this mode measures, as sentences and as fields of the report."""
        return "", {}

    def _lost(self, slots: int) -> Samples:
        return np.full((slots, self._simulator.users), complex(np.nan, np.nan), np.complex64)

    def _compare(self, received: Complex, expected: Complex) -> None:
        self._error_energy += float(np.sum(np.abs(received - expected) ** 2))
        self._signal_energy += float(np.sum(np.abs(expected) ** 2))
        if (evm := self._evm()) is not None and evm > _POOR_EVM:
            self._link.warn(
                "evm",
                f"the radio's EVM is {evm:.0%}, which will show in the BER. If the receiver is "
                "not clipping, raise radio.tx_gain_db; the bench guide lists other causes",
            )

    def _evm(self) -> float | None:
        return math.sqrt(self._error_energy / self._signal_energy) if self._signal_energy else None

    def report(self) -> dict[str, Any]:
        link, evm, name = self._link.report(), self._evm(), self._link.radio.name
        simulated, carried = self._parts()
        if link["emulated"]:
            origin = f"Emulated {name}, no hardware, {self.mode} mode. Through the emulator"
            all_simulated, real = [*simulated, *(f"{part} (emulator)" for part in carried)], []
        else:
            origin = f"{name}, {self.mode} mode. Through the radio"
            all_simulated, real = simulated, carried
        software = f"Simulated: {', '.join(simulated)}"
        if not simulated:
            software = (
                "Not applied: link.snr_db, [impairments], and [channel] but for its tap count"
            )
        sentences, fields = self._findings()
        quality = sentences + ("" if evm is None else f"Radio EVM {evm:.2%}. ")
        counts = "Bursts: {sent} sent, {resent} resent, {lost} lost.".format(**link["bursts"])
        return {
            "backend": self._link.settings.backend,
            "mode": self.mode,
            "simulated": all_simulated,
            "real": real,
            "summary": f"{origin}: {', '.join(carried)}. {software}. {quality}{counts}",
            "evm": evm,
            **link,
            **fields,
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
        received = []
        for piece in np.array_split(in_turn, -(-len(in_turn) // (MAX_SEGMENTS * SEGMENT))):
            if (burst := self._link.carry(Symbols(piece))) is None:
                return self._lost(len(stream))  # every slot needs every antenna
            self._compare(burst.payload, piece)
            received.append(burst.payload)
        distorted = np.ascontiguousarray(np.concatenate(received).reshape(stream.T.shape).T)
        clean = self._simulator.open(self._block).push(distorted)
        return add_noise(clean, self._simulator.noise(self._block), self._snr_db)

    def _parts(self) -> tuple[list[str], list[str]]:
        array = f"the array of {self._simulator.antennas} antennas"
        return [array, *self._simulator.describe(), "noise"], ["each antenna's stream in turn"]


def _refuse_holes(received: Complex, expected: Complex) -> None:
    """Samples that a device replaced with zeros, or brief interference, leave the markers whole.

    They show as a few slots whose error is far above the usual. Noise never does that.
    """
    groups = max(1, len(received) // _GROUP)
    errors = np.mean(np.abs(received - expected) ** 2, axis=1)
    means = np.array([part.mean() for part in np.array_split(errors, groups)])
    if means.max() > 4 * np.median(means) + 0.05 * np.mean(np.abs(expected) ** 2):
        raise MissedBurst("broken")


class Direct(_WholeBlocks):
    """Real antennas and the real channel, sounded before each block."""

    mode = "direct"
    blocks_ahead = 1

    def __init__(self, link: BurstLink, simulator: Simulator, log: ChannelLog | None) -> None:
        super().__init__(link, simulator)
        self._taps, self._log = simulator.known_count, log
        # Config format 1 has no lead-in: receivers sample at the first tap, which must be strong.
        self._format_1 = simulator.rule is csi.FORMAT_1
        self._soundings: dict[int, tuple[sounding.Sounding, float]] = {}
        self._latest: sounding.Sounding | None = None
        self._data_bursts, self._drift, self._worst_drift, self._age_s = 0, 0.0, 0.0, 0.0

    def sound(self, block: int) -> Complex:
        burst = self._link.send_with_retry(ArraySlots(ArrayFrame(self._simulator.antennas)))
        sounded_at = time.monotonic()
        self._latest = found = sounding.measure(
            burst, self._taps, 0.01 if self._format_1 else 0.001
        )
        self._soundings[block] = found, sounded_at
        if found.left_out > 0.02 + 0.2 * found.noise.mean():
            self._link.warn(
                "taps",
                f"{found.left_out:.0%} of the channel's power lies outside the {self._taps} "
                "taps that are measured. Raise channel.taps",
            )
        if self._log:
            self._log.add(found.taps)
        first, count = self._csi_window(found)
        return found.taps[first : first + count]

    def _csi_window(self, found: sounding.Sounding) -> tuple[int, int]:
        """The tap at which the receivers sample, and how many taps from there are the CSI."""
        if self._format_1:
            return 0, self._taps
        first = self._simulator.rule.timing(found.powers)
        return first, self._simulator.rule.known_taps(found.powers[first:])

    def _send(self, stream: Complex) -> Samples:
        found, sounded_at = self._soundings.pop(self._block)
        tap, _ = self._csi_window(found)
        expected = MultipathChannel(found.taps, slots=len(stream), timing=tap).push(stream)
        samples = self._lost(len(stream))
        for first in range(0, len(stream), BURST_SLOTS):
            slots = slice(first, first + BURST_SLOTS)
            if carried := self._carry(stream, first, found, expected[slots]):
                samples[slots], drift = carried
                self._compare(carried[0], expected[slots])
                self._note_drift(drift, time.monotonic() - sounded_at, found)
        return samples

    def _carry(
        self, stream: Complex, first: int, found: sounding.Sounding, expected: Complex
    ) -> tuple[Complex, float] | None:
        """What the users received of one burst's slots, and the drift; None if it was lost."""
        picked_up = []

        def verify(burst: ArrayBurst) -> None:
            picked_up.append(sounding.pick_up(burst, found, self._csi_window(found)[0]))
            _refuse_holes(picked_up[-1][0], expected)

        frame = ArrayFrame(stream.shape[1], len(expected))
        burst = self._link.carry(ArraySlots(frame, stream, first, found.beam, verify))
        return picked_up[-1] if burst else None

    def _note_drift(self, drift: float, age_s: float, found: sounding.Sounding) -> None:
        self._data_bursts += 1
        self._drift += (drift - self._drift) / self._data_bursts
        self._age_s += (age_s - self._age_s) / self._data_bursts
        self._worst_drift = max(self._worst_drift, drift)
        if drift > _LARGE_DRIFT + 4 * self._taps * found.error:
            self._link.warn(
                "drift",
                f"the channel changed by {drift:.0%} of its power in the {age_s * 1e3:.0f} ms "
                "between sounding and data, which limits every precoder. Give all radios one "
                "reference clock, let them warm up, and use shorter blocks or a faster method",
            )

    def _parts(self) -> tuple[list[str], list[str]]:
        return [], ["the antennas' streams", "the channel", "noise"]

    def _findings(self) -> tuple[str, dict[str, Any]]:
        if (found := self._latest) is None:
            return "", {}
        powers = np.abs(found.taps) ** 2
        user_powers = powers.sum(axis=0).mean(axis=1)
        fields: dict[str, Any] = {
            "measured_snr_db": _decibels(1 / max(found.noise.mean(), 1e-12)),
            "user_snr_db": [_decibels(snr) for snr in user_powers / (found.noise + 1e-12)],
            "antenna_power_db": [_decibels(power) for power in powers.sum(axis=0).mean(axis=0)],
            "pilot_snr_db": _decibels(1 / max(self._taps * found.error, 1e-12)),
            "power_outside_taps": found.left_out,
        }
        sentences = f"Measured SNR {fields['measured_snr_db']:g} dB. "
        if self._data_bursts:
            drift = max(self._drift, 0.0)
            fields["channel_drift"] = {
                "mean": drift,
                "worst": self._worst_drift,
                "after_s": round(self._age_s, 4),
            }
            sentences += (
                f"The channel changed by {drift:.2%} of its power in the "
                f"{self._age_s * 1e3:.0f} ms between sounding and data. "
            )
        if self._log:
            fields["channel_file"] = {"name": self._log.path.name, "axes": AXES}
            sentences += f"The sounded channels are in {self._log.path.name} ({AXES}). "
        return sentences, fields
