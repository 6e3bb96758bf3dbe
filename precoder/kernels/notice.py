"""Telling the user that kernels are being compiled, as the wait is long enough to look like a hang.

The notice is a warning of the logger `precoder`, which Python prints on standard error. A process
that has a better way to reach the user takes it over with `on_compile`.
"""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator

MESSAGE = "Compiling the precoder's kernels. This happens once; later runs start at once."
_SAME_WAIT_S = 5.0  # a method's kernels are compiled one after another, under one notice

_listeners: list[Callable[[str], None]] = [logging.getLogger("precoder").warning]
_last_ended = -math.inf


@contextlib.contextmanager
def on_compile(tell: Callable[[str], None]) -> Iterator[None]:
    """Give the notice to `tell` if a kernel is compiled inside, rather than loaded from disk."""
    _listeners.append(tell)
    try:
        yield
    finally:
        _listeners.remove(tell)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Mark the compilation of one kernel."""
    global _last_ended
    if time.monotonic() - _last_ended > _SAME_WAIT_S:
        _listeners[-1](MESSAGE)
    _last_ended = math.inf  # a kernel may call another
    try:
        yield
    finally:
        _last_ended = time.monotonic()
