"""A block's channel as one matrix A, whose block (t, t - l) is H_l. A itself is never formed."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from precoder.arrays import Complex
from precoder.method import Options, Size

_LEAST_RIDGE = 1e-11
"""Of the largest diagonal entry: enough for Cholesky to pass where A lacks full rank."""


def unit_gain(channel: Complex) -> tuple[Complex, float]:
    """`channel` scaled to a mean power of 1 from an antenna to a user, and its gain in dB."""
    parts = np.ascontiguousarray(channel).view(np.float64)
    peak = float(np.abs(parts).max())
    if peak == 0:
        return channel, 0.0
    parts = parts / peak  # squares of the raw taps could overflow or vanish
    rms = float(np.sqrt(np.square(parts).sum() / channel[0].size))
    return (parts / rms).view(np.complex128), float(20 * (np.log10(peak) + np.log10(rms)))


def received_snr(options: Options, gain_db: float, span_db: float) -> float:
    """The design SNR as a ratio, for the channel of `unit_gain`, kept within ±`span_db`."""
    assert options.snr_db is not None
    return float(10 ** (np.clip(options.snr_db + gain_db, -span_db, span_db) / 10))


class BlockChannel:
    """A for a block that starts from silence, with zero rows for slots that are not counted.

    Attributes:
        taps: H scaled by `unit_gain`, [tap, user, antenna].
        gain_db: The gain that was taken out.
        first: The first counted slot.
    """

    def __init__(self, channel: Complex, slots: int, warmup_slots: int = 0) -> None:
        taps, self.gain_db = unit_gain(channel)
        self.taps = taps[:slots]
        self.slots = slots
        self.first = warmup_slots if warmup_slots < slots else 0
        self._stacked = self.taps.reshape(-1, taps.shape[2])
        self._conjugate = self._stacked.conj()

    def counted(self, values: Complex) -> Complex:
        """`values` [slot, user], with zeros in the slots that are not counted."""
        kept = values.copy()
        kept[: self.first] = 0
        return kept

    def apply(self, signal: Complex) -> Complex:
        """(A x)_t = sum_l H_l x_{t-l}: [slot, antenna] to [slot, user]."""
        paths = (signal @ self._stacked.T).reshape(self.slots, len(self.taps), -1)
        received = paths[:, 0].copy()
        for lag in range(1, len(self.taps)):
            received[lag:] += paths[:-lag, lag]
        received[: self.first] = 0
        return received

    def adjoint(self, values: Complex) -> Complex:
        """(A^H s)_t = sum_l H_l^H s_{t+l}: [slot, user] to [slot, antenna]."""
        values = self.counted(values)
        ahead = np.zeros((self.slots, *self.taps.shape[:2]), np.complex128)
        for lag in range(len(self.taps)):
            ahead[: self.slots - lag, lag] = values[lag:]
        return ahead.reshape(self.slots, -1) @ self._conjugate

    def inverse(self, ridge: float = 0.0) -> Callable[[Complex], Complex]:
        """The map s -> A^H (A A^H + ridge I)^-1 s, from one banded Cholesky factor."""
        taps, users, _ = self.taps.shape
        gram = self._stacked @ self._conjugate.T
        one_vector = np.zeros((taps * users, taps * users), np.complex128)  # [column, diagonal]
        for column in range(taps * users):
            one_vector[column, : taps * users - column] = gram[column:, column]
        # Slot t hears the vectors t - l for l <= t, so its columns are partial sums over taps.
        sums = one_vector.reshape(taps, users, -1).cumsum(axis=0)
        band = sums[np.minimum(np.arange(self.slots), taps - 1)]
        band[: self.first] = 0
        band[:, :, 0] += max(ridge, _LEAST_RIDGE * max(band[:, :, 0].real.max(), 1.0))
        factor = cholesky_banded(
            band.reshape(self.slots * users, -1).T, overwrite_ab=True, lower=True
        )

        def solve(values: Complex) -> Complex:
            flat = cho_solve_banded((factor, True), values.ravel(), check_finite=False)
            return self.adjoint(flat.reshape(values.shape))

        return solve


def signal_bytes(size: Size, options: Options) -> float:
    """Memory for a few copies of the block's signal and of its paths to the users."""
    paths = size.taps * size.users
    return 16.0 * (size.slots * (8 * size.antennas + 2 * paths) + 5 * paths * size.antennas)


def inverse_bytes(size: Size, options: Options) -> float:
    """`signal_bytes`, and the factor of `BlockChannel.inverse`."""
    paths = min(size.taps, size.slots) * size.users
    return signal_bytes(size, options) + 16.0 * paths * (2 * size.slots * size.users + 3 * paths)
