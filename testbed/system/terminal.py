"""Printing for people: users' text stays text, and a closed pipe stops nothing."""

import os
import re
import sys
from typing import TextIO

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    r"""`text` with control characters spelt out, so that it cannot steer a terminal.

    >>> print(printable("a\x1b[2Jb"))
    a\x1b[2Jb
    """
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(printable(text).encode(encoding, "replace").decode(encoding) + "\n")
        stream.flush()
    except OSError:
        # Nobody reads any more. The measurement goes on, and its files are still written.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def info(text: str = "") -> None:
    """Print a line of results or progress."""
    _write(sys.stdout, text)


def warn(text: str) -> None:
    """Print a warning or an error."""
    _write(sys.stderr, text)
