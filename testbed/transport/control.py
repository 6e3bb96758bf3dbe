"""The control channel: handshake, heartbeats and stopping, on a thread beside a role's work.

The driver is the hub; the precoder and the receiver each talk only to it.
"""

import abc
import contextlib
import secrets
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zmq

from testbed.config.wire import WireSettings
from testbed.system.errors import describe
from testbed.transport import frames
from testbed.transport.frames import Kind
from testbed.transport.messages import (
    ControlMessage,
    Hello,
    Outcome,
    Role,
    RoleStats,
    Start,
    Status,
    differences,
)
from testbed.transport.sockets import Socket, Sockets

BEAT_S = 0.2
_GONE_S = 0.6  # time for a departing peer's last words to arrive
_LAST_CALL_S = 3.0  # time for a third role to hear why the handshake failed
_OPTIONS = {"linger": 300, "maxmsgsize": frames.MAX_JSON_BYTES, "rcvhwm": 64}


class Stopped(BaseException):
    """Unwinds a role's work once the run has an outcome. No `except Exception` swallows it."""


@dataclass(frozen=True)
class HandshakeParams:
    """What a role brings to the handshake, and how long it waits."""

    role: Role
    settings: dict[str, Any]
    start: Start
    start_timeout_s: float
    wire: WireSettings


@dataclass
class _Peer:
    heard: float
    gone: float | None = None


class Control(abc.ABC):
    """A role's end of the control channel.

    Attributes:
        now: Seconds that this process has been awake. Time limits use it, so suspending the
            whole run (Ctrl-Z, a closed lid) does not look like a silent peer.
        facts: The latest facts of the other roles.
    """

    def __init__(
        self, params: HandshakeParams, sockets: Sockets, report: Callable[[], RoleStats]
    ) -> None:
        self.params, self._place, self._report = params, sockets.place, report
        self.run, self.start, self.now, self.wire = 0, params.start, 0.0, params.wire
        self.facts: dict[Role, RoleStats] = {}
        self.outcome: Outcome | None = None
        self.ignored = 0
        self._socket = self._open(sockets)
        self._peers: dict[Role, _Peer] = {}
        self._joined, self._stopped = threading.Event(), threading.Event()
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._serve, name="control", daemon=True)
        self._thread.start()

    def join(self) -> None:
        """Wait until all three roles have met and agree."""
        while not self._joined.wait(0.05):
            self.check()

    def stop(self, outcome: Outcome) -> None:
        """End the run for all roles. The first outcome stands."""
        with self._lock:
            self.outcome = self.outcome or outcome
        self._stopped.set()

    def fail(self, reason: str) -> None:
        self.stop(Outcome(status="failed", reason=reason))

    def check(self) -> None:
        """Raise Stopped if the run has ended."""
        if self.outcome:
            raise Stopped

    def pause(self, seconds: float) -> None:
        """Sleep, unless the run ends meanwhile."""
        if self._stopped.wait(seconds):
            raise Stopped

    def close(self) -> None:
        """Wait until the outcome has been sent."""
        self._thread.join(2.0)

    def status(self) -> Status:
        """This role's facts, with those that it has heard."""
        return Status(facts={**self.facts, self.params.role: self._report()}, outcome=self.outcome)

    def learn(self, status: Status, sender: Role) -> None:
        """Take in a peer's facts. Only the driver speaks for others, and facts never go back."""
        with self._lock:
            for role, facts in status.facts.items():
                known = self.facts.get(role, RoleStats()).positions
                fresh = all(facts.positions.get(key, 0) >= at for key, at in known.items())
                if fresh and role != self.params.role and sender in (role, "driver"):
                    self.facts = {**self.facts, role: facts}

    def _serve(self) -> None:
        try:
            next_beat, before = 0.0, time.monotonic()
            while not self.outcome:
                if self._socket.poll(20):
                    self._read()
                moment = time.monotonic()
                self.now, before = self.now + min(moment - before, 0.5), moment
                if self.now >= next_beat:
                    next_beat = self.now + BEAT_S
                    self._beat()
                    self._watch()
            self._tell_all(Kind.STOP)
        except Exception as error:
            self.fail(f"the {self.params.role}'s control channel failed: {describe(error)}")

    def _read(self) -> None:
        parts = self._socket.recv_multipart()
        try:
            self._handle(parts[0], frames.decode(parts[-1]))
        except frames.OtherVersion as error:
            self._other_version(parts[0], f"{error}; install the same release on every host")
        except ValueError:
            self.ignored += 1

    def _heard(self, sender: Role, message: frames.Message) -> None:
        status = Status.model_validate_json(message.payload)
        self.learn(status, sender)
        self._peers[sender] = _Peer(self.now)
        if message.kind == Kind.STOP and status.outcome:
            self.stop(status.outcome)

    def _frame(self, kind: Kind, note: ControlMessage) -> bytes:
        return frames.encode(self.run, kind, self.start.first_block, 0, 0, note.to_bytes())

    def _unreachable(self, role: Role) -> None:
        if (peer := self._peers.get(role)) and peer.gone is None:
            peer.gone = self.now

    def _watch(self) -> None:
        for role, peer in self._peers.items():
            if peer.gone is not None and self.now - peer.gone > _GONE_S:
                self.fail(f"the {role} is gone: it was killed, or its connection was closed")
            if self.now - peer.heard > self.wire.silence_timeout_s:
                self.fail(
                    f"the {role} has been silent for {self.wire.silence_timeout_s:g} s: it is "
                    "frozen, or the network is cut (the limit is wire.silence_timeout_s)"
                )

    def _nobody_came(self, who: str) -> str:
        return (
            f"no {who} answered within {self.params.start_timeout_s:g} s at {self._place}. Start "
            "all three roles with the same --out, or the same wire.address and matching keys; "
            "wire.start_timeout_s waits longer"
        )

    @abc.abstractmethod
    def _open(self, sockets: Sockets) -> Socket: ...

    @abc.abstractmethod
    def _handle(self, sender: bytes, message: frames.Message) -> None: ...

    @abc.abstractmethod
    def _other_version(self, sender: bytes, difference: str) -> None: ...

    @abc.abstractmethod
    def _beat(self) -> None: ...

    @abc.abstractmethod
    def _tell_all(self, kind: Kind) -> None: ...


