"""Where the roles meet. The driver binds four sockets, and the other two connect to them."""

import contextlib
import hashlib
import os
import shutil
import socket
import stat
import tempfile
from pathlib import Path
from typing import Literal

import zmq

from testbed.config.wire import WireSettings, split_address
from testbed.system.folders import held
from testbed.transport.keys import Keys
from testbed.transport.messages import Role

Channel = Literal["control", "taps", "slots", "samples"]
CHANNELS: tuple[Channel, ...] = ("control", "taps", "slots", "samples")
Socket = zmq.Socket[bytes]
_LONGEST_TEMP = 50  # the path of a Unix socket holds about 100 bytes


class LinkError(RuntimeError):
    """The link cannot go on. The message gives the cause."""


def meeting_place(folder: Path | None) -> Path:
    """A private folder for the sockets of the run that writes to `folder`."""
    temp = tempfile.gettempdir()
    base = Path(
        temp if len(os.fsencode(temp)) <= _LONGEST_TEMP else "/tmp", f"onebit-{os.getuid()}"
    )
    base.mkdir(mode=0o700, exist_ok=True)
    found = base.lstat()
    if found.st_uid != os.getuid() or found.st_mode & 0o077 or not stat.S_ISDIR(found.st_mode):
        raise LinkError(f"{base} is not a private folder of yours; remove it, or set TMPDIR")
    name = os.fsencode(folder.resolve()) if folder else b""
    return base / hashlib.sha256(name).hexdigest()[:16]


class Sockets(contextlib.ExitStack):
    """One role's sockets; leaving the context closes them."""

    def __init__(self, role: Role, wire: WireSettings, folder: Path | None) -> None:
        super().__init__()
        self._binds = role == "driver"
        self._keys = Keys(wire.keys, role) if wire.keys else None
        if wire.address:
            self.place = wire.address
            self._endpoints = self._tcp(wire.address)
        else:
            place = meeting_place(folder)
            self.place = f"--out {folder}" if folder else "the default meeting place"
            self._endpoints = [f"ipc://{place / channel}" for channel in CHANNELS]
            if self._binds:
                self._claim(place)
        self._context: zmq.Context[Socket] = zmq.Context()
        self.callback(self._context.term)
        if self._keys and self._binds:
            from zmq.auth.thread import ThreadAuthenticator

            guard = ThreadAuthenticator(self._context)
            guard.start()
            self.callback(guard.stop)
            guard.configure_curve_callback(credentials_provider=self._keys)

    def _tcp(self, address: str) -> list[str]:
        host, port = split_address(address)
        if host in ("*", "0.0.0.0"):
            host = "0.0.0.0" if self._binds else "127.0.0.1"
        try:
            host = socket.gethostbyname(host)
        except (OSError, UnicodeError) as error:
            raise LinkError(f"cannot find the host {host}; check wire.address") from error
        return [f"tcp://{host}:{port + offset}" for offset in range(len(CHANNELS))]

    def _claim(self, place: Path) -> None:
        # ZeroMQ would let a second driver take over the first one's socket files.
        place.mkdir(exist_ok=True)
        try:
            self.enter_context(held(place))
        except ValueError:
            raise LinkError(
                f"a driver is already running at {self.place}; stop it, or give this run's "
                "roles an --out of their own"
            ) from None
        self.callback(shutil.rmtree, place, ignore_errors=True)

    def open(self, channel: Channel, kind: int, **options: int) -> Socket:
        """The bound or connected socket of `channel`, with these ZeroMQ options."""
        opened = self._context.socket(kind)
        self.callback(opened.close)
        for name, value in {"linger": 0, "reconnect_ivl": 20, **options}.items():
            setattr(opened, name, value)
        if self._keys:
            opened.curve_publickey, opened.curve_secretkey = self._keys.public, self._keys.secret
            if self._binds:
                opened.curve_server = True
            else:
                opened.curve_serverkey = self._keys.trusted[0]
        endpoint = self._endpoints[CHANNELS.index(channel)]
        try:
            (opened.bind if self._binds else opened.connect)(endpoint)
        except zmq.ZMQError as error:
            remedy = (
                "Another driver or program has it: stop that, or choose another wire.address"
                if error.errno == zmq.EADDRINUSE
                else "wire.address must be an address of the driver's host"
            )
            cause = os.strerror(error.errno or 0)
            raise LinkError(f"cannot open {endpoint}: {cause}. {remedy}") from error
        return opened
