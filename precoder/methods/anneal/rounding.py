"""From a relaxed signal to one-bit samples, with the rounding error fed forward.

Near the relaxed optimum the loss is about ||target - A x||^2 - 2 field . x. The samples are
rounded in time order. Later samples are still free, so they can cancel much of the error that a
sample leaves in later slots. If moving them by d costs mu ||d||^2, an error e costs e^H W e, with

    W = (I + A_later A_later^H / mu)^-1

So the search spends its flips on the part of the error that nothing later can repair.
"""

import functools

import numpy as np
from scipy.linalg import solve

from precoder.methods.anneal.search import NOISE_OFFSETS, Singles, search
from precoder.methods.relaxation import Relaxation
from precoder.waveforms.base import Operator, Signal

TEMPERATURE = 0.03
"""Of the mean cost of a flip."""
LEAST_WEIGHT = 0.3
"""Of the mean weight: no user's error counts for less."""
SLOTS_BEYOND = 4
"""W looks this far past the slots that a sample reaches."""


@functools.lru_cache(maxsize=4)
def _noise(entries: int) -> Singles:
    """Gumbel noise, from raw words that are the same in every version of NumPy."""
    words = np.random.PCG64(1).random_raw(NOISE_OFFSETS + entries)
    uniform = ((words >> np.uint64(12)) + 0.5) / 2**52
    return np.asarray(np.log(-np.log(uniform)), np.float32)


def _real_columns(paths: Signal) -> Singles:
    """[path, antenna] as [entry, path * part]: what each antenna's I and Q add to each path."""
    pairs = np.stack([paths.T, 1j * paths.T], axis=1).reshape(2 * paths.shape[1], -1)
    return np.ascontiguousarray(pairs, np.complex64).view(np.float32)


class Rounding:
    """Rounds one relaxed solution, with any settings.

    Attributes:
        stiffness: The typical field, relative to the cost of a flip. The higher it is, the fewer
            entries are worth flipping.
    """

    def __init__(self, operator: Operator, relaxation: Relaxation) -> None:
        self._operator = operator
        self._relaxed, self._target = relaxation.signal(), relaxation.received
        curvatures = relaxation.curvatures()
        mean = max(float(curvatures.mean()), 1e-30)
        self._field = relaxation.field() / mean
        self._scales = np.sqrt(np.maximum(curvatures / mean, LEAST_WEIGHT))
        taps = operator.time_taps() * self._scales[:, None]
        self._taps, self._users, antennas = taps.shape
        self._paths = taps.reshape(-1, antennas)
        self._columns = _real_columns(self._paths)
        self._later = self._gram_of_later()
        self.stiffness = float(np.sqrt(np.square(self._field).mean())) / self._users

    def _gram_of_later(self) -> Signal:
        """A_later A_later^H, for the slots after the one being rounded."""
        taps, users, slots = self._taps, self._users, self._taps - 1 + SLOTS_BEYOND
        paths = self._paths.astype(np.complex128)
        gram = paths @ paths.conj().T
        later = np.zeros((slots * users, slots * users), np.complex128)
        for start in range(0, len(later), users):
            size = min(taps * users, len(later) - start)
            later[start : start + size, start : start + size] += gram[:size, :size]
        return later

    def _weighted(self, mu: float) -> Singles:
        users, weighted = self._users, self._paths.copy()
        tails = np.pad(self._paths[users:], ((0, SLOTS_BEYOND * users), (0, 0)))
        matrix = self._later / mu + np.eye(len(tails))
        weighted[users:] = solve(matrix, tails, assume_a="pos")[: len(weighted) - users]
        return _real_columns(weighted)

    def round(self, mu: float, back_off: float, steps: int) -> Signal:
        """One-bit samples for the relaxed signal made smaller by the share `back_off`."""
        kept = 1 - back_off
        return self._pass(kept * self._relaxed, kept * self._target, self._weighted(mu), steps)

    def polish(self, signal: Signal, back_off: float, steps: int) -> Signal:
        """Improve each sample of a one-bit `signal` while all the others stay fixed."""
        return self._pass(signal, (1 - back_off) * self._target, self._columns, steps)

    def _pass(self, start: Signal, target: Signal, weighted: Singles, steps: int) -> Signal:
        operator, columns = self._operator, self._columns
        errors = operator.time_errors((target - operator.apply(start)) * self._scales)
        room = ((0, 0), (0, self._taps), (0, 0))
        errors = np.pad(errors, room, "wrap") if operator.cyclic else np.pad(errors, room)
        gram = weighted @ columns.T
        unit = float(gram.trace()) / len(gram)
        gram = np.asarray((gram + gram.T) / (2 * unit), np.float32)
        weighted = weighted / unit
        by_segment = (len(errors), -1, len(gram))
        parts, field = start.view(np.float32).reshape(by_segment), self._field.reshape(by_segment)
        signs = np.where(parts < 0, np.float32(-1), np.float32(1))
        noise = np.float32(TEMPERATURE) * _noise(len(gram))
        flips, work = np.empty(steps, np.int32), np.empty((2, len(gram)), np.float32)
        for at, error in enumerate(errors):
            spill = (signs[at] - parts[at]) @ columns
            flat, pull = error.view(np.float32).ravel(), field[at] / np.float32(unit)
            search(signs[at], flat, spill, pull, columns, weighted, gram, noise, flips, work)
        return signs.reshape(-1, len(gram)).view(np.complex64)