class Hub(Control):
    """The driver's end. It admits one precoder and one receiver, and passes their news on."""

    def _open(self, sockets: Sockets) -> Socket:
        self._members: dict[bytes, Role] = {}
        self._refusal: tuple[float, str] | None = None
        return sockets.open("control", zmq.ROUTER, router_mandatory=1, **_OPTIONS)

    def _send(self, member: bytes, kind: Kind, note: ControlMessage) -> None:
        try:
            self._socket.send_multipart([member, self._frame(kind, note)], zmq.DONTWAIT)
        except zmq.ZMQError as error:
            if error.errno == zmq.EHOSTUNREACH and member in self._members:
                self._unreachable(self._members[member])

    def _turn_away(self, sender: bytes, reason: str) -> None:
        self._send(sender, Kind.STOP, Status(outcome=Outcome(status="failed", reason=reason)))

    def _disagree(self, sender: bytes, reason: str) -> None:
        self._turn_away(sender, reason)
        if not self.run:
            self._refusal = self._refusal or (self.now, reason)

    def _other_version(self, sender: bytes, difference: str) -> None:
        self._disagree(sender, f"a peer speaks {difference}")

    def _handle(self, sender: bytes, message: frames.Message) -> None:
        if message.kind == Kind.HELLO:
            self._greet(sender, Hello.model_validate_json(message.payload))
        elif sender in self._members and message.kind in (Kind.STATUS, Kind.STOP):
            self._heard(self._members[sender], message)
        else:
            self.ignored += 1

    def _greet(self, sender: bytes, hello: Hello) -> None:
        if sender in self._members:
            self._peers[self._members[sender]] = _Peer(self.now)
        elif hello.role in self._peers:
            self._turn_away(sender, f"a {hello.role} has already joined this run; one is enough")
        elif differ := differences(
            self.params.settings, hello.settings, "at the driver", f"at the {hello.role}"
        ):
            self._disagree(sender, f"the roles have different settings: {differ}")
        elif self._refusal:
            self._turn_away(sender, self._refusal[1])
        else:
            self._members[sender], self._peers[hello.role] = hello.role, _Peer(self.now)
            if hello.role == "receiver":
                self.start = hello.start
            if len(self._members) == 2:
                self.run = secrets.randbits(63) + 1
                for member in self._members:
                    self._send(member, Kind.WELCOME, self.start)
                self._joined.set()

    def _beat(self) -> None:
        self._tell_all(Kind.STATUS)
        if self._refusal:
            if self._members or self.now - self._refusal[0] > _LAST_CALL_S:
                self.fail(self._refusal[1])
        elif not self.run and self.now > self.params.start_timeout_s:
            absent = [role for role in ("precoder", "receiver") if role not in self._peers]
            self.fail(self._nobody_came(" and no ".join(absent)))

    def _tell_all(self, kind: Kind) -> None:
        status = self.status()
        for member in self._members:
            self._send(member, kind, status)


class Spoke(Control):
    """The precoder's or the receiver's end."""

    def _open(self, sockets: Sockets) -> Socket:
        # ZMQ_IMMEDIATE would also tell of a lost connection, but it discards the last words.
        opened = sockets.open("control", zmq.DEALER, sndhwm=16, **_OPTIONS)
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self._monitor = sockets.enter_context(opened.get_monitor_socket(events))
        sockets.callback(opened.disable_monitor)
        self._cut_off = False
        return opened

    def _send(self, kind: Kind, note: ControlMessage) -> None:
        with contextlib.suppress(zmq.Again):
            self._socket.send(self._frame(kind, note), zmq.DONTWAIT)

    def _other_version(self, sender: bytes, difference: str) -> None:
        self.fail(f"the driver speaks {difference}")

    def _handle(self, sender: bytes, message: frames.Message) -> None:
        if message.kind == Kind.WELCOME and not self.run:
            self.start = Start.model_validate_json(message.payload)
            self.run, self._peers["driver"] = message.run, _Peer(self.now)
            self._joined.set()
        elif message.kind in (Kind.STATUS, Kind.STOP) and self.run in (0, message.run):
            self._heard("driver", message)
        else:
            self.ignored += 1

    def _beat(self) -> None:
        while self._monitor.poll(0):
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
            self._cut_off = event == zmq.EVENT_DISCONNECTED
        if self._cut_off:
            self._unreachable("driver")
        if self.run:
            self._tell_all(Kind.STATUS)
            return
        params = self.params
        hello = {"role": params.role, "settings": params.settings, "start": params.start}
        self._send(Kind.HELLO, Hello.model_validate(hello))
        if not self._peers and self.now > params.start_timeout_s:
            self.fail(self._nobody_came("driver"))

    def _tell_all(self, kind: Kind) -> None:
        self._send(kind, Status(facts={self.params.role: self._report()}, outcome=self.outcome))
