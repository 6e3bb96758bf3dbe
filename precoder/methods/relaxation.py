"""The signal of least BER in the box that holds all one-bit signals, for any constellation.

    minimise  sum_r Q(m_r / sigma)  over the margins m = B A x,    -1 <= x <= 1

B turns received values into distances from their decision boundaries. With QAM these move with
the user's gain, which B takes as the least-squares fit, as the ideal receiver does. So the margins
are linear in x, and the gains need no search. Below zero margin Q is replaced by its tangent,
which makes the sum convex.

Douglas-Rachford splitting alternates between two easy steps: clip x and treat each margin alone,
then restore m = B A x. An iteration costs one A, one A^H and one solve with A A^H.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp

from precoder.arrays import Complex, Floats, Ints
from precoder.method import Options, Size
from precoder.methods.whole_block import inverse_bytes
from precoder.waveforms.base import Signal, received_snr, unit_gain

Real = NDArray[np.floating[Any]]

PEAK = 1 / math.sqrt(2 * math.pi)
"""The slope of Q at zero."""

LOG_UNDERFLOW = -800.0
"""A BER below this is zero in double precision, so nothing better could be told from it."""

_OVER_RELAXATION = 1.5
_FIELD = 1.7
"""The size of the box's multipliers, for a constellation whose least margin is 1."""
_RIDGE = 4.0
"""The linear step's ridge, times the loss's expected curvature."""


def log_loss(margins: Floats) -> float:
    """log sum Q, with Q's tangent below zero; the margins are in noise deviations."""
    inside = np.maximum(margins, 0)
    return float(logsumexp(log_ndtr(-inside) + np.log1p(2 * PEAK * (inside - margins))))


def relaxation_bytes(size: Size, options: Options) -> float:
    """Memory for `Margins` and `Relaxation`: the operator, and arrays for each symbol."""
    return 1.5 * inverse_bytes(size, options) + size.slots * size.users * (900.0 + 32 * size.users)


def _rows_first(array: NDArray[Any], dtype: Any) -> NDArray[Any]:
    return np.ascontiguousarray(np.moveaxis(array, 2, 0), dtype)


class Margins:
    """B: from received values [symbol row, user] to margins [boundary, symbol row, user].

    Attributes:
        operator: A, with each user's channel scaled to unit power.
        amplitudes: What each user's channel was divided by, after `unit_gain`.
        gain_db: The gain that `unit_gain` took out.
        points: The symbols' points, zero in rows that are not counted.
        used: Which margins count.
        least: The margin of a constellation point, at unit gain.
    """

    def __init__(self, channel: Complex, symbols: Ints, options: Options, *, single: bool) -> None:
        taps, self.gain_db = unit_gain(channel)
        amplitudes = np.sqrt(np.square(np.abs(taps)).sum(axis=0).mean(axis=1))
        alive = amplitudes > 1e-12
        self.amplitudes: Floats = np.where(alive, amplitudes, 1.0)
        self.operator = operator = options.waveform.operator(
            taps / self.amplitudes[:, None], len(symbols), options.warmup_slots, single=single
        )
        self.amplitudes *= 10 ** (operator.gain_db / 20)
        self.complex, self.real = operator.taps.dtype, operator.taps.real.dtype
        points = options.constellation.points
        weights, offsets, used = options.constellation.margins
        self.points = operator.counted(points[symbols]).astype(self.complex)
        self._fit = self.points.conj() / np.square(np.abs(self.points)).sum(axis=0)
        self._weights = _rows_first(weights[symbols], self.complex)
        self._offsets = _rows_first(offsets[symbols], self.real)
        self.used = _rows_first(used[symbols], bool) & alive
        self.used[:, : operator.first] = False
        of_points = ((weights * points[:, None]).real - offsets)[used]
        self.least = float(of_points.min())
        # B^T B is at most 2 I. Along a user's own points, the direction of its gain, it is less.
        self.along_gain = weights.shape[1] * self.least**2 / 2

    def noise(self, options: Options) -> float:
        """The design noise's variance in one real part of A x, for a user of amplitude 1."""
        return float(self.operator.taps.shape[2] / received_snr(options, self.gain_db, 100))

    def gains(self, received: Signal) -> Real:
        """Each user's least-squares gain."""
        gains: Real = (received * self._fit).real.sum(axis=0)
        return gains

    def of(self, received: Signal) -> Real:
        """B y."""
        return np.asarray((self._weights * received).real - self._offsets * self.gains(received))

    def adjoint(self, multipliers: Real) -> Signal:
        """B^T lambda."""
        on_gains = (multipliers * self._offsets).sum(axis=(0, 1))
        values: Signal = ((self._weights * multipliers).sum(axis=0) - self._fit * on_gains).conj()
        return values


