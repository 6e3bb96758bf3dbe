"""The relaxed limit: the least BER of any signal in the box that holds all one-bit signals.

    minimise  log sum_r Q(sqrt(2 SNR) m_r)  over side margins m = B x,    -1 <= x <= 1

Below zero margin Q is replaced by its tangent, which makes the sum convex. For single-carrier PSK
the normal equations are banded, and the primal-dual interior-point method here solves it in few
steps. OFDM's subcarriers and QAM's gains make them dense, so those use `Relaxation`.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.special import log_ndtr

from precoder.arrays import Complex, Floats, Ints
from precoder.kernels.jit import kernel
from precoder.method import Method, Options, Size
from precoder.methods.relaxation import (
    LOG_UNDERFLOW,
    PEAK,
    Margins,
    Relaxation,
    log_loss,
    relaxation_bytes,
)
from precoder.methods.whole_block import ANY, block_operator, signal_bytes
from precoder.waveforms.base import received_snr

TOLERANCE = 1e-3
"""Of `_gap`, near BER 1e-3. It scales with the slope of BER against SNR: about 0.001 dB."""

_MAX_ITERATIONS = 400
_LEAST_CURVATURE = 0.05

SPLITTING_TOLERANCE_DB = 0.01
_MAX_SPLITTING_ITERATIONS = 1000
_LAST_TOLERANCE_DB = 0.1
"""Accepted from the splitting's last iterations, on a channel where it converges slowly."""


@kernel(fastmath={"reassoc", "contract"})
def _normal_band(rows: Floats, weights: Floats, freedom: Floats) -> Floats:
    """B diag(freedom) B^T as [column, diagonal], for the lower band of a Cholesky routine.

    Args:
        rows: The channel's real rows, [tap * user * part, entry].
        weights: What turns a user's two parts into side margins, [slot * user, side, part].
        freedom: [slot, entry].
    """
    pairs, users = len(rows) // 2, len(weights) // len(freedom)
    band = np.zeros((2 * len(weights), len(rows)))
    real, imag = np.empty(rows.shape[1]), np.empty(rows.shape[1])
    for slot in range(len(freedom)):
        reach = min(pairs, len(weights) - slot * users)
        for a in range(reach):
            for entry in range(len(real)):
                real[entry] = rows[2 * a, entry] * freedom[slot, entry]
                imag[entry] = rows[2 * a + 1, entry] * freedom[slot, entry]
            for b in range(a, reach):
                rr = ri = ir = ii = 0.0
                for entry in range(len(real)):
                    rr += real[entry] * rows[2 * b, entry]
                    ri += real[entry] * rows[2 * b + 1, entry]
                    ir += imag[entry] * rows[2 * b, entry]
                    ii += imag[entry] * rows[2 * b + 1, entry]
                left, right = weights[slot * users + a], weights[slot * users + b]
                for i in range(2):
                    with_real = left[i, 0] * rr + left[i, 1] * ir
                    with_imag = left[i, 0] * ri + left[i, 1] * ii
                    for j in range(2):
                        if 2 * (b - a) + j >= i:
                            band[2 * (slot * users + a) + i, 2 * (b - a) + j - i] += (
                                with_real * right[j, 0] + with_imag * right[j, 1]
                            )
    return band


class _SideMargins:
    """B: from a signal [slot, entry] to the counted side margins [row], in noise deviations."""

    def __init__(self, channel: Complex, symbols: Ints, options: Options) -> None:
        block = block_operator(channel, symbols, options)
        antennas = channel.shape[2]
        gain = np.sqrt(received_snr(options, block.gain_db, 100) / antennas)
        self._block = block
        self.weights: Complex = gain * options.constellation.margins.weights[symbols]
        parts = np.stack([block.taps.conj(), 1j * block.taps.conj()], axis=2)
        self._rows = parts.reshape(-1, antennas).view(np.float64)
        self._skipped = block.first * 2 * channel.shape[1]

    def of(self, signal: Floats) -> Floats:
        received = self._block.apply(signal.view(np.complex128))
        return (received[..., None] * self.weights).real.ravel()[self._skipped :]

    def adjoint(self, multipliers: Floats) -> Floats:
        padded = np.concatenate([np.zeros(self._skipped), multipliers]).reshape(self.weights.shape)
        return self._block.adjoint((padded * self.weights.conj()).sum(axis=2)).view(np.float64)

    def solver(self, freedom: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
        """The inverse of B diag(freedom) B^T + diag(diagonal)."""
        weights = self.weights.conj().view(np.float64).reshape(-1, 2, 2)
        band = _normal_band(self._rows, weights, freedom)[self._skipped :]
        band[:, 0] = band[:, 0] * (1 + 1e-12) + diagonal
        factor = cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)
        return lambda values: cho_solve_banded((factor, True), values, check_finite=False)


def _loss(margins: Floats) -> tuple[float, Floats]:
    """log sum Q, and the log of its slope along each margin."""
    total = log_loss(margins)
    return total, np.log(PEAK) - np.maximum(margins, 0) ** 2 / 2 - total


