"""The buffers of one emulated Pluto, with the ways in which a real one's misbehave."""

import errno
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from sdr.radios.pluto.emulator.air import Air, Moment, Words
from sdr.radios.pluto.emulator.chip import ADC, DAC, Chip
from sdr.radios.pluto.emulator.protocol import MAX_BUFFER_BYTES, Refusal, Request

_MOST_KERNEL_BUFFERS = 64


@dataclass
class _Buffer:
    owner: object
    samples: int
    channels: int
    cyclic: bool
    queued: deque[Moment] = field(default_factory=deque)


class Streams:
    """Each buffer belongs to the connection that opened it. The caller holds a lock."""

    def __init__(self, chip: Chip, air: Air, sender: "Streams | None") -> None:
        self.chip, self._air, self._sender = chip, air, sender or self
        self._rng = np.random.default_rng([air.scene.seed, 2, sender is None])
        self.buffers: dict[str, _Buffer] = {}
        self._kernel_buffers = {DAC: 4, ADC: 4}
        self.repeating: Words | None = None
        self._last_heard: Moment | None = None
        self._was_busy = False
        self._errors_given: set[int] = set()
        self.pushes = 0
        self.push_gains_db: deque[float] = deque(maxlen=1000)
        """The first transmitter's gain at each of the latest pushes."""

    def _glitch(self) -> bool:
        return bool(self._rng.random() < self._air.scene.glitch_rate)

    def _fail_once(self, after: int | None, code: int) -> None:
        if after is not None and self._sender.pushes >= after and code not in self._errors_given:
            self._errors_given.add(code)
            raise Refusal(code)

    def _now(self) -> Moment:
        return self._air.moment(self.chip, self._sender.repeating)

    def set_kernel_buffers(self, request: Request) -> None:
        if request.device in self.buffers:
            raise Refusal(errno.EBUSY)
        if request.device not in (DAC, ADC) or not 1 <= request.count <= _MOST_KERNEL_BUFFERS:
            raise Refusal
        self._kernel_buffers[request.device] = request.count

    def open(self, request: Request, owner: object) -> None:
        channels = {0x3: 1, 0xF: 2}.get(request.mask, 0)
        if request.device not in (DAC, ADC):
            raise Refusal(errno.ENODEV)
        if not 1 <= channels <= self.chip.channels or request.count < 2:
            raise Refusal
        if request.count * 4 * channels > MAX_BUFFER_BYTES:
            raise Refusal(errno.ENOMEM)
        if request.device == DAC:
            self._fail_once(self._air.scene.eio_after, errno.EIO)
        # Now and then the last cyclic buffer has not been freed yet.
        late = self._rng.random() < self._air.scene.busy_rate
        self._was_busy = request.cyclic and late and not self._was_busy
        if request.device in self.buffers or self._was_busy:
            raise Refusal(errno.EBUSY)
        buffer = _Buffer(owner, request.count, channels, request.cyclic)
        if request.device == ADC:
            # The kernel fills all its buffers at once, and they wait to be read.
            buffer.queued.extend([self._now()] * self._kernel_buffers[ADC])
        self.buffers[request.device] = buffer

    def close(self, owner: object, device: str | None = None) -> None:
        """Close one buffer of this connection, or all."""
        for name, buffer in list(self.buffers.items()):
            if buffer.owner is owner and device in (None, name):
                del self.buffers[name]
                if name == DAC:
                    self.repeating = None
                    self.chip.status[DAC] |= 1

    def check_transfer(self, request: Request, owner: object) -> _Buffer:
        """The buffer that this READBUF or WRITEBUF may use."""
        buffer = self.buffers.get(request.device)
        device = DAC if request.verb == "WRITEBUF" else ADC
        if buffer is None or buffer.owner is not owner or request.device != device:
            raise Refusal(errno.EBADF)
        samples, spare = divmod(request.count, 4 * buffer.channels)
        if spare or not 2 <= samples <= buffer.samples:
            raise Refusal
        return buffer

    def push(self, buffer: _Buffer, data: bytes) -> None:
        """Start repeating `data`. A burst that is not cyclic is over before anyone listens."""
        if self.repeating is not None:
            raise Refusal(errno.EBUSY)
        self.pushes += 1
        self.push_gains_db.append(self.chip.tx.gains_db[0])
        if buffer.cyclic:
            whole = data[: len(data) // 8 * 8]  # the DMA moves 8 bytes at a time
            self.repeating = np.frombuffer(whole, "<i2").reshape(-1, 2 * buffer.channels)

    def refill(self, buffer: _Buffer, size: int) -> bytes:
        """The oldest block that waits, and now and then an old capture or one with a gap."""
        self._fail_once(self._air.scene.timeout_after, errno.ETIMEDOUT)
        moment = buffer.queued.popleft()
        buffer.queued.append(self._now())
        if self._last_heard and self._glitch():
            moment = self._last_heard
        self._last_heard = moment
        count = size // (4 * buffer.channels)
        gap = int(self._rng.integers(16, 4096)) if self._glitch() else 0
        words = self._air.capture(moment, buffer.channels, count + gap)
        if gap:
            at = self._rng.integers(count)
            words = np.concatenate([words[:at], words[at + gap :]])
            self.chip.status[ADC] |= 4
        words[: self._rng.integers(64)] = 0  # what the FIFO held
        if size % 8:
            words[-1] = 0
        return words.astype("<i2", copy=False).tobytes()
