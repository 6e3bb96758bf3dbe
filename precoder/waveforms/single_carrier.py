"""Single carrier: each slot carries one row of symbols, and a block starts from silence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from precoder.arrays import Complex
from precoder.waveforms.base import LEAST_RIDGE, Operator, Signal, Waveform, unit_gain


class Convolution(Operator):
    """The A whose block (t, t - l) is H_l."""

    cyclic = False

    def __init__(
        self, channel: Complex, slots: int, warmup_slots: int = 0, *, single: bool = False
    ) -> None:
        taps, self.gain_db = unit_gain(channel)
        self.taps = taps[:slots].astype(np.complex64) if single else taps[:slots]
        self.samples = self.rows = slots
        self.first = warmup_slots if warmup_slots < slots else 0
        self._stacked = self.taps.reshape(-1, taps.shape[2])
        self._conjugate = self._stacked.conj()

    def apply(self, signal: Signal) -> Signal:
        """(A x)_t = sum_l H_l x_{t-l}."""
        paths = (signal @ self._stacked.T).reshape(self.rows, len(self.taps), -1)
        received: Signal = paths[:, 0].copy()
        for lag in range(1, len(self.taps)):
            received[lag:] += paths[:-lag, lag]
        received[: self.first] = 0
        return received

    def adjoint(self, values: Signal) -> Signal:
        """(A^H s)_t = sum_l H_l^H s_{t+l}."""
        values = self.counted(values)
        ahead = np.zeros((self.rows, *self.taps.shape[:2]), self.taps.dtype)
        for lag in range(len(self.taps)):
            ahead[: self.rows - lag, lag] = values[lag:]
        return ahead.reshape(self.rows, -1) @ self._conjugate

    def gram_inverse(self, ridge: float = 0.0) -> Callable[[Signal], Signal]:
        """A A^H is banded, so one banded Cholesky factor serves."""
        from scipy.linalg import cho_solve_banded, cholesky_banded

        taps, users, _ = self.taps.shape
        stacked = self._stacked.astype(np.complex128, copy=False)
        gram = stacked @ stacked.conj().T
        one_vector = np.zeros((taps * users, taps * users), np.complex128)  # [column, diagonal]
        for column in range(taps * users):
            one_vector[column, : taps * users - column] = gram[column:, column]
        # Slot t receives the vectors t - l for l <= t, so its columns are partial sums over taps.
        sums = one_vector.reshape(taps, users, -1).cumsum(axis=0)
        band = sums[np.minimum(np.arange(self.rows), taps - 1)]
        band[: self.first] = 0
        band[:, :, 0] += max(ridge, LEAST_RIDGE * max(band[:, :, 0].real.max(), 1.0))
        factor = cholesky_banded(
            band.reshape(self.rows * users, -1).T, overwrite_ab=True, lower=True
        ).astype(self.taps.dtype, copy=False)

        def solve(values: Signal) -> Signal:
            flat: Signal = cho_solve_banded((factor, True), values.ravel(), check_finite=False)
            return flat.reshape(values.shape)

        return solve

    def time_taps(self) -> Signal:
        return self.taps

    def time_errors(self, errors: Signal) -> Signal:
        return self.counted(errors)[None]

    def transmit(self, signal: Signal) -> Complex:
        return signal.astype(np.complex128, copy=False)


@dataclass(frozen=True)
class SingleCarrier(Waveform):
    """One row of symbols in each slot, with no cyclic prefix."""

    name: ClassVar[str] = "single-carrier"

    def slots(self, symbol_rows: int) -> int:
        return symbol_rows

    def demodulate(self, samples: Complex) -> Complex:
        return samples

    def operator(
        self, channel: Complex, symbol_rows: int, warmup_slots: int = 0, *, single: bool = False
    ) -> Convolution:
        return Convolution(channel, symbol_rows, warmup_slots, single=single)

    def operator_bytes(
        self, antennas: int, users: int, taps: int, symbol_rows: int, *, inverse: bool
    ) -> float:
        paths, reach = taps * users, min(taps, symbol_rows) * users
        signals = symbol_rows * (8 * antennas + 2 * paths) + 5 * paths * antennas
        return 16.0 * (signals + inverse * reach * (2 * symbol_rows * users + 3 * reach))

    def time_shape(self, taps: int, symbol_rows: int) -> tuple[int, int]:
        return min(taps, symbol_rows), symbol_rows
