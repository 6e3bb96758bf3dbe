"""The precoder process: taps in; one-bit slots out, each published as soon as it is designed."""

import numpy as np

from precoder.api import packed_slots
from precoder.arrays import Complex
from precoder.kernels.notice import on_compile
from precoder.registry import BUILT_IN
from testbed.roles.base import RoleProcess
from testbed.transport.messages import RoleStats
from testbed.transport.streams import Publisher


class Precoder(RoleProcess):
    role = "precoder"
    _fallbacks = 0

    def facts(self) -> RoleStats:
        return super().facts().model_copy(update={"fallbacks": self._fallbacks})

    def work(self) -> None:
        link, subscriber = self.config.link, self.subscriber(self.taps)
        blocks = range(self.control.start.first_block, link.blocks)
        if blocks and self.config.precoder.method in BUILT_IN:
            self._load_kernels()
        # The first taps say how long a block is, with its lead-in.
        payload = subscriber.take() if blocks else b""
        self._lead_in = subscriber.lead_in
        publisher = self.publisher(self.slots.with_lead_in(self._lead_in))
        publisher.await_reader()
        for block in blocks:
            payload = payload if block == blocks.start else subscriber.take()
            taps = np.frombuffer(payload, "<c16").reshape(-1, link.users, link.antennas)
            if block == blocks.start and (advice := self.config.check_method(taps)):
                self.warn(advice)
            with self.timed_block():
                self._send_block(block, taps, publisher)
        publisher.end()
        self.await_verdict()

    def _load_kernels(self) -> None:
        """Precode a tiny block, so that no real one is timed or delayed by compiling."""
        config = self.config
        rows = config.ofdm.subcarriers if config.link.waveform == "ofdm" else 2
        tiny = np.exp(1j * np.arange(8.0) ** 2).reshape(2, 1, 4)
        with on_compile(self.observer.note):
            config.design(tiny, np.zeros((rows + config.link.warmup_slots, 1), np.int64))

    def _send_block(self, block: int, taps: Complex, publisher: Publisher) -> None:
        batch, sender = self.config.wire.batch, self.config.sender(taps, self._lead_in)
        pieces = packed_slots(sender, self.config.payload(block, self._lead_in), batch)
        publisher.send_as_made(pieces, batch, self.stopwatch)
        self._fallbacks += sender.fallbacks
