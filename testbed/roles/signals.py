"""Ctrl-C and its kin as something to read from a pipe, so that no work is cut off half-done."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator

from sims.processes import STOP_SIGNALS, on_stop_signals
from testbed.transport.messages import Outcome


@contextlib.contextmanager
def stop_signals() -> Iterator[int]:
    """A descriptor that becomes readable on a signal, even while native code is running."""
    with contextlib.ExitStack() as undo:
        reader, writer = os.pipe()
        undo.callback(os.close, reader)
        undo.callback(os.close, writer)
        if threading.current_thread() is threading.main_thread():
            os.set_blocking(writer, False)
            undo.callback(
                signal.set_wakeup_fd, signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
            )
            undo.enter_context(on_stop_signals(lambda *_: None))
            mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield reader


def read_signal(reader: int) -> Outcome | None:
    """The outcome that the signal waiting on `reader` calls for, if it is a stop signal."""
    number = os.read(reader, 1)[0]
    if number not in STOP_SIGNALS:
        return None
    name = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
    return Outcome(status="interrupted", reason=f"stopped by {name}")


@contextlib.contextmanager
def signals_deferred() -> Iterator[None]:
    """Processes started inside keep stop signals pending until they call `stop_signals`."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
