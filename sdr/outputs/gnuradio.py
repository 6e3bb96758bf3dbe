"""A copy of the received samples for GNU Radio's ZMQ SUB Source."""

import numpy as np
import zmq

from precoder.arrays import Samples

_QUEUE_MESSAGES = 256
_MESSAGE_BYTES = 1 << 16


class GnuRadioOutput:
    """Publishes bare complex64 samples, users interleaved, in messages of whole slots.

    A PUB socket drops what a listener has no room for, so sending never waits.
    """

    def __init__(self, address: str) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm = _QUEUE_MESSAGES
        self._socket.linger = 200  # milliseconds for the last samples to leave
        self._socket.maxmsgsize = 1024  # listeners only ever send subscriptions
        self._socket.ipv6 = "[" in address
        try:
            self._socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            raise RuntimeError(
                f"cannot open the tap at {address}: {zmq.strerror(error.errno or 0)}. "
                "Give wire.tap another port; the listener must connect, not bind"
            ) from error

    def send(self, samples: Samples) -> None:
        """Offer samples [slot, user]. Lost slots go as zeros, since NaN would stick in filters."""
        rows = np.where(np.isnan(samples), 0, samples).astype("<c8", copy=False)
        step = max(1, _MESSAGE_BYTES // (8 * rows.shape[1]))
        for start in range(0, len(rows), step):
            self._socket.send(rows[start : start + step].tobytes(), zmq.NOBLOCK)

    def close(self) -> None:
        """Free the port. Safe to call twice."""
        self._context.destroy()
