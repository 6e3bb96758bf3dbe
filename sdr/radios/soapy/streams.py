"""Sending a burst on one stream while capturing it on another, with or without timestamps."""

import contextlib
import threading
import time
from collections.abc import Callable
from ctypes import byref, c_int, c_longlong, c_size_t, c_void_p
from typing import Any

import numpy as np

from precoder.arrays import Samples
from sdr.radios.base import RadioError
from sdr.radios.soapy import library
from sdr.radios.soapy.device import Device
from sdr.radios.soapy.library import END_BURST, HAS_TIME, RX, TX
from sdr.radios.transceiver import TransferError

_DAC_SCALE = 0.5  # the modem's peaks then reach 0.75 of full scale
_TAIL = 256  # zeros after a burst, since some radios hold its last sample
_CALL_US = 100_000
_STALL_S = 1.0
_FIRST_LEAD_S, _LONGEST_LEAD_S = 0.02, 1.0
_QUEUED = 1 << 18  # samples that may wait in a driver's buffers
_START_ERROR = 512  # samples by which a timed capture may miss its start
_FASTER = "Lower radio.sample_rate_hz, or give the host less other work"
_FAULTS = {
    library.TIMEOUT: ("timeout", "does not answer. Check its cable and power"),
    library.TIME_ERROR: ("late", f"gets its bursts too late. {_FASTER}"),
    library.OVERFLOW: ("overflow", f"drops received samples. {_FASTER}"),
    library.UNDERFLOW: ("underflow", f"runs out of samples to send. {_FASTER}"),
    library.NOT_SUPPORTED: ("unsupported", "cannot stream in this way. Check its arguments"),
}
_OTHER_FAULT = ("stream", f"reports errors on its stream. Check its cable. {_FASTER}")


class _Stream:
    """The channels of one direction, as complex64."""

    def __init__(self, device: Device, side: int, channels: list[int]) -> None:
        self.device, self.width = device, len(channels)
        numbers = (c_size_t * self.width)(*channels)
        self.handle = device.call("setupStream", side, "CF32", numbers, self.width, None)

    def call(self, name: str, *arguments: Any) -> int:
        return int(self.device.call(name, self.handle, *arguments))

    def fault(self, code: int) -> TransferError:
        reason, trouble = _FAULTS.get(code, _OTHER_FAULT)
        return TransferError(reason, f"the SoapySDR device {self.device.args} {trouble}")

    def _rest(self, samples: Samples, first: int) -> tuple[Any, int]:
        """Pointers to each row from column `first` on, and how many samples follow."""
        # The library takes raw pointers, and would silently misread any other layout.
        assert samples.dtype == np.complex64 and samples.flags.c_contiguous  # noqa: PT018
        assert len(samples) == self.width
        start, step = samples.ctypes.data + 8 * first, 8 * samples.shape[1]
        rows = (c_void_p * self.width)(*range(start, start + step * self.width, step))
        return rows, samples.shape[1] - first

    def write(self, samples: Samples, first: int, flags: int, time_ns: int) -> int:
        """The number of samples taken, or an error code."""
        rest = self._rest(samples, first)
        return self.call("writeStream", *rest, byref(c_int(flags)), time_ns, _CALL_US)

    def read(self, samples: Samples, first: int, wait_us: int) -> tuple[int, int | None]:
        """The number of samples given, or an error code; and their time, if they have one."""
        flags, time_ns = c_int(), c_longlong()
        rest = self._rest(samples, first)
        count = self.call("readStream", *rest, byref(flags), byref(time_ns), wait_us)
        return count, time_ns.value if flags.value & HAS_TIME else None

    def reported_fault(self) -> int | None:
        """The first fault among the status reports that wait. No report is waited for."""
        first = None
        for _ in range(1000):
            outputs = byref(c_size_t()), byref(c_int()), byref(c_longlong())
            code = self.call("readStreamStatus", *outputs, 0)
            if code in (library.TIMEOUT, library.NOT_SUPPORTED):
                break
            first = first or code or None
        return first

    def close(self) -> None:
        for name, *arguments in (("deactivateStream", 0, 0), ("closeStream",)):
            with contextlib.suppress(RadioError):
                self.call(str(name), *arguments)


