"""Serving emulated Plutos over TCP, on loopback only."""

import contextlib
import errno
import socket
import threading
import time
from io import BufferedReader
from typing import Self

from sdr.radios.pluto.emulator import protocol
from sdr.radios.pluto.emulator.air import Air
from sdr.radios.pluto.emulator.chip import PHY, Chip
from sdr.radios.pluto.emulator.protocol import Refusal, Request
from sdr.radios.pluto.emulator.scene import Scene
from sdr.radios.pluto.emulator.streams import Streams

_HOST = "127.0.0.1"
_MOST_CONNECTIONS = 32
_CALIBRATED = ("frequency", "rf_bandwidth", "sampling_frequency")


def _counted(content: bytes) -> bytes:
    return b"%d\n%b\n" % (len(content), content)


def _take(reader: BufferedReader, count: int) -> bytes:
    if len(data := reader.read(count)) < count:
        raise ConnectionError
    return data


class Emulator:
    """The radios of a scene, each on its own port, served by threads until `unplug`."""

    def __init__(self, scene: Scene, port: int = 0) -> None:
        chips = [Chip(scene, serial) for serial in range(scene.radios)]
        self.air = Air(scene, chips)
        self.radios = [Streams(chips[0], self.air, None)]
        self.radios += [Streams(chip, self.air, self.radios[0]) for chip in chips[1:]]
        self._lock = threading.RLock()
        self._unplugged, self._frozen = threading.Event(), False
        self._stalled_until = 0.0
        self._connections: set[socket.socket] = set()
        self._listeners: list[socket.socket] = []
        self._acceptors: list[threading.Thread] = []
        for index, radio in enumerate(self.radios):
            try:
                listener = socket.create_server((_HOST, port and port + index))
            except OSError as error:
                self.unplug()
                cause = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
                raise ValueError(
                    f"cannot listen on port {port + index}: {cause}. Choose another --port"
                ) from None
            listener.settimeout(0.1)
            self._listeners.append(listener)
            thread = threading.Thread(target=self._accept, args=(listener, radio), daemon=True)
            self._acceptors.append(thread)
            thread.start()
        self.uris = [f"ip:{_HOST}:{each.getsockname()[1]}" for each in self._listeners]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()
        for thread in self._acceptors:
            thread.join(timeout=1)

    def drop_connections(self) -> None:
        """Hang up on every client. The radios keep their settings, and take new connections."""
        with self._lock:
            for connection in self._connections:
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def unplug(self) -> None:
        """Hang up, and stop listening."""
        with self._lock:
            self._unplugged.set()
            for listener in self._listeners:
                with contextlib.suppress(OSError):
                    listener.shutdown(socket.SHUT_RDWR)
            self.drop_connections()

    def _accept(self, listener: socket.socket, radio: Streams) -> None:
        with listener:
            while not self._unplugged.is_set():
                try:
                    connection, _ = listener.accept()
                except OSError:
                    self._unplugged.wait(0.001)
                    continue
                with self._lock:
                    if self._unplugged.is_set() or len(self._connections) >= _MOST_CONNECTIONS:
                        connection.close()
                        continue
                    self._connections.add(connection)
                threading.Thread(target=self._serve, args=(connection, radio), daemon=True).start()

    def _serve(self, connection: socket.socket, radio: Streams) -> None:
        try:
            with contextlib.suppress(OSError), connection.makefile("rb") as reader:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while (line := reader.readline(protocol.MAX_LINE_BYTES)).endswith(b"\n"):
                    if self._frozen:
                        self._unplugged.wait()
                        return
                    self._stall_on_cue(line)
                    try:
                        request = protocol.parse(line)
                        if request.verb == "EXIT":
                            return
                        reply = self._answer(request, radio, connection, reader)
                    except Refusal as refusal:
                        reply = b"-%d\n" % refusal.code
                    connection.sendall(reply)
        finally:
            with self._lock:
                radio.close(connection)
                self._connections.discard(connection)
            connection.close()

    def _answer(
        self, request: Request, radio: Streams, connection: socket.socket, reader: BufferedReader
    ) -> bytes:
        place = (request.device, request.scope, request.attribute)
        if request.verb == "WRITE":
            if request.count > protocol.MAX_VALUE_BYTES:
                raise ConnectionError  # we will not read so much, so the stream is out of step
            text = _take(reader, request.count).decode("latin-1")
            with self._lock:
                radio.chip.write(*place, text)
            if request.device == PHY and request.attribute in _CALIBRATED:
                self._unplugged.wait(self.air.scene.calibration_s)
            return b"%d\n" % request.count
        if request.verb == "WRITEBUF":
            with self._lock:
                buffer = radio.check_transfer(request, connection)
            connection.sendall(b"0\n")
            data = _take(reader, request.count)
            with self._lock:
                radio.push(buffer, data)
                self._fail_on_cue(radio.pushes)
            return b"%d\n" % request.count
        with self._lock:
            match request.verb:
                case "":
                    return b""
                case "PRINT":
                    return _counted(radio.chip.describe())
                case "VERSION":
                    return b"0.21.onebit \n"
                case "READ":
                    return _counted(radio.chip.read(*place).encode() + b"\0")
                case "READBUF":
                    buffer = radio.check_transfer(request, connection)
                    head = b"%d\n%08x\n" % (request.count, 4**buffer.channels - 1)
                    return head + radio.refill(buffer, request.count)
                case "SET":
                    radio.set_kernel_buffers(request)
                case "OPEN":
                    radio.open(request, connection)
                case "CLOSE":
                    radio.close(connection, request.device)
        return b"0\n"

    def _fail_on_cue(self, pushes: int) -> None:
        scene = self.air.scene
        if scene.unplug_after is not None and pushes > scene.unplug_after:
            self.unplug()
        if scene.freeze_after is not None and pushes > scene.freeze_after:
            self._frozen = True

    def _stall_on_cue(self, line: bytes) -> None:
        """Once, from a read of samples on, answer no request for a while."""
        scene = self.air.scene
        due = scene.stall_after is not None and self.radios[0].pushes > scene.stall_after
        if due and line.startswith(b"READBUF") and not self._stalled_until:
            self._stalled_until = time.monotonic() + scene.stall_s
        if (stall_s := self._stalled_until - time.monotonic()) > 0:
            self._unplugged.wait(stall_s)
