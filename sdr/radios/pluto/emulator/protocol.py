"""Parsing the requests of iiod's text protocol."""

import errno
import re
from dataclasses import dataclass

MAX_LINE_BYTES = 1024
MAX_VALUE_BYTES = 16_384
MAX_BUFFER_BYTES = 2**24  # a quarter of the real limit, which keeps a capture within 1 GB


class Refusal(Exception):
    """A request that is answered with `-code`, an errno as Linux numbers it."""

    def __init__(self, code: int = errno.EINVAL) -> None:
        super().__init__(code)
        self.code = code


@dataclass(frozen=True)
class Request:
    """One request line. Fields that its verb lacks keep their defaults."""

    verb: str
    device: str = ""
    scope: str = ""
    """Empty for the device's own attribute, `DEBUG`, `BUFFER`, `INPUT id` or `OUTPUT id`."""
    attribute: str = ""
    count: int = 0
    """Bytes, samples, buffers or milliseconds, by the verb."""
    mask: int = 0
    cyclic: bool = False


_WORD = r"[!-~]+"
_DEVICE = rf" (?P<device>{_WORD})"
_COUNT = r" (?P<count>[0-9]{1,10})"
_ATTRIBUTE = rf"(?: (?P<scope>DEBUG|BUFFER|(?:IN|OUT)PUT {_WORD}))? (?P<attribute>{_WORD})"
_ARGUMENTS = {
    "": "",
    "EXIT": "",
    "PRINT": "",
    "VERSION": "",
    "TIMEOUT": _COUNT,
    "READ": _DEVICE + _ATTRIBUTE,
    "WRITE": _DEVICE + _ATTRIBUTE + _COUNT,
    "SET": _DEVICE + " BUFFERS_COUNT" + _COUNT,
    "OPEN": _DEVICE + _COUNT + r" (?P<mask>[0-9a-fA-F]{8})(?P<cyclic> CYCLIC)?",
    "CLOSE": _DEVICE,
    "READBUF": _DEVICE + _COUNT,
    "WRITEBUF": _DEVICE + _COUNT,
}


def parse(line: bytes) -> Request:
    r"""The request on one line. Raises Refusal for anything else.

    >>> parse(b"READ iio:device0 INPUT voltage0 rssi\r\n").scope
    'INPUT voltage0'
    """
    text = line.decode("latin-1").rstrip("\r\n")
    verb = text.partition(" ")[0]
    if len(line) > MAX_LINE_BYTES or verb not in _ARGUMENTS:
        raise Refusal
    if not (match := re.fullmatch(verb + _ARGUMENTS[verb], text)):
        raise Refusal
    fields = match.groupdict("")
    return Request(
        verb,
        fields.get("device", ""),
        fields.get("scope", ""),
        fields.get("attribute", ""),
        int(fields.get("count", "0")),
        int(fields.get("mask", "0"), 16),
        bool(fields.get("cyclic")),
    )