class _Writer(threading.Thread):
    """Writes a burst once at a given time, or repeats it. A write blocks while the radio's
    buffer is full, so it cannot share a thread with the capture."""

    def __init__(
        self, stream: _Stream, samples: Samples, time_ns: int | None, wait_s: float, rate_hz: float
    ) -> None:
        super().__init__(name="soapy writer", daemon=True)
        self._stream, self._samples, self._time_ns, self._wait_s = stream, samples, time_ns, wait_s
        self._rate_hz = rate_hz
        self.error: RadioError | None = None
        self.stopping, self.began = threading.Event(), threading.Event()

    def _write(self, samples: Samples, flags: int, may_stop: bool = True) -> bool:
        """Offer the rest until all is taken. Gives False if it was stopped first."""
        taken, moved_at = 0, time.monotonic()
        while taken < samples.shape[1]:
            if may_stop and self.stopping.is_set():
                return False
            count = self._stream.write(samples, taken, flags, self._time_ns or 0)
            if count > 0:
                taken, moved_at = taken + count, time.monotonic()
                flags &= ~HAS_TIME
                self.began.set()
            elif count not in (0, library.TIMEOUT):
                raise self._stream.fault(count)
            elif time.monotonic() - moved_at > self._wait_s:
                raise self._stream.fault(library.TIMEOUT)
        return True

    def _repeat(self) -> None:
        """Stay only _QUEUED samples ahead of the radio, even if its driver would take more."""
        due = time.monotonic() - _QUEUED / self._rate_hz
        while self._write(self._samples, 0):
            due += self._samples.shape[1] / self._rate_hz
            self.stopping.wait(due - time.monotonic())

    def run(self) -> None:
        ended = False
        try:
            if self._time_ns is not None:
                ended = self._write(self._samples, HAS_TIME | END_BURST)
            else:
                self._repeat()
        except RadioError as error:
            self.error = error
        if self.began.is_set() and not ended:
            self._wait_s = 0.3
            with contextlib.suppress(RadioError):
                zeros = np.zeros((len(self._samples), _TAIL), np.complex64)
                self._write(zeros, END_BURST, may_stop=False)
        self.began.set()


