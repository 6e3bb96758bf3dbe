"""The three data streams: in order, never dropped, and with every gap noticed.

A stream's *position* counts its units from the start of block 0. A unit is a slot, or in the
taps stream a whole block's taps. The end marker counts as one more.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Iterator
from dataclasses import dataclass

import zmq

from precoder.bits import slot_bytes
from precoder.limits import MAX_TAPS
from sims.settings import LinkSettings
from testbed.transport import frames
from testbed.transport.control import Control
from testbed.transport.frames import Kind
from testbed.transport.latency import Stopwatch
from testbed.transport.messages import Role, Status
from testbed.transport.sockets import Channel, LinkError, Sockets

_MESSAGE_BYTES = 1 << 18
_QUEUE_BYTES = 1 << 24
_WAIT_MS = 50
_AT_ONCE = int(zmq.DONTWAIT)  # a plain int is quicker to pass, once a slot


@dataclass(frozen=True)
class Stream:
    """Who sends what to whom. `row_bytes` is the size of one slot, or of one tap."""

    channel: Channel
    kind: Kind
    source: Role
    sink: Role
    units_per_block: int
    row_bytes: int
    most_rows: int
    queue: int
    blocks: int

    def with_lead_in(self, slots: int) -> "Stream":
        return dataclasses.replace(self, units_per_block=self.units_per_block + slots)


def streams(link: LinkSettings, batch: int) -> tuple[Stream, Stream, Stream]:
    """The taps, slots and samples streams of a link."""
    tap, slot, sample = 16 * link.users * link.antennas, slot_bytes(link.antennas), 8 * link.users
    count, blocks = link.slots_per_block, link.blocks
    taps = min(MAX_TAPS, frames.MAX_PAYLOAD_BYTES // tap)
    slots, samples = _MESSAGE_BYTES // slot, _MESSAGE_BYTES // sample
    queue = min(4096, _QUEUE_BYTES // (slot * min(batch, slots)))
    return (
        Stream("taps", Kind.TAPS, "driver", "precoder", 1, tap, taps, 1024, blocks),
        Stream("slots", Kind.SLOTS, "precoder", "driver", count, slot, slots, queue, blocks),
        Stream("samples", Kind.SAMPLES, "driver", "receiver", count, sample, samples, 64, blocks),
    )


class _End:
    """What both ends of a stream keep track of."""

    def __init__(self, stream: Stream, control: Control) -> None:
        self.stream, self._control = stream, control
        self._stall_timeout_s = control.wire.stall_timeout_s
        self.position = control.start.first_block * stream.units_per_block
        self.waited_s = 0.0
        self.waiting_for: Role | None = None

    def _patience(self, peer: Role) -> Iterator[None]:
        """Go round until the run stops, or until `peer` has held us up for too long.

        A peer that is waiting for the third role is not to blame, so that time does not count.
        """
        control, since = self._control, self._control.now
        self.waiting_for = peer
        try:
            while control.now - since < self._stall_timeout_s:
                control.check()
                yield
                stats = control.facts.get(peer)
                if stats and stats.waiting_for not in (None, control.params.role):
                    since = control.now
        finally:
            self.waiting_for = None

    def _stalled(self, peer: Role) -> LinkError:
        method = self._control.params.settings["precoder.method"]
        block = self.position // self.stream.units_per_block
        who = f"precoder ({method})" if peer == "precoder" else peer
        return LinkError(
            f"the {who} is alive but has done nothing with the {self.stream.channel} for "
            f"{self._stall_timeout_s:g} s, in block {block}: "
            "it hangs, or it needs a longer wire.stall_timeout_s"
        )


class Publisher(_End):
    """The sending end: an XPUB socket that waits for its reader instead of dropping."""

    def __init__(self, stream: Stream, sockets: Sockets, control: Control) -> None:
        super().__init__(stream, control)
        # With manual subscriptions a stranger cannot subscribe, so it cannot hold the link up.
        self._socket = sockets.open(
            stream.channel,
            zmq.XPUB,
            xpub_nodrop=1,
            xpub_manual=1,
            sndhwm=stream.queue,
            maxmsgsize=4096,
        )

    def await_reader(self) -> None:
        """Wait for the subscription to this run; before it, ZeroMQ would drop what we send."""
        topic, control = frames.topic(self._control.run), self._control
        deadline = control.now + control.wire.silence_timeout_s + 1
        while not (self._socket.poll(_WAIT_MS) and self._socket.recv() == b"\x01" + topic):
            control.check()
            if control.now > deadline:
                raise LinkError(
                    f"the {self.stream.sink} joined but never subscribed to the "
                    f"{self.stream.channel}; open all four ports from wire.address up"
                )
        self._socket.setsockopt(zmq.SUBSCRIBE, topic)

    def send_taps(self, payload: bytes, lead_in: int) -> None:
        """Publish the next block's taps, and the length of its lead-in."""
        run, taps = self._control.run, len(payload) // self.stream.row_bytes
        self._publish(frames.encode(run, Kind.TAPS, self.position, lead_in, taps, payload))
        self.position += 1

    def send(self, payload: bytes, most: int) -> None:
        """Publish the next slots, all of one block, at most `most` in a message."""
        stream = self.stream
        rows = len(payload) // stream.row_bytes
        if rows > most or rows > stream.most_rows:
            step = min(most, stream.most_rows) * stream.row_bytes
            for start in range(0, len(payload), step):
                self.send(payload[start : start + step], most)
        elif rows:
            block, first = divmod(self.position, stream.units_per_block)
            self._publish(
                frames.encode(self._control.run, stream.kind, block, first, rows, payload)
            )
            self.position += rows

    def send_as_made(self, pieces: Iterator[bytes], most: int, stopwatch: Stopwatch) -> None:
        """`send` each piece of a block as it is made, noting how long it took to make and send.

        A slot takes only microseconds to design, so the usual piece, a single slot, has a path
        with as few calls as possible.
        """
        control, row_bytes, size = self._control, self.stream.row_bytes, self.stream.units_per_block
        block, kind = self.position // size, int(self.stream.kind)
        encode = functools.partial(frames.encode, control.run, kind, block)
        publish = super(zmq.Socket, self._socket).send  # the compiled one, without its wrapper
        clock = time.perf_counter
        note, since = stopwatch.singles.append, clock()
        for piece in pieces:
            if len(piece) == row_bytes:
                frame = encode(self.position % size, 1, piece)
                try:
                    publish(frame, _AT_ONCE)
                except zmq.Again:
                    since -= self.waited_s
                    self._publish(frame)
                    since += self.waited_s
                self.position += 1
                note((now := clock()) - since)
                since = now
            elif piece:
                stopwatch.add(clock() - since, len(piece) // row_bytes)
                self.send(piece, most)
                since = clock()
            else:
                since = clock()
            if control.outcome:
                control.check()

    def end(self) -> None:
        """Publish the end marker, with the final facts."""
        facts = self._control.status().to_bytes()
        self._publish(frames.encode(self._control.run, Kind.END, self.stream.blocks, 0, 0, facts))
        self.position += 1

    def _publish(self, frame: bytes) -> None:
        try:
            self._socket.send(frame, _AT_ONCE)
            return
        except zmq.Again:
            since = time.perf_counter()
        # XPUB polls as writable even when it is full, so all we can do is try again.
        for _ in self._patience(self.stream.sink):
            time.sleep(0.002)
            with contextlib.suppress(zmq.Again):
                self._socket.send(frame, _AT_ONCE)
                self.waited_s += time.perf_counter() - since
                return
        raise self._stalled(self.stream.sink)


class Subscriber(_End):
    """The receiving end. It ignores damaged and repeated messages, and stops at a gap."""

    def __init__(self, stream: Stream, sockets: Sockets, control: Control) -> None:
        super().__init__(stream, control)
        largest = max(stream.most_rows * stream.row_bytes, frames.MAX_JSON_BYTES) + frames.OVERHEAD
        self._socket = sockets.open(
            stream.channel, zmq.SUB, rcvhwm=stream.queue, maxmsgsize=largest + 64
        )
        self._socket.setsockopt(zmq.SUBSCRIBE, frames.topic(control.run))
        self._total = stream.blocks * stream.units_per_block
        self.ignored = self.lost = 0
        self.lead_in = 0
        """As the latest taps gave it."""

    def take(self, most: int = 1) -> bytes:
        """The next rows: all that is waiting of this block, stopping once there are `most`."""
        start = self.position
        stop = min(start + most, start - start % (size := self.stream.units_per_block) + size)
        parts = [self._wait()]
        receive, accept = self._socket.recv, self._accept
        try:
            while self.position < stop and (part := accept(receive(_AT_ONCE))):
                parts.append(part)
        except zmq.Again:
            pass
        return b"".join(parts)

    def end(self) -> None:
        """Wait for the end marker, and take in its facts."""
        self._control.learn(Status.model_validate_json(self._wait()), self.stream.source)

    def _wait(self) -> bytes:
        control, since = self._control, time.perf_counter()
        owed_since = control.now
        for _ in self._patience(self.stream.source):
            if self._socket.poll(_WAIT_MS) and (payload := self._accept(self._socket.recv())):
                self.waited_s += time.perf_counter() - since
                return payload
            # A message lost with none behind it leaves no gap to see: only the heartbeat tells.
            facts = control.facts.get(self.stream.source)
            sent = facts.positions.get(self.stream.channel, 0) if facts else 0
            if sent <= self.position:
                owed_since = control.now
            elif control.now - owed_since > control.wire.silence_timeout_s + 1:
                raise self._gap(sent)
        raise self._stalled(self.stream.source)

    def _accept(self, frame: bytes) -> bytes | None:
        """The payload of `frame`, if it is the next message of the stream."""
        stream = self.stream
        try:
            _, kind, block, first, rows, payload = frames.decode(frame)
        except frames.Malformed:
            kind = 0
        lead_in = 0
        if kind == stream.kind:
            units = rows
            if kind == Kind.TAPS and first < MAX_TAPS:
                units, first, lead_in = 1, 0, first
            sound = block < stream.blocks and first + units <= stream.units_per_block
            sound = sound and len(payload) == rows * stream.row_bytes > 0
        else:
            units = 1
            sound = kind == Kind.END and (block, first) == (stream.blocks, 0) and bool(payload)
        if not sound or (at := block * stream.units_per_block + first) < self.position:
            self.ignored += 1
            return None
        if at > self.position:
            raise self._gap(at)
        self.position, self.lead_in = self.position + units, lead_in
        return payload

    def _gap(self, resumes_at: int) -> LinkError:
        stream = self.stream
        block, first = divmod(self.position, stream.units_per_block)
        if self.position >= self._total:
            what = "the end marker"
        elif stream.kind == Kind.TAPS:
            what = f"the taps of block {block}"
        else:
            self.lost = min(resumes_at, self._total) - self.position
            what = f"{self.lost:,} slot(s) from block {block}, slot {first} on"
        return LinkError(
            f"{what} never arrived from the {stream.source}: a message was lost, damaged or "
            "out of order"
        )
