"""One block's way from the DACs to the users."""

import numpy as np

from precoder.arrays import Complex
from sdr.simulation.impairments import Transmitter


class MultipathChannel:
    """r_t = sum_l H_l(t) x_{t + timing - l} / sqrt(2N), with silence before and after the block.

    Args:
        taps: H, [tap, user, antenna]; with `weights`, its terms, [term, tap, user, antenna].
        slots: The block's length. Only a `timing` above 0 needs it.
        timing: The tap that the receivers lock to.
        weights: What each term counts for in each slot, [slot, term].
        transmitter: The impairments that x passes through first.
    """

    def __init__(
        self,
        taps: Complex,
        *,
        slots: int = 0,
        timing: int = 0,
        weights: Complex | None = None,
        transmitter: Transmitter | None = None,
    ) -> None:
        terms = taps[None] if weights is None else taps
        _, count, self._users, antennas = terms.shape
        # [tap, antenna, term and user], so that one product serves all terms.
        scaled = np.divide(terms.transpose(1, 3, 0, 2), np.sqrt(2 * antennas), order="C")
        self._taps = scaled.reshape(count, antennas, -1)
        self._tail = np.zeros((count - 1, self._taps.shape[2]), np.complex128)
        self._slots, self._timing = slots, timing
        self._weights, self._transmitter = weights, transmitter
        self._taken = self._given = 0

    def push(self, stream: Complex) -> Complex:
        """Send the next slots [slot, antenna]; give the noiseless samples now ready, [slot, user].

        The output may trail the input; the block's last slot brings out all that remain.
        """
        count = len(stream)
        if self._transmitter:
            stream = self._transmitter.send(stream)
        out = np.concatenate([self._tail, np.zeros((count, self._tail.shape[1]))])
        for lag, tap in enumerate(self._taps):
            out[lag : lag + count] += stream @ tap
        self._tail = out[count:]
        first = self._given + self._timing - self._taken
        self._taken += count
        ready = self._taken if self._taken >= self._slots else max(0, self._taken - self._timing)
        given, self._given = self._given, ready
        out = out[first : first + ready - given]
        if self._weights is None:
            return out
        terms = out.reshape(len(out), self._weights.shape[1], self._users)
        return np.asarray(np.einsum("tm,tmk->tk", self._weights[given:ready], terms))
