"""An open Transceiver: every call has a time limit, and every way out silences it."""

import atexit
import traceback
from collections.abc import Callable
from typing import TypeVar

from sdr.radios.base import Hooks, RadioError
from sdr.radios.settings import RadioSettings
from sdr.radios.transceiver import Transceiver, TransferError
from sdr.radios.watchdog import Watchdog

T = TypeVar("T")
OPENING_S = 60.0  # some radios load an FPGA image first
_CLOSING_S, _CLOSING_HUNG_S = 11.0, 2.0


def _as_radio_error(work: Callable[[], T]) -> T:
    """Run `work`, which may be a user's code that raises anything."""
    try:
        return work()
    except RadioError:
        raise
    except (Exception, SystemExit) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise RadioError(
            f"the radio failed: {type(error).__name__}: {error} "
            f"({place.filename}, line {place.lineno})"
        ) from error


class Session:
    """Opens a radio, and closes it at the latest when the program exits."""

    radio: Transceiver

    def __init__(
        self,
        kind: type[Transceiver],
        settings: RadioSettings,
        hooks: Hooks,
        limit_s: float = OPENING_S,
    ) -> None:
        self._hooks, self._watchdog, self._closed = hooks, Watchdog(), False
        self.step = self._watchdog.step
        self.recoveries = 0
        atexit.register(self.close)

        def open_radio() -> None:
            self.radio = kind(settings)  # set on the radio's thread, so that `close` finds it

        try:
            self._watchdog.call(lambda: _as_radio_error(open_radio), limit_s, hooks.check)
        except BaseException:
            self.close()
            raise

    def call(self, work: Callable[[], T]) -> T:
        """Run calls to `self.radio`."""
        self._hooks.check()
        limit_s = self.radio.time_limit_s
        return self._watchdog.call(lambda: _as_radio_error(work), limit_s, self._hooks.check)

    def recover(self) -> None:
        self.recoveries += 1
        self.call(self.radio.recover)

    def call_with_retry(self, work: Callable[[], T]) -> T:
        """`call`, and once more after a TransferError."""
        try:
            return self.call(work)
        except TransferError:
            self.recover()
        return self.call(work)

    def _close_radio(self) -> None:
        if hasattr(self, "radio"):
            _as_radio_error(self.radio.close)

    def close(self) -> None:
        """Silence and free the radio, or warn. Never raises; safe to call twice."""
        if self._closed:
            return
        self._closed = True
        atexit.unregister(self.close)
        try:
            try:
                if not self._watchdog.hung:
                    self._watchdog.call(self._close_radio, _CLOSING_S)
            except RadioError:
                if not self._watchdog.hung:
                    raise
            if self._watchdog.hung:  # its thread is lost, but the radio may still obey another
                Watchdog.once(self._close_radio, _CLOSING_HUNG_S)
        except RuntimeError as error:
            self._hooks.warn(f"could not silence the radio. If it has power, unplug it ({error})")
        finally:
            self._watchdog.stop()