class Streams:
    """A transmit stream and a receive stream at one sample rate.

    Attributes:
        timed: Whether bursts are sent and captured at a given time.
        lead_s: How far ahead that time is. It doubles whenever a burst is late.
    """

    def __init__(self, rate_hz: float) -> None:
        self.timed, self.lead_s, self._rate_hz = False, _FIRST_LEAD_S, rate_hz
        self._streams: list[_Stream] = []
        self._writer: _Writer | None = None
        self._capturing, self._start_ns = False, 0

    def open(self, sender: Device, antennas: list[int], receiver: Device, users: list[int]) -> None:
        """The transmit stream stays active from now on: starting it again could move phases."""
        for device, side, channels in ((sender, TX, antennas), (receiver, RX, users)):
            self._streams.append(_Stream(device, side, channels))
        self._tx, self._rx = self._streams
        if (code := self._tx.call("activateStream", 0, 0, 0)) not in (0, library.NOT_SUPPORTED):
            raise self._tx.fault(code)

    def try_timed(self, step: Callable[[], None]) -> None:
        """Send a timed burst of zeros. Some drivers claim a clock, and give no timestamps."""
        self.timed = True
        timeouts = 0
        for _ in range(10):
            step()
            try:
                self.send(np.zeros((self._tx.width, 2048), np.complex64))
                self.capture(2048)
                return
            except TransferError as error:
                timeouts += error.reason == "timeout"
                if error.reason == "unsupported" or timeouts == 2:
                    break
            finally:
                self.stop()
        self.timed = False

    def _fault(self, stream: _Stream, code: int) -> TransferError:
        # UHD reports a late receive command as a stream error.
        if code in (library.TIME_ERROR, library.UNDERFLOW, library.STREAM_ERROR):
            self._lengthen_lead()
        return stream.fault(code)

    def _lengthen_lead(self) -> None:
        self.lead_s = min(2 * self.lead_s, _LONGEST_LEAD_S)

    def _activate(self, flags: int, count: int) -> None:
        self._capturing = True
        code = self._rx.call("activateStream", flags, self._start_ns if flags else 0, count)
        if code and (flags or code != library.NOT_SUPPORTED):
            raise self._fault(self._rx, code)

    def send(self, waveform: Samples) -> None:
        """Start sending [antenna, sample]. If timed, a capture as long is scheduled with it."""
        count = waveform.shape[1]
        samples = np.zeros((len(waveform), count + _TAIL * self.timed), np.complex64)
        np.multiply(waveform, np.float32(_DAC_SCALE), out=samples[:, :count])
        time_ns = None
        if self._tx.reported_fault() == library.TIME_ERROR:  # the last burst's report came late
            self._lengthen_lead()
        if self.timed:
            now_ns = self._tx.device.call("getHardwareTime", "")
            self._start_ns = time_ns = now_ns + round(self.lead_s * 1e9)
            self._activate(HAS_TIME | END_BURST, count)
        self._writer = _Writer(self._tx, samples, time_ns, self.lead_s + _STALL_S, self._rate_hz)
        self._writer.start()

    def _check_writer(self) -> None:
        if self._writer and (error := self._writer.error):
            if isinstance(error, TransferError) and error.reason == "late":
                self._lengthen_lead()
            raise error

    def capture(self, count: int) -> Samples:
        """`count` consecutive samples, [user, sample]."""
        if not self.timed:
            assert self._writer
            self._writer.began.wait()
            time.sleep(min(_QUEUED / self._rate_hz, 0.5))  # until the last burst has left
            self._activate(0, 0)
        samples = np.empty((self._rx.width, count), np.complex64)
        try:
            self._fill(samples)
        finally:
            self._check_writer()  # its fault is the cause of any other
            if self.timed and (code := self._tx.reported_fault()):
                raise self._fault(self._tx, code)
        return samples

    def _fill(self, samples: Samples) -> None:
        count, wait_s = samples.shape[1], self.lead_s + _STALL_S
        got, unstamped, first_ns, moved_at = 0, 0, 0, time.monotonic()
        while got < count and not (self._writer and self._writer.error):
            given, time_ns = self._rx.read(samples, got, _CALL_US)
            if given < 0 and given != library.TIMEOUT:
                raise self._fault(self._rx, given)
            if given > 0 and self.timed and not got:
                unstamped += given * (time_ns is None)
                if unstamped >= count:
                    raise self._rx.fault(library.NOT_SUPPORTED)
                late = -np.inf if time_ns is None else self._samples_in(time_ns - self._start_ns)
                if late > _START_ERROR:
                    raise self._fault(self._rx, library.TIME_ERROR)
                if late < -_START_ERROR:  # left over from an earlier capture
                    given = 0
            if given <= 0:
                if time.monotonic() - moved_at > wait_s:
                    raise self._rx.fault(library.TIMEOUT)
                continue
            if not got:
                first_ns = time_ns or 0
            stamped = self.timed and time_ns is not None
            if stamped and abs(self._samples_in((time_ns or 0) - first_ns) - got) > 0.6:
                raise self._rx.fault(library.OVERFLOW)
            got, moved_at = got + given, time.monotonic()

    def _samples_in(self, duration_ns: int) -> float:
        return duration_ns * 1e-9 * self._rate_hz

    def stop_writing(self) -> None:
        """Tell the writer to end its burst, without a call to the driver."""
        if writer := self._writer:
            writer.stopping.set()

    def stop(self) -> None:
        """End the burst and the capture."""
        self.stop_writing()
        writer, self._writer = self._writer, None
        capturing, self._capturing = self._capturing, False
        try:
            if capturing:
                self._rx.call("deactivateStream", 0, 0)
        finally:
            if writer:
                writer.join()
        if capturing and not self.timed:  # with no timestamps, old samples look like new ones
            waste = np.empty((self._rx.width, _QUEUED // 16), np.complex64)
            for _ in range(256):
                if self._rx.read(waste, 0, 1000)[0] <= 0:
                    break

    def close(self) -> None:
        with contextlib.suppress(RadioError):
            self.stop()
        while self._streams:
            self._streams.pop().close()
