"""Bit errors summed block by block, and the 95% interval of their rate.

Errors cluster by channel realisation, so the block is the independent unit. docs/statistics.md
derives the interval and gives its measured coverage.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from precoder.arrays import Floats, Ints

TAIL = 0.025
"""The chance left on each side of an interval."""

_GUESSING = 0.5
_FEW_BLOCKS = 5
_TINY = 1e-150  # the square of a much smaller number is lost in floating point
_ROWS = ("errors", "errors_squared", "errors_by_bits", "worst")


@dataclass(frozen=True)
class Estimate:
    """A bit error rate and its 95% interval. With no bits, `ber` is None and the interval 0..1."""

    bits: int
    errors: float
    """An int when counted; the mean over the noise when exact."""
    ber: float | None
    low: float
    high: float
    blocks: int = field(default=0, compare=False)
    note: str = field(default="", compare=False)
    """Why these errors cannot support the interval, or empty. See `stopping.interval_note`."""


class Tally:
    """Running sums over blocks, for each user and for all together, in constant memory.

    >>> tally = Tally(users=2)
    >>> for errors in ([3, 0], [5, 0], [4, 0]):
    ...     tally.add(np.array(errors), bits=100)
    >>> tally.estimate().ber, tally.estimate(user=1).ber, round(tally.estimate(user=1).high, 2)
    (0.02, 0.0, 0.05)
    """

    def __init__(self, users: int) -> None:
        self.users = users
        self.blocks = 0
        self._bits = self._bits_squared = 0
        self._counted = True
        self._sums = np.zeros((len(_ROWS), users + 1))  # the last column is all users together
        self._block = np.zeros(users + 1)

    def add(self, errors: Ints | Floats, bits: int) -> None:
        """Add a block: wrong bits [user], counted (integers) or expected, of `bits` for each user.

        A block of no bits is no evidence, and is left out.
        """
        if not (bits := int(bits)):
            return
        wrong, block, sums = np.asarray(errors), self._block, self._sums
        block[:-1] = wrong
        block[-1] = math.fsum(wrong.tolist())
        sums[0] += block
        sums[1] += block * block
        sums[2] += block * bits
        np.maximum(sums[3], block, out=sums[3])
        self._counted &= wrong.dtype.kind != "f"
        self.blocks += 1
        self._bits += bits
        self._bits_squared += bits * bits

    def copy(self) -> Self:
        """A tally that starts equal to this one and shares nothing with it."""
        return self.from_state(self.state())

    def state(self) -> dict[str, Any]:
        """All that the tally knows, ready for JSON."""
        return {
            "blocks": self.blocks,
            "bits": self._bits,
            "bits_squared": self._bits_squared,
            "counted": self._counted,
            **dict(zip(_ROWS, self._sums.tolist(), strict=True)),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The tally with this `state`. Raises ValueError if the state is damaged."""
        try:
            sums = np.array([state[row] for row in _ROWS], np.float64)
            tally = cls(sums.shape[1] - 1)
            counts = [int(state[key]) for key in ("blocks", "bits", "bits_squared")]
            tally._counted = bool(state["counted"])
        except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"the stored counts are damaged ({error!r})") from error
        possible = sums.ndim == 2 and 0 <= counts[0] <= counts[1] <= counts[2]
        if not (possible and tally.users and np.isfinite(sums).all() and sums.min() >= 0):
            raise ValueError("the stored counts are damaged (they hold impossible values)")
        tally.blocks, tally._bits, tally._bits_squared = counts
        tally._sums = sums
        return tally

    def estimate(self, user: int | None = None, *, legacy: bool = False) -> Estimate:
        """The BER of one user, or of all together.

        `legacy` gives counted errors the upper end by which config format 1 stops a point.
        """
        column, share = (-1, self.users) if user is None else (range(self.users)[user], 1)
        errors, squared, by_bits, worst = self._sums[:, column].tolist()
        bits = self._bits * share
        shown = round(errors) if self._counted else errors
        if not bits:
            return Estimate(0, shown, None, 0.0, 1.0)
        ber = errors / bits
        if self.blocks < 2:
            note = "one block cannot show how blocks differ: add blocks"
            return Estimate(bits, shown, ber, 0.0, 1.0, self.blocks, note)
        # Blocks of unequal length are worth fewer equal ones.
        blocks = self._bits**2 / self._bits_squared
        block_bits = bits / blocks
        if worst < _TINY:
            errors, squared, worst = _TINY, _TINY**2, _TINY
        bad_blocks = errors**2 / squared  # how many blocks carry the errors, in effect

        # sum over blocks of (errors - ber * bits)^2
        scatter = squared - 2 * ber * share * by_bits + (ber * share) ** 2 * self._bits_squared
        scatter = max(scatter * blocks / (blocks - 1), 0.0)
        if self._counted:  # a few blocks can agree by luck
            scatter = max(scatter, errors * (1 - ber))

        # The upper end allows for one more block, worse than the worst so far.
        if self._counted and not legacy:
            # Both grow with the errors, so that fewer errors never look worse than more.
            unseen = worst + (worst - errors / blocks) / 2
            least_high = (1 - TAIL ** (1 / blocks)) * math.sqrt(_GUESSING / block_bits)
        else:
            # Exact errors span many decades. The fewer blocks carry them, the nearer to guessing.
            unseen = worst * max(_GUESSING * block_bits / worst, 1.0) ** (1 / (bad_blocks + 1))
            least_high = 0.0
        low, high = _interval(errors, bits, blocks, scatter, unseen)
        low, high = min(low, ber), min(max(high, least_high, ber), 1.0)
        return Estimate(bits, shown, ber, low, high, self.blocks, _note(ber, bad_blocks))


def _note(ber: float, bad_blocks: float) -> str:
    if not ber:
        return "no error was seen, and rare bad blocks cannot be ruled out"
    if round(bad_blocks) < _FEW_BLOCKS:
        return f"fewer than {_FEW_BLOCKS} blocks carry the errors: add blocks"
    return ""


def _interval(
    errors: float, bits: int, blocks: float, variance: float, unseen: float
) -> tuple[float, float]:
    """Quantiles of gamma laws with the mean and `variance` of the sum of errors, over the bits.

    For the upper end, a block with `unseen` errors is added first.
    """
    from scipy import special  # slow to import, and the link must start quickly

    # Student's t widens the level, since the variance is itself estimated.
    tail = float(special.ndtr(special.stdtrit(blocks - 1, TAIL)))

    def quantile(inverse: Any, mean: float, spread: float) -> float:
        shape = mean**2 / max(spread, (1e-9 * mean) ** 2, math.ulp(0.0))
        return float(inverse(shape, tail)) * mean / shape

    upper_variance = variance + (unseen - errors / blocks) ** 2
    return (
        quantile(special.gammaincinv, errors, variance) / bits,
        quantile(special.gammainccinv, errors + unseen, upper_variance) / (bits + bits / blocks),
    )
