"""The bytes of a message: a fixed header, a raw payload and a checksum (docs/wire.md)."""

import enum
import struct
import zlib
from typing import NamedTuple

MAGIC = b"1BIT"
VERSION = 1
MAX_PAYLOAD_BYTES = 1 << 29
MAX_JSON_BYTES = 1 << 20

HEADER = struct.Struct("<4sHQHIII")  # magic, version, run, kind, block, first slot, count
OVERHEAD = HEADER.size + 4
_PREFIX = struct.Struct("<4sHQ")
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32


class Kind(enum.IntEnum):
    """What a message carries."""

    HELLO = 1
    WELCOME = 2
    STATUS = 3
    STOP = 4
    TAPS = 5
    SLOTS = 6
    SAMPLES = 7
    END = 8


class Message(NamedTuple):
    """A decoded message. `run` is the driver's random number for this run, 0 before it."""

    run: int
    kind: int
    block: int
    first: int
    units: int
    payload: bytes


class Malformed(ValueError):
    """Bytes that are not a whole message of this protocol."""


class OtherVersion(Malformed):
    """A message of another version of this protocol."""


def topic(run: int) -> bytes:
    """The bytes that start every message of a run; subscribers subscribe to them."""
    return _PREFIX.pack(MAGIC, VERSION, run)


def encode(run: int, kind: int, block: int, first: int, units: int, payload: bytes) -> bytes:
    """One message, as one ZeroMQ frame."""
    body = HEADER.pack(MAGIC, VERSION, run, kind, block, first, units) + payload
    return body + zlib.crc32(body).to_bytes(4, "little")


def decode(frame: bytes) -> Message:
    """The message in `frame`.

    >>> decode(encode(7, Kind.SLOTS, 3, 10, 1, b"ab"))
    Message(run=7, kind=6, block=3, first=10, units=1, payload=b'ab')
    """
    if len(frame) >= OVERHEAD and zlib.crc32(frame) == _CRC_RESIDUE:
        magic, version, run, kind, block, first, units = HEADER.unpack_from(frame)
        if magic == MAGIC and version == VERSION:
            return Message(run, kind, block, first, units, frame[HEADER.size : -4])
    # Every version starts with the magic and its number, whatever else it changes.
    if frame[:4] == MAGIC and len(frame) >= 6:
        version = int.from_bytes(frame[4:6], "little")
        if version != VERSION:
            raise OtherVersion(f"protocol version {version}, not {VERSION}")
    raise Malformed("not a message of the link")