def _gap(program: _SideMargins, loss: float, log_slopes: Floats) -> float:
    """The share of the sum exp(loss) that no signal in the box can save more than.

    Each Q lies above its tangent, whatever the slope, and the box bounds the tangents' sum.
    """
    below_peak = np.maximum(np.log(PEAK) - loss - log_slopes, 0)
    touching = np.sqrt(2 * below_peak)
    slopes = np.exp(np.log(PEAK) - loss - below_peak)
    intercepts = np.exp(log_ndtr(-touching) - loss).sum() + slopes @ touching
    return float(1 - intercepts + np.abs(program.adjoint(slopes)).sum())


def _longest(*shrinkages: Floats) -> float:
    """The step, at most 1, that keeps values positive, given each one's -change / value."""
    return 1 / max(1.0, *(float(shrinkage.max()) / 0.99 for shrinkage in shrinkages))


def _interior_point(channel: Complex, symbols: Ints, options: Options) -> Complex | None:
    program = _SideMargins(channel, symbols, options)
    x = np.zeros((len(symbols), 2 * channel.shape[2]))
    margins = program.of(x)
    slopes = np.full(len(margins), 1 / len(margins))
    field = program.adjoint(slopes)
    if not field.any():
        return x.view(np.complex128)
    # Multipliers of x <= 1 and x >= -1. At the optimum their difference is the field.
    upper = np.maximum(field, 0) + np.abs(field).mean()
    lower = upper - field
    for _ in range(_MAX_ITERATIONS):
        loss, log_slopes = _loss(margins)
        gap = _gap(program, loss, np.log(slopes * np.exp(log_slopes).sum()))
        typical = float(np.exp(log_slopes) @ margins)
        if gap < TOLERANCE * min(max(typical / 10, 1e-3), 10) or loss < LOG_UNDERFLOW:
            return x.view(np.complex128)
        above, below = 1 - x, 1 + x
        up, down = upper / above, lower / below
        freedom = 1 / (up + down)
        curvature = np.maximum(margins, _LEAST_CURVATURE)
        solve = program.solver(freedom, 1 / (slopes * curvature))
        # Only the ratios of the slopes matter. Their sum is held, and their common factor floats.
        floating = solve(1 / curvature)
        mismatch = np.maximum(log_slopes - np.log(slopes * np.exp(log_slopes).sum()), -30)
        field = program.adjoint(slopes)
        mean = (np.vdot(upper, above) + np.vdot(lower, below)) / (2 * x.size)
        aim_up: Floats | float = 0.0
        aim_down: Floats | float = 0.0
        for corrected in (False, True):
            push = field - aim_up + aim_down
            d_slopes = solve(mismatch / curvature - program.of(freedom * push))
            d_slopes -= floating * (d_slopes.sum() / floating.sum())
            dx = freedom * (push + program.adjoint(d_slopes))
            d_upper, d_lower = aim_up - upper + up * dx, aim_down - lower - down * dx
            step = _longest(dx / above, -dx / below, -d_upper / upper, -d_lower / lower)
            if not corrected:  # Mehrotra's centring and second-order term
                aim = max(mean * (1 - step) ** 3, min(mean, 0.02 * gap / x.size))
                aim_up = (aim + step * dx * d_upper) / above
                aim_down = (aim - step * dx * d_lower) / below
        x += step * dx
        upper += step * d_upper
        lower += step * d_lower
        ratio = step * d_slopes / slopes
        slopes *= np.where(ratio > -0.5, 1 + ratio, -0.25 / np.minimum(ratio, -0.5))
        slopes = np.maximum(slopes / slopes.sum(), 1e-30)
        margins = program.of(x)
        if not np.abs(x).max() < 1:  # double precision is used up
            break
    return None


def _splitting(channel: Complex, symbols: Ints, options: Options) -> Complex | None:
    margins = Margins(channel, symbols, options, single=False)
    operator = margins.operator
    if not margins.used.any():
        return operator.transmit(np.zeros((operator.samples, channel.shape[2]), np.complex128))
    relaxation = Relaxation(margins, margins.noise(options))
    for count in range(1, 3 * _MAX_SPLITTING_ITERATIONS + 1):
        relaxation.step()
        late = count > _MAX_SPLITTING_ITERATIONS
        if count % 10 == 0 and relaxation.within(
            _LAST_TOLERANCE_DB if late else SPLITTING_TOLERANCE_DB
        ):
            return operator.transmit(relaxation.signal())
    return None


def _banded(options: Options) -> bool:
    return options.waveform.name == "single-carrier" and options.constellation.name == "psk"


def relaxed_limit(channel: Complex, symbols: Ints, options: Options) -> Complex:
    """The best signal [slot, antenna] whose real and imaginary parts lie in [-1, 1]."""
    signal = (_interior_point if _banded(options) else _splitting)(channel, symbols, options)
    if signal is None:
        raise RuntimeError(
            f"relaxed-limit did not converge at {options.snr_db:g} dB on this channel; "
            "use a lower SNR"
        )
    return signal


def _memory_bytes(size: Size, options: Options) -> float:
    if not _banded(options):
        return relaxation_bytes(size, options)
    return 2.5 * signal_bytes(size, options) + 64.0 * size.slots * size.users**2 * size.taps


RELAXED_LIMIT = Method(_memory_bytes, reference=relaxed_limit, snr="needed", **ANY)