class Relaxation:
    """The state of the splitting. `step` improves it.

    Args:
        margins: The problem.
        noise: The noise variance in one real part of A x, for a user of amplitude 1.
        distortion: The variance of a rounding error to come. It stands in for the noise of a
            strong user, whose margins would otherwise be made too narrow to survive rounding.
        clearance: The noise is raised until the margins that matter are at most this many
            deviations wide. With a `noise` of zero, this alone sets the SNR.

    Attributes:
        received: The current estimate of A x at the optimum.
        multipliers: The loss's slope along each margin, up to a common factor.
        precision: One over each user's noise deviation.
    """

    def __init__(
        self, margins: Margins, noise: float, distortion: float = 0.0, clearance: float = math.inf
    ) -> None:
        self._margins, self._operator = margins, margins.operator
        self._least_noise, self._distortion, self._clearance = noise, distortion, clearance
        self._count = 0
        self._x, gain = self._zero_forcing(noise)
        width = gain * margins.least
        harmonic = float(np.mean(margins.amplitudes**-2.0))
        self._set_noise((width / clearance) ** 2 / harmonic)
        self.received = self._y = self._operator.apply(self._x.view(margins.complex))
        self._total = margins.least * self._x.size / width  # the sum of the multipliers
        self._largest_total = 3 * self._total
        sharpness = float(np.clip(width**2 / (self._noise * harmonic), 4, 100))
        # The ridge weighs the box against the margins. It is fixed, so one factorisation serves.
        self._ridge = _RIDGE * width * int(margins.used.sum()) / (self._total * sharpness)
        self._solve = self._solver()
        # _x and _m are the splitting's variables: a point, moved along its multiplier.
        self.multipliers = margins.used * margins.real.type(self._total / margins.used.sum())
        self._m = margins.of(self._y) - 2 * self._ridge * self.multipliers
        self._log_slopes = np.log(self.multipliers.max() / self.precision) + 0 * self._m
        self._log_scale = float(self._log_slopes.mean()) + sharpness / 2
        self._widths = self._m * self.precision

    def _zero_forcing(self, noise: float) -> tuple[Real, float]:
        """A start that gives all users about the same SNR, and a typical user's gain."""
        margins, operator = self._margins, self._operator
        antennas = operator.taps.shape[2]
        # A user that the noise hides even with all the power would only take it from the others.
        hidden = noise / (2 * antennas * operator.taps.shape[1] * antennas)
        shares = margins.amplitudes / (margins.amplitudes**2 + hidden)
        shares *= margins.used.any(axis=(0, 1))
        wanted = margins.points * (shares / np.sqrt(np.mean(shares**2))).astype(margins.real)
        x = operator.inverse(1e-3 * antennas)(wanted).view(margins.real)
        size = max(float(np.sqrt(np.mean(np.square(x)))), 1e-6 / antennas)
        return x / size, 0.7 / size

    def _set_noise(self, noise: float) -> None:
        self._noise = max(noise, self._least_noise, 1e-30)
        variances = self._noise / self._margins.amplitudes**2
        variances = np.maximum(variances, min(self._distortion, variances.max()))
        self.precision: Real = (variances**-0.5).astype(self._margins.real)

    def _spread(self, values: Signal) -> Signal:
        """The inverse of the linear step's weights on the received values."""
        margins = self._margins
        extra = (1 / margins.along_gain - 1) * margins.gains(values)
        return np.asarray(self._ridge * (values + margins.points * extra))

    def _solver(self) -> Callable[[Signal], Signal]:
        """The inverse of A A^H + `_spread`: the operator's, with one correction for each gain."""
        margins, users = self._margins, len(self._margins.amplitudes)
        plain = self._operator.gram_inverse(self._ridge)
        extra = self._ridge * (1 / margins.along_gain - 1)
        responses = np.stack(
            [plain(margins.points * (np.arange(users) == k)) for k in range(users)]
        )
        coupling = np.stack([margins.gains(response) for response in responses])
        core = (extra * np.linalg.inv(np.eye(users) + extra * coupling)).astype(margins.real)

        def solve(values: Signal) -> Signal:
            solution = plain(values)
            return solution - np.tensordot(margins.gains(solution) @ core, responses, 1)

        return solve

    def _fit_margins(self) -> None:
        """The proximal step: solve m = v + stiffness * slope(m), with the slopes' sum held.

        In noise deviations, log slope = log_scale - max(m, 0)^2 / 2. That is convex in the log of
        the slope, so Newton's method is safe below an upper bound.
        """
        used, precision = self._margins.used, self.precision
        given, stiffness = self._m * precision, 2 * self._ridge * precision**2
        weights = used * precision
        at_rest, log_stiffness = np.square(np.maximum(given, 0)) / 2, np.log(stiffness)
        logs, scale = self._log_slopes, self._log_scale
        for _ in range(30):
            slopes = np.exp(logs)
            push = stiffness * slopes
            widths = np.maximum(given + push, 0)
            damping = 1 / (1 + widths * push)
            change = (scale - logs - widths * widths / 2) * damping
            slopes *= weights
            total, sensitivity = float(slopes.sum()), float((slopes * damping).sum())
            missing = math.log(self._total / total) * total - float((slopes * change).sum())
            reach = 3 + abs(scale) / 4
            shift = min(max(missing / sensitivity, -reach), reach)
            scale += shift
            change += shift * damping
            moved = float((slopes * np.abs(change)).sum()) / total
            widest = np.sqrt(2 * np.maximum(scale - logs, 0)) - given
            bound = np.maximum(logs, np.log(np.maximum(widest, 1e-30)) - log_stiffness)
            logs = np.maximum(np.minimum(logs + change, np.minimum(bound, scale - at_rest)), -60)
            if moved < 0.1 and float(np.exp(logs).ravel() @ weights.ravel()) < 1.05 * self._total:
                break
        self._log_slopes, self._log_scale = logs, scale
        self.multipliers = np.exp(logs) * weights
        self._widths = np.maximum(given + stiffness * np.exp(logs), 0)

    def step(self) -> None:
        """One iteration."""
        margins, operator = self._margins, self._operator
        self._count += 1
        self._fit_margins()
        clipped, push = self._x.clip(-1, 1), 2 * self._ridge * self.multipliers
        reflected = 2 * clipped - self._x
        # The linear step. B^T B is replaced by its upper bound, centred on the last values _y.
        pull = margins.adjoint(self._m + 2 * push - margins.of(self._y)) / (2 * self._ridge)
        target = self._y + self._spread(pull)
        forces = self._solve(target - operator.apply(reflected.view(margins.complex)))
        self.received = target - self._spread(forces)
        reflected += operator.adjoint(forces).view(margins.real)
        reflected -= clipped
        reflected *= _OVER_RELAXATION
        self._x += reflected
        self._m += _OVER_RELAXATION * (margins.of(self.received) - self._m - push)
        self._y = self._y + _OVER_RELAXATION * (self.received - self._y)
        # Ever more rarely, so that the step size settles.
        if self._count % (1 << max(self._count.bit_length() - 3, 2)) == 0:
            self._balance(push)
        if math.isfinite(self._clearance):
            self._adapt_noise()

    def _balance(self, push: Real) -> None:
        """Rescale all multipliers, so that those of the box keep the size that converges best."""
        # The fourth moment heeds a few hard slots, whose multipliers would be slow to grow.
        size = float(np.square(np.square(self.field())).mean()) ** 0.25
        wanted = _FIELD * max(self._margins.least, 0.075)
        factor = float(np.clip(wanted / max(size, 1e-30), 0.25, 4))
        # On an error floor the field vanishes, however large the multipliers are made.
        factor = min(factor, self._largest_total / self._total)
        self._x += (factor - 1) * (self._x - self._x.clip(-1, 1))
        self._m -= (factor - 1) * push
        self._total *= factor
        self.multipliers *= factor
        self._log_slopes += math.log(factor)
        self._log_scale += math.log(factor)

    def _adapt_noise(self) -> None:
        """Move the noise towards the level at which the costly margins are `clearance` wide."""
        shares = np.exp(self._log_slopes) * self._margins.used * self._widths
        typical = float((shares * self._widths).sum()) / max(float(shares.sum()), 1e-30)
        self._set_noise(self._noise * float(np.clip(typical / self._clearance, 0.5, 2)) ** 0.5)

    def signal(self) -> Signal:
        """The current x, [sample, antenna]."""
        return self._x.clip(-1, 1).view(self._margins.complex)

    def field(self) -> Real:
        """The loss's negative gradient in x, on the scale of `multipliers`; [sample, entry]."""
        margins = self._margins
        return self._operator.adjoint(margins.adjoint(self.multipliers)).view(margins.real)

    def curvatures(self) -> Real:
        """The loss's mean second derivative along a real part of A x, on that scale; [user]."""
        sums: Real = (self.multipliers * np.maximum(self._widths, 1)).sum(axis=(0, 1))
        return sums * self.precision / (2 * (self._operator.rows - self._operator.first))

    def loss(self, signal: Signal) -> float:
        """The log of the loss of any signal."""
        widths = self._margins.of(self._operator.apply(signal)) * self.precision
        return log_loss(widths[self._margins.used].astype(np.float64))

    def within(self, tolerance_db: float) -> bool:
        """Whether it is proven that no signal does better with `tolerance_db` less SNR.

        Each Q lies above its tangent, whatever the slope, and the box bounds the tangents' sum.
        """
        loss, logs = self.loss(self.signal()), self._log_slopes[self._margins.used]
        touching = np.sqrt(2 * np.maximum(self._log_scale - logs, 0))
        # All is in the units of the multipliers, where Q's steepest slope is exp(log_scale).
        unit = self._log_scale - math.log(PEAK)
        intercepts = np.exp(log_ndtr(-touching) + unit).sum() + np.exp(logs) @ touching
        least = intercepts - 10 ** (-tolerance_db / 20) * np.abs(self.field()).sum()
        # The last term lets an error floor pass, where the SNR changes nothing.
        return bool(least > 0 and math.log(least) >= loss + unit - 1e-3) or loss < LOG_UNDERFLOW
