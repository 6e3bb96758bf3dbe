"""`anneal`: relax a whole block, then round it sample by sample with an annealed search.

docs/anneal.md explains the method.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from precoder.arrays import Complex, Ints
from precoder.method import Method, Option, Options, Size, WholeBlock
from precoder.methods.anneal.rounding import SLOTS_BEYOND, Rounding
from precoder.methods.relaxation import Margins, Relaxation, relaxation_bytes
from precoder.methods.whole_block import ANY
from precoder.waveforms.base import Signal

MIN_EFFORT, MAX_EFFORT = 0.1, 100

_CLEARANCE = 3.6
"""Margins in noise deviations that are designed for if no SNR is given: a BER near 1e-4."""
_WIDEST_CLEARANCE = 4.5
"""An SNR that allows wider margins is treated as one that allows these."""


class _Trial(NamedTuple):
    loss: float
    back_off: float
    signal: Signal


def _relax(margins: Margins, distortion: float, options: Options) -> Relaxation:
    effort = options.own["effort"]
    if options.snr_db is None:
        relaxation = Relaxation(margins, 0.0, distortion, _CLEARANCE)
    else:
        relaxation = Relaxation(margins, margins.noise(options), distortion, _WIDEST_CLEARANCE)
    # A loose tolerance is enough: rounding hides most of what further iterations would gain.
    least = math.ceil(4 * math.sqrt(effort))
    for rounds in range(1, 12 * least + 1):
        for _ in range(4):
            relaxation.step()
        if rounds >= least and relaxation.within(0.5 / math.sqrt(effort)):
            break
    return relaxation


def anneal(channel: Complex, symbols: Ints, options: Options) -> Complex:
    """The one-bit signal, [slot, antenna]."""
    margins = Margins(channel, symbols, options, single=True)
    operator, (_, users, antennas) = margins.operator, channel.shape
    if not margins.used.any():
        return operator.transmit(np.full((operator.samples, antennas), 1 + 1j))
    # The energy that flipping one entry of every sample puts into one real part of A x.
    flip = users * (operator.rows - operator.first) / operator.samples
    relaxation = _relax(margins, flip / 8, options)
    rounding = Rounding(operator, relaxation)

    # The search needs room to move, so it aims a little below the relaxed signal's gain.
    power = float(np.square(np.abs(relaxation.received[operator.first :])).mean())
    room = math.sqrt(2 * flip / max(power, 1e-30))
    share = 0.4 / (1 + (rounding.stiffness / 0.12) ** 2)
    worthwhile = min(max(15 / max(rounding.stiffness, 1e-9), 40), 300)
    steps = 4 * users + math.ceil(options.own["effort"] * worthwhile)

    @functools.cache
    def trial(boldness: int) -> _Trial:
        """A bolder trial leaves more of the error to later samples, and gives them more room."""
        more = max(boldness, 0)
        back_off = min(room * (share * 1.5**more + 0.05 * more), 0.7)
        signal = rounding.round(1.2 * users / 2**boldness, back_off, steps)
        return _Trial(relaxation.loss(signal), back_off, signal)

    direction = 1 if trial(1).loss < trial(0).loss else -1
    best = max(direction, 0)
    while abs(best) < 4 and trial(best + direction).loss < trial(best).loss:
        best += direction
    loss, back_off, signal = trial(best)
    polished = rounding.polish(signal, back_off, 8 + users)
    return operator.transmit(polished if relaxation.loss(polished) < loss else signal)


def _check_effort(value: object) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.integer | np.floating)
        or not MIN_EFFORT <= float(value) <= MAX_EFFORT
    ):
        raise ValueError(
            f"effort must be a number from {MIN_EFFORT} to {MAX_EFFORT}, not {value!r}"
        )
    return float(value)


def _memory_bytes(size: Size, options: Options) -> float:
    taps, segment = options.waveform.time_shape(size.taps, size.slots)
    reach, entries = size.users * (taps + SLOTS_BEYOND), 2 * size.antennas
    rounding = reach * (72.0 * (reach + entries) + 16 * segment) + 16.0 * entries**2
    return relaxation_bytes(size, options) + rounding


ANNEAL = Method(
    _memory_bytes,
    engine=functools.partial(WholeBlock, anneal),
    snr="optional",
    options={"effort": Option(1.0, _check_effort)},
    **ANY,
)
