"""The driver process: it owns the radio, tells the precoder the taps, and passes samples on."""

import contextlib
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from precoder.bits import unpack
from precoder.waveforms.ofdm import Ofdm
from sdr.radios.base import Hooks, Radio
from sdr.radios.registry import open_radio
from sims.metrics.subcarriers import out_of_band
from testbed.results import RECORDING
from testbed.roles.base import Job, Observer, RoleProcess
from testbed.transport.latency import DacClock
from testbed.transport.messages import RoleStats
from testbed.transport.sockets import LinkError
from testbed.transport.streams import Publisher, Subscriber

if TYPE_CHECKING:
    from sdr.outputs.gnuradio import GnuRadioOutput
    from sdr.outputs.sigmf_recording import Recorder

_CHUNK_ENTRIES = 1 << 18  # slots times antennas in one pass: 4 MB of complex numbers
_TAPS_AHEAD_BYTES = 1 << 26
_GATHER_S = 0.002
_UPKEEP_S = 1.0


def driver_grace_s(job: Job) -> float:
    """A real radio gets longer to stop: its transmitter must be silenced, even after a time-out."""
    return 3.0 if job.config.radio.backend == "loopback" else 12.0


class Driver(RoleProcess):
    role = "driver"

    def __init__(self, job: Job, observer: Observer) -> None:
        super().__init__(job, observer)
        self.grace_s = driver_grace_s(job)
        rate_hz = job.config.wire.slot_rate_hz
        self._clock = DacClock(rate_hz) if rate_hz else None
        self._radio_facts: dict[str, Any] = {}
        self._recorder: Recorder | None = None
        self._tap: GnuRadioOutput | None = None
        self._upkeep_at = 0.0
        self._lead_in = self._to_drop = 0
        self._out_of_band, self._blocks_measured = 0.0, 0

    def facts(self) -> RoleStats:
        late = self._clock.late if self._clock else 0
        own = {"radio": self._radio_facts, "late": late, "lead_in_slots": self._lead_in}
        if self._blocks_measured:
            own["out_of_band"] = self._out_of_band
        return super().facts().model_copy(update=own)

    def work(self) -> None:
        config = self.config
        taps, samples = self.publisher(self.taps), self.publisher(self.samples)
        simulator = config.simulator()
        self._lead_in = simulator.lead_in
        slots = self.subscriber(self.slots.with_lead_in(self._lead_in))
        for warning in config.warnings(simulator):
            self.warn(warning)
        with contextlib.ExitStack() as stack:
            hooks = Hooks(self.warn, self.control.check, self.job.folder)
            radio = open_radio(config.radio, simulator, config.link.snr_db, hooks)
            stack.callback(radio.close)
            if self.control.start.emulated not in (None, radio.report().get("emulated")):
                raise LinkError(
                    "one run cannot mix counts from the emulator with counts from a real radio; "
                    "resume it on the kind that it began on, or choose another --out"
                )
            stack.callback(lambda: self._upkeep(radio))
            self._open_outputs(radio, stack)
            taps.await_reader()
            samples.await_reader()
            if radio.blocks_ahead == 1:
                self._await_precoder()
            ahead = 1
            for block in range(self.control.start.first_block, config.link.blocks):
                with self.timed_block():
                    while taps.position < min(block + ahead, config.link.blocks):
                        ahead = self._sound(radio, taps)
                    self._carry(radio, block, slots, samples)
            slots.end()
        # Only now, with the radio silent and the recording whole, may the run be complete.
        samples.end()
        self.await_verdict()

    def _await_precoder(self) -> None:
        """A real channel moves, so it is not sounded while the precoder is still loading."""
        deadline = self.control.now + self.config.wire.stall_timeout_s
        while self.control.now < deadline:
            stats = self.control.facts.get("precoder")
            # A peer of the first release never says that it is waiting.
            if stats and (stats.waiting_for or "waiting_for" not in stats.model_fields_set):
                return
            self.control.pause(0.05)

    def _open_outputs(self, radio: Radio, stack: contextlib.ExitStack) -> None:
        config, start = self.config, self.control.start
        self._upkeep(radio)
        if config.wire.tap:
            from sdr.outputs.gnuradio import GnuRadioOutput

            self._tap = stack.enter_context(contextlib.closing(GnuRadioOutput(config.wire.tap)))
        if self.job.record:
            from sdr.outputs.sigmf_recording import Recorder

            folder = Path(self.job.folder or "", RECORDING)
            if folder.exists() and not start.resumed:
                raise LinkError(f"{folder} is never overwritten; choose another --out")
            folder.mkdir(parents=True, exist_ok=True)
            recorder = Recorder(
                folder,
                antennas=config.link.antennas,
                users=config.link.users,
                slots_per_block=config.link.slots_per_block,
                sample_rate_hz=config.wire.slot_rate_hz,
                description=self._radio_facts["summary"],
                first_block=start.first_block,
                lead_in=self._lead_in,
            )
            self._recorder = stack.enter_context(contextlib.closing(recorder))

    def _upkeep(self, radio: Radio) -> None:
        self._radio_facts, self._upkeep_at = radio.report(), self.control.now + _UPKEEP_S

    def _sound(self, radio: Radio, publisher: Publisher) -> int:
        """Publish the next block's taps. Gives how many blocks the precoder may have in hand."""
        payload = np.asarray(radio.sound(publisher.position), "<c16").tobytes()
        publisher.send_taps(payload, self._lead_in)
        ahead = min(radio.blocks_ahead, max(1, _TAPS_AHEAD_BYTES // len(payload)))
        if rate_hz := self.config.wire.slot_rate_hz:
            # No more than it takes to keep the DAC's buffer full, or lateness would be hidden.
            buffered = rate_hz * DacClock.BUFFER_S / self.config.link.slots_per_block
            ahead = min(ahead, 1 + math.ceil(buffered))
        return ahead

    def _carry(
        self, radio: Radio, block: int, subscriber: Subscriber, publisher: Publisher
    ) -> None:
        link, clock = self.config.link, self._clock
        most = max(1, _CHUNK_ENTRIES // link.antennas)
        step = (min(most, clock.step) if clock else most) * self.slots.row_bytes
        end, waveform = (block + 1) * subscriber.stream.units_per_block, self.config.waveform
        radio.begin(block)
        self._to_drop, sent = self._lead_in, []
        while subscriber.position < end:
            waiting = subscriber.take(most)
            if isinstance(waveform, Ofdm):
                sent.append(waiting)
            for start in range(0, len(waiting), step):
                self._pass_on(radio, waiting[start : start + step], publisher)
            if subscriber.position < end and len(waiting) < most * self.slots.row_bytes:
                # Let slots gather: a pass costs about the same for a hundred as for one.
                self.rest(_GATHER_S)
            if self.control.now > self._upkeep_at:
                self._upkeep(radio)
                if self._recorder:
                    self._recorder.flush()
        if publisher.position != (block + 1) * link.slots_per_block:
            raise LinkError(f"the radio gave the wrong number of samples for block {block}")
        if isinstance(waveform, Ofdm):
            share = out_of_band(waveform, unpack(b"".join(sent), link.antennas))
            self._out_of_band += (share - self._out_of_band) / (self._blocks_measured + 1)
            self._blocks_measured += 1

    def _pass_on(self, radio: Radio, packed: bytes, publisher: Publisher) -> None:
        slots, clock = len(packed) // self.slots.row_bytes, self._clock
        if clock and (wait_s := clock.wait_s(slots)):
            self.rest(wait_s)
        self.control.check()
        since = time.perf_counter()
        samples = radio.transmit(unpack(packed, self.config.link.antennas))
        samples, self._to_drop = samples[self._to_drop :], max(0, self._to_drop - len(samples))
        if clock:
            clock.entered(slots)
        if self._recorder:
            self._recorder.add_streams(packed)
            self._recorder.add_samples(samples)
        if self._tap and len(samples):
            self._tap.send(samples)
        self.stopwatch.add(time.perf_counter() - since, slots)
        publisher.send(np.asarray(samples, "<c8").tobytes(), len(samples))
