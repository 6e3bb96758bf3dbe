"""CURVE keys: one pair for each role, in ZeroMQ's certificate files."""

import os
from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from testbed.transport.messages import ROLES, Role


def make_keys(folder: Path) -> None:
    """Write `ROLE.key` and `ROLE.key_secret` for each role, readable by their owner alone."""
    if not zmq.has("curve"):
        raise RuntimeError("this libzmq has no CURVE; install pyzmq from its wheel")
    if any(folder.glob("*.key*")):
        raise ValueError(f"{folder} already holds keys, which are never overwritten; name another")
    before = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for role in ROLES:
            zmq.auth.create_certificates(folder, role)
    finally:
        os.umask(before)


def _read(path: Path) -> tuple[bytes, bytes]:
    """The public key, and the secret one if the file is meant to hold it."""
    try:
        public, secret = zmq.auth.load_certificate(path)
        for key in (public, secret) if path.suffix == ".key_secret" else (public,):
            if key is None or len(key) != 40 or len(z85.decode(key)) != 32:
                raise ValueError
    except Exception as error:
        cause = "is not a CURVE certificate" if path.is_file() else "is missing"
        raise ValueError(
            f"the key file {path} {cause}. Copy it from the folder that `onebit keys` made"
        ) from error
    return public, secret or b""


class Keys:
    """A role's own key pair, and the public keys of those it talks to."""

    def __init__(self, folder: str, role: Role) -> None:
        self.public, self.secret = _read(Path(folder, f"{role}.key_secret"))
        others = ("precoder", "receiver") if role == "driver" else ("driver",)
        self.trusted = [_read(Path(folder, f"{other}.key"))[0] for other in others]

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether a client may connect; pyzmq's authenticator calls this."""
        return key in self.trusted
